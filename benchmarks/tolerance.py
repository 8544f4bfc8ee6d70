"""`sobol(..., tolerance=)` on the sixteen simulators.

Usage: python benchmarks/tolerance.py
"""

import jax
import numpy as np
from emulators import inputs_of
from harness import covered, in_workers, row, table
from simulator_models import SIMULATORS, reference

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


if __name__ == "__main__":
    found = in_workers(stopping, [(name,) for name in SIMULATORS])
    table("model", "runs", "least fixed budget", "covered", "converged")
    for name, (runs, least, coverage, converged) in zip(SIMULATORS, found, strict=True):
        row(name, runs, least, f"{coverage:.0%}", converged)
    runs, least, coverage, _ = np.transpose(found)
    print(f"\nMean ratio {np.mean(runs / least):.2f}, largest {np.max(runs / least):.2f}")
    print(f"Covered: {coverage.mean():.1%}")
