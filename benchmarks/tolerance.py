"""`sobol(..., tolerance=)` on the sixteen simulators, and another place for its later runs.

Usage: python benchmarks/tolerance.py
"""

import jax
import numpy as np
from emulators import inputs_of
from harness import covered, geometric_mean, in_workers, rms, row, table
from simulator_models import SIMULATORS, TUNING, reference

import jaxsurr as js

TOLERANCE, BUDGET = 0.02, 1000
LADDER = [round(32 * 2 ** (step / 4)) for step in range(20)]
KEY = jax.random.key(7)


def intervals(result):
    return np.stack([result.main_interval, result.total_interval])


def stopping(name):
    """The runs used, the least fixed budget on the ladder that does as well, and the coverage."""
    model, (truth, error) = SIMULATORS[name], reference(name)

    def study(runs, tolerance=None):
        return js.sobol(model.function, inputs_of(model), key=KEY, runs=runs, tolerance=tolerance)

    result = study(BUDGET, TOLERANCE)
    least, misses = result.runs, 0
    for runs in (runs for runs in LADDER[::-1] if runs < result.runs):
        if np.diff(intervals(study(runs))).max() <= 2 * TOLERANCE:
            least, misses = runs, 0
        elif (misses := misses + 1) == 3:  # widths do not fall evenly, so one miss proves little
            break
    return result.runs, least, covered(intervals(result), truth, 2 * error).mean(), result.converged


def where_least_sure(model, emulator, x, count, seed):
    """Candidates with a wide prediction interval, each far from the points before it."""
    candidates = model.points(2048, seed)
    widths = np.diff(emulator.interval(candidates))[:, 0]
    for _ in range(count):
        gaps = np.linalg.norm(candidates[:, None] - x[None], axis=-1).min(axis=1)
        x = np.vstack([x, candidates[np.argmax(widths * gaps)]])
    return x


def placing(name, seed):
    """The errors from 128 Sobol' points, and from 64 with two rounds of 32 chosen ones."""
    model, (truth, _) = SIMULATORS[name], reference(name)
    inputs = inputs_of(model)
    plain = np.array(js.plan(inputs, key=jax.random.key(seed), runs=128).points)

    def fit(x):
        return js.fit(inputs, x, np.asarray(model.many(x)))

    chosen = plain[:64]
    for turn in range(2):
        chosen = where_least_sure(model, fit(chosen), chosen, 32, turn)
    results = fit(plain).indices(), fit(chosen).indices()
    return [
        (rms(np.stack([r.main, r.total]) - truth), np.diff(intervals(r)).max()) for r in results
    ]


if __name__ == "__main__":
    found = in_workers(stopping, [(name,) for name in SIMULATORS])
    table("model", "runs", "least fixed budget", "covered", "converged")
    for name, (runs, least, coverage, converged) in zip(SIMULATORS, found, strict=True):
        row(name, runs, least, f"{coverage:.0%}", converged)
    runs, least, coverage, _ = np.transpose(found)
    print(f"\nMean ratio {np.mean(runs / least):.2f}, largest {np.max(runs / least):.2f}")
    print(f"Covered: {coverage.mean():.1%}")

    placed = np.array(in_workers(placing, [(name, seed) for name in TUNING for seed in (0, 1)]))
    error, width = map(geometric_mean, (placed[:, 1] / placed[:, 0]).T)
    print(f"Chosen points against Sobol' points: error {error:.2f}, largest width {width:.2f}")
