"""Indices, predictions and intervals on simulators from PyPI, beside the peers on the same points.

Usage: python benchmarks/packages.py development|unseen [folder]
It needs the extras `bench` and `simulators`. The peers' figures are cached. With a folder,
jaxsurr's are kept there, and those that it holds are not made again.
"""

import json
import sys
from pathlib import Path

import numpy as np
import package_runs as cached
from emulator_peers import PEERS
from harness import covered, geometric_mean, in_workers, rms, row, short, table

import jaxsurr as js

RIVALS = ("scikit-learn", "OpenTURNS")
# The number of designs for each method and budget.
DESIGNS = {(method, 100): 3 for method in ("jaxsurr", *RIVALS, "SMT")}
DESIGNS |= {(method, 400): 1 for method in ("jaxsurr", *RIVALS)}


def fit_once(output, method, runs, seed):
    package, (truth, error) = cached.PACKAGES[cached.PACKAGE_OF[output]], cached.reference(output)
    (x, y), (fresh, values), found = cached.design(output, runs, seed), cached.sample(output), {}
    if method in PEERS:
        predict, indices = PEERS[method](package, x, y)
    else:
        predict = js.fit([(0.0, 1.0)] * package.d, x, y)
        result, ends = predict.indices(), np.asarray(predict.interval(fresh))
        indices = np.stack([result.main, result.total])
        intervals = np.stack([result.main_interval, result.total_interval])
        found = {
            "indices covered": covered(intervals, truth, 2 * error).mean(),
            "indices width": np.diff(intervals).mean(),
            "prediction covered": covered(ends, values, 0).mean(),
            "prediction width": np.diff(ends).mean() / values.std(),
        }
    missed = rms(np.asarray(predict(fresh)) - values) / values.std()
    return found | {"indices": rms(indices - truth), "prediction": missed}


def figures_of(output, method, runs, folder):
    """The figures of each design."""
    folder, found = cached.CACHE if method in PEERS else folder, []
    for seed in range(DESIGNS[method, runs]):
        path = folder and Path(folder, f"{method}-{runs}-{output}-{seed}.json")
        if path and path.exists():
            found.append(json.loads(path.read_text()))
            continue
        found.append(fit_once(output, method, runs, seed))
        if path:
            path.write_text(json.dumps(found[-1]))
    return found


def error(found, output, method, runs, figure):
    """The RMSE over the designs. That of the indices counts as no less than the reference's own."""
    floor = rms(cached.reference(output)[1]) if figure == "indices" else 0
    return max(rms([fit[figure] for fit in found[output, method, runs]]), floor)


def print_ratios(found, outputs):
    table("ratio: indices / predictions", "geometric mean", "worst")
    for method, runs in DESIGNS:
        if method in RIVALS:
            continue
        ratios = [
            [
                error(found, output, method, runs, figure)
                / min(error(found, output, rival, runs, figure) for rival in RIVALS)
                for output in outputs
            ]
            for figure in ("indices", "prediction")
        ]
        cells = ("{:.2f} / {:.2f}".format(*map(how, ratios)) for how in (geometric_mean, max))
        row(f"{method}, {runs} runs", *cells)


def print_intervals(found, outputs):
    table("intervals", "covered", "least on an output", "width / RMSE")
    for figure in ("indices", "prediction"):
        for runs in (100, 400):
            each = [found[output, "jaxsurr", runs] for output in outputs]
            coverage, width = (
                np.array([np.mean([fit[f"{figure} {what}"] for fit in fits]) for fits in each])
                for what in ("covered", "width")
            )
            errors = [error(found, output, "jaxsurr", runs, figure) for output in outputs]
            cells = f"{coverage.mean():.1%}", f"{coverage.min():.0%}"
            row(f"{figure}, {runs} runs", *cells, f"{geometric_mean(width / errors):.1f}")


def print_errors(found, outputs, runs):
    methods = [method for method, budget in DESIGNS if budget == runs]
    table(f"{runs} runs: indices / predictions", *methods)
    for output in outputs:
        errors = (
            [error(found, output, method, runs, figure) for figure in ("indices", "prediction")]
            for method in methods
        )
        row(output, *(f"{short(indices)} / {prediction:.3f}" for indices, prediction in errors))


def main(half, folder=None):
    outputs = cached.outputs_of({"development": cached.DEVELOPMENT, "unseen": cached.UNSEEN}[half])
    jobs = [(output, *job) for output in outputs for job in DESIGNS]
    found = dict(zip(jobs, in_workers(figures_of, [(*job, folder) for job in jobs]), strict=True))
    print_ratios(found, outputs)
    print_intervals(found, outputs)
    for runs in (100, 400):
        print_errors(found, outputs, runs)


if __name__ == "__main__":
    main(*sys.argv[1:])
