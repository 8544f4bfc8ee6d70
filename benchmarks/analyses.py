"""The analyses of an emulator: `python benchmarks/analyses.py PART`.

PART is quantiles (add `development` for that half of the packages), importance or times.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import package_runs as runs
from harness import geometric_mean, in_workers, rms, row, short, table
from scipy.stats import qmc
from simulator_models import SIMULATORS

import jaxsurr as js

LEVELS, SEEDS = np.array([0.05, 0.5, 0.95]), range(3)


def holds(interval, low, high):
    """Whether each interval meets the range that the reference allows."""
    interval = np.asarray(interval)
    return (interval[..., 0] <= high) & (low <= interval[..., 1])


def one_distribution(output, seed):
    """Errors in deviations of the output, ours and the runs' own; and what the intervals hold."""
    (x, y), sample = runs.design(output, 100, seed), runs.sample(output)[1]
    found = js.fit([(0.0, 1.0)] * x.shape[1], x, y).distribution()
    quantiles, truth, spread = found.quantile(LEVELS), np.quantile(sample, LEVELS), sample.std()
    slack = np.sqrt(LEVELS * (1 - LEVELS) / len(sample))  # one standard error of the reference
    limits = np.quantile(sample, [LEVELS - slack, LEVELS + slack])
    chance, share = found.probability(above=truth[2]), np.mean(sample > truth[2])
    error = spread / len(sample) ** 0.5
    covered = [
        *holds(quantiles.interval, *limits),
        holds(chance.interval, share - slack[2], share + slack[2]),
        holds(found.mean_interval, sample.mean() - error / 4, sample.mean() + error / 4),
        holds(found.std_interval, spread - error, spread + error),
    ]
    errors = (quantiles.value - truth) / spread, (np.quantile(y, LEVELS) - truth) / spread
    return *errors, np.diff(quantiles.interval)[:, 0] / 2 / spread, covered


def quantiles():
    outputs = runs.outputs_of(runs.DEVELOPMENT if "development" in sys.argv else runs.UNSEEN)
    found = in_workers(one_distribution, [(o, seed) for o in outputs for seed in SEEDS])
    ours, theirs, widths, covered = (
        np.reshape(part, (len(outputs), len(SEEDS), -1)) for part in zip(*found, strict=True)
    )
    ratios = [rms(a) / rms(b) for a, b in zip(ours, theirs, strict=True)]
    table("output", "RMSE of quantiles", "over the runs' own", "half-width over RMSE", "covered")
    for k, output in enumerate(outputs):
        width = rms(widths[k]) / rms(ours[k])
        row(
            output,
            short(rms(ours[k])),
            f"{ratios[k]:.2f}",
            f"{width:.1f}",
            f"{covered[k, :, :3].mean():.0%}",
        )
    print(f"\nGeometric mean of the ratios: {geometric_mean(ratios):.2f}")
    print("Covered: 5%, 50%, 95%, probability, mean, std:", covered.mean(axis=(0, 1)).round(2))


def by_salib(x, y):
    from SALib.analyze import delta, pawn

    d = x.shape[1]
    problem = {"num_vars": d, "names": [f"x{j}" for j in range(d)], "bounds": [[0, 1]] * d}
    found = delta.analyze(problem, x, y, num_resamples=10 if len(x) < 1000 else 2, seed=1)
    key = "delta" if "delta" in found else "delta_raw"
    return np.array([found[key], pawn.analyze(problem, x, y, S=10)["median"]])


def brute_force(many, d):
    """Delta by a histogram of ranks, and PAWN, from two million runs."""
    x = qmc.Sobol(d, seed=0).random_base2(21)
    y = np.asarray(many(x))
    ranks, found = np.argsort(np.argsort(y)) / len(y), []
    for column in x.T:
        cells = np.histogram2d(column, ranks, (40, 80), [(0, 1)] * 2)[0] / len(y)
        gaps = (10 * cells.reshape(10, 4, -1).sum(axis=1) - 1 / 80).cumsum(axis=1)
        parts = zip(np.split(column, 2), np.split(ranks, 2), strict=True)
        halves = [np.histogram2d(*part, (40, 80), [(0, 1)] * 2)[0] for part in parts]
        halves = [
            half / half.sum(axis=1, keepdims=True) - half.sum(axis=0) / half.sum()
            for half in halves
        ]
        # The signs of one half weigh the other, so that scatter adds nothing.
        delta = np.sum(np.sign(halves[0]) * halves[1]) / 80
        found.append([delta, np.median(np.abs(gaps).max(axis=1))])
    return np.transpose(found), by_salib(x[: 2**14], y[: 2**14])


def one_importance(name):
    model = SIMULATORS[name]
    (truth, large), ours, theirs, covered = brute_force(model.many, model.d), [], [], []
    for seed in range(2):
        x = model.points(200, seed)
        y = np.asarray(model.many(x))
        found = js.fit([(0.0, 1.0)] * model.d, x, y).importance()
        ours.append(np.array([found.delta, found.pawn]) - truth)
        theirs.append(by_salib(x, y) - truth)
        covered.append(
            holds([found.delta_interval, found.pawn_interval], truth - 0.003, truth + 0.003)
        )
    return *(
        np.sqrt(np.mean(np.square(e), axis=(0, 2))) for e in (ours, theirs, [large - truth])
    ), np.mean(covered)


def importance():
    names = ["glider", "river", "wind farm", "call centre"]
    table(
        "simulator", "delta", "PAWN", "SALib: delta", "PAWN", "from 16,384 runs", "PAWN", "covered"
    )
    for name, (*errors, covered) in zip(
        names, in_workers(one_importance, [(n,) for n in names]), strict=True
    ):
        row(name, *(f"{e:.3f}" for e in np.ravel(errors)), f"{covered:.0%}")


def times():
    """The first call of each, in float32, after `sobol` on 200 runs of 10 inputs."""

    def model(x):
        return np.tanh(x[0] - 2 * x[1] * x[2]) * np.exp(x[3:] @ 0.6 ** np.arange(7))

    with jax.enable_x64(False):
        result = js.sobol(js.blackbox(model), [(0, 1)] * 10, key=jax.random.key(0), runs=200)
        emulator, narrower = result.emulator, {"x1": (0.4, 0.6)}
        calls = {
            "distribution, printed": lambda: repr(emulator.distribution()),
            "effects": emulator.effects,
            "importance": emulator.importance,
            "distribution of a what-if": lambda: emulator.distribution(inputs=narrower),
            "indices of a what-if": lambda: emulator.indices(inputs=narrower),
            "report": lambda: result.report(Path(tempfile.mkdtemp(), "study.html"), above=3),
        }
        table("call", "seconds")
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            row(name, f"{time.perf_counter() - start:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {part.__name__: part for part in (quantiles, importance, times)}[sys.argv[1]]()
