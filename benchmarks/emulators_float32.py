"""float32 beside float64, on three simulators that the default emulator fits closely.

Usage: python benchmarks/emulators_float32.py
"""

import jax
import numpy as np
from harness import in_workers, rms, row, short, table
from simulator_models import SIMULATORS, reference

import jaxsurr as js

NAMES, BUDGETS, TYPES = ("predators", "glider", "call centre"), (100, 400), ("float64", "float32")


def measure(name, runs, dtype):
    """The errors of indices and predictions, and how far single calls are from a batch."""
    model = SIMULATORS[name]
    x, fresh = model.points(512, 1)[:runs], model.points(4096, 99)
    y, values = np.asarray(model.many(x), dtype), np.asarray(model.many(fresh))
    with jax.enable_x64(dtype == "float64"):
        emulator, fresh = js.fit([(0.0, 1.0)] * model.d, x.astype(dtype), y), fresh.astype(dtype)
        result, batch = emulator.indices(), np.asarray(emulator(fresh))
        singles = np.array([emulator(point) for point in fresh[:64]])
    indices = rms(np.stack([result.main, result.total]) - reference(name)[0])
    return indices, rms(batch - values) / values.std(), np.abs(singles - batch[:64]).max() / y.std()


if __name__ == "__main__":
    jobs = [(name, runs, dtype) for runs in BUDGETS for name in NAMES for dtype in TYPES]
    found = dict(zip(jobs, in_workers(measure, jobs), strict=True))
    table("indices / predictions", *TYPES, "float32: a single call less a batch")
    for name, runs, _ in jobs[::2]:
        cells = [" / ".join(map(short, found[name, runs, dtype][:2])) for dtype in TYPES]
        row(f"{name}, {runs} runs", *cells, short(found[name, runs, "float32"][2]))
