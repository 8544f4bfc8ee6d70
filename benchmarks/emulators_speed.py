"""The time and memory of `sobol`, and its error as the budget grows.

Each part runs in a fresh process. Usage: python benchmarks/emulators_speed.py [part ...]
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from emulator_peers import sklearn_process
from harness import rms, row, short, table
from simulator_models import SIMULATORS, reference

import jaxsurr as js

MODEL, INPUTS = SIMULATORS["river"], js.Inputs([(0.0, 1.0)] * 8)


def timed(work, *args, **options):
    start = time.perf_counter()
    result = jax.block_until_ready(work(*args, **options))
    return time.perf_counter() - start, result


def study(runs, seed=0, **options):
    return timed(js.sobol, MODEL.function, INPUTS, key=jax.random.key(seed), runs=runs, **options)


def peak_memory():
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB"


def against_sklearn(runs):
    """A warm fit with its indices, on the nine inputs of "house": the medians of five turns."""
    import sklearn.gaussian_process  # noqa: F401, so that its import is not timed

    model, inputs = SIMULATORS["house"], js.Inputs([(0.0, 1.0)] * 9)
    x = np.array(js.plan(inputs, key=jax.random.key(1), runs=runs).points)
    y = np.asarray(model.many(x))
    ours, theirs = lambda: js.fit(inputs, x, y).indices(), lambda: sklearn_process(model, x, y)[1]
    first = timed(ours)[0]
    warm, peer = np.median([[timed(ours)[0], timed(theirs)[0]] for _ in range(5)], axis=0)
    figures = f"{warm:.1f} s, {warm / peer:.1f} times scikit-learn's {peer:.1f} s"
    row(f"{runs} runs", f"first call {first:.1f} s; a later one {figures}", peak_memory())


def compiled(title, transform):
    """The processor time of a first call under `jit`, most of which goes to the compiler."""

    def total(weight):
        def model(x):
            return MODEL.function(x) + weight * x[0]

        return js.sobol(model, INPUTS, key=jax.random.key(0), runs=100).total.sum()

    start = time.process_time()
    jax.block_until_ready(jax.jit(transform(total))(0.1))
    row(title, f"first call {time.process_time() - start:.0f} s of processor time", peak_memory())


def spectral():
    first, warm = study(100, method="spectral")[0], study(100, 1, method="spectral")[0]
    row(
        '100 runs, `"spectral"`',
        f"first call {first:.1f} s; later ones {warm:.2f} s",
        peak_memory(),
    )


def with_gradients():
    first, warm = (study(100, seed, derivatives="autodiff")[0] for seed in (0, 1))
    row(
        "100 runs with gradients",
        f"first call {first:.0f} s; later ones {warm:.1f} s",
        peak_memory(),
    )


def command():
    with tempfile.TemporaryDirectory() as folder:
        plan = js.plan(INPUTS, key=jax.random.key(0), runs=100)
        plan.save(Path(folder, "points.plan"))
        np.savetxt(Path(folder, "y.txt"), MODEL.many(plan.points))
        line = [sys.executable, "-m", "jaxsurr", "analyze", "points.plan", "y.txt"]
        options = {"cwd": folder, "env": os.environ | {"XDG_CACHE_HOME": folder}}
        first, second = (timed(lambda: subprocess.check_output(line, **options))[0] for _ in "12")
    row("`jaxsurr analyze`, 100 runs", f"first start {first:.1f} s; second {second:.1f} s", "")


def large(runs):
    seconds, result = study(runs)
    fresh, (truth, _) = MODEL.points(4096, 99), reference("river")
    values = MODEL.many(fresh)
    error = rms(result.emulator(fresh) - values) / values.std()
    indices = rms(np.stack([result.main, result.total]) - truth)
    width = np.diff([result.main_interval, result.total_interval]).mean()
    errors = f"errors {short(indices)} / {short(error)}, intervals {short(width)} wide"
    row(f"{runs:,} runs", f"first call {seconds:.0f} s; {errors}", peak_memory())


PARTS = {
    "spectral": spectral,
    "100": lambda: against_sklearn(100),
    "400": lambda: against_sklearn(400),
    "jit": lambda: compiled("100 runs under `jit`", lambda f: f),
    "grad": lambda: compiled("its derivative", jax.grad),
    "gradients": with_gradients,
    "command": command,
    "2000": lambda: large(2000),
    "20000": lambda: large(20_000),
}

if __name__ == "__main__":
    if len(sys.argv) == 2:
        warnings.simplefilter("ignore")
        PARTS[sys.argv[1]]()
    else:
        table("budget", "time", "peak memory")
        for part in sys.argv[1:] or PARTS:
            subprocess.run([sys.executable, __file__, part], check=True)
