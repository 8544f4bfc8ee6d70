"""Indices, predictions and intervals on sixteen simulators, beside the peers on the same points.

Usage: python benchmarks/emulators.py [folder]
With a folder, each fit's figures are kept there, and those that it holds are not made again.
"""

import collections
import json
import sys
from pathlib import Path

import jax
import numpy as np
from emulator_peers import PEERS
from harness import covered, geometric_mean, in_workers, rms, row, short, table
from simulator_models import HELD_OUT, SIMULATORS, TUNING, reference

import jaxsurr as js

# The number of designs for each method and budget.
DESIGNS = {(method, 100): 3 for method in ("jaxsurr", "scikit-learn", "OpenTURNS")}
DESIGNS |= {(method, 400): 1 for method in ("jaxsurr", "scikit-learn", "OpenTURNS")}
DESIGNS |= {("gradients", 100): 1}
FLOOR = 3e-4  # smaller errors of an index count as this much; the references are no better


def inputs_of(model):
    return js.Inputs([js.Normal(0.0, 1.0) if model.normal else (0.0, 1.0)] * model.d)


def fit_once(name, method, runs, seed):
    model, (truth, error) = SIMULATORS[name], reference(name)
    inputs, key, fresh = inputs_of(model), jax.random.key(seed), model.points(4096, 99)
    values, found = np.asarray(model.many(fresh)), {}
    if method in PEERS:
        x = np.array(js.plan(inputs, key=key, runs=runs).points)
        predict, indices = PEERS[method](model, x, np.asarray(model.many(x)))
        predicted = predict(fresh)
    else:
        derivatives = "autodiff" if method == "gradients" else None
        result = js.sobol(model.function, inputs, key=key, runs=runs, derivatives=derivatives)
        indices = np.stack([result.main, result.total])
        intervals = np.stack([result.main_interval, result.total_interval])
        ends = np.asarray(result.emulator.interval(fresh))
        predicted = np.asarray(result.emulator(fresh))
        found = {
            "coverage": covered(intervals, truth, 2 * error).mean(),
            "width": np.diff(intervals).mean(),
            "predicted": covered(ends, values, 0).mean(),
            "noise": float(result.noise),
        }
    errors = {"indices": rms(indices - truth), "prediction": rms(predicted - values) / values.std()}
    return found | errors


def fit_all(names, method, runs, folder):
    """The figures of each design, for models of one shape, which share a compilation."""
    found = collections.defaultdict(list)
    for name in names:
        for seed in range(DESIGNS[method, runs]):
            path = folder and Path(folder, f"{method}-{runs}-{name}-{seed}.json")
            if path and path.exists():
                figures = json.loads(path.read_text())
            else:
                figures = fit_once(name, method, runs, seed)
            if path:
                path.write_text(json.dumps(figures))
            found[name, method, runs].append(figures)
    return found


def measure(folder):
    shapes = collections.defaultdict(list)
    for name, model in SIMULATORS.items():
        shapes[model.d, model.normal].append(name)
    jobs = [(names, *job, folder) for job in DESIGNS for names in shapes.values()]
    return {job: fits for found in in_workers(fit_all, jobs) for job, fits in found.items()}


def error(fits, figure):
    found = rms([fit[figure] for fit in fits])
    return max(found, FLOOR) if figure == "indices" else found


def ratio(found, name, method, runs, figure):
    """To the better of scikit-learn and OpenTURNS."""
    peers = (error(found[name, peer, runs], figure) for peer in ("scikit-learn", "OpenTURNS"))
    return error(found[name, method, runs], figure) / min(peers)


def print_summary(found):
    table(
        "ratio: indices / predictions", "the eight held out", "the eight tuned on", "all", "worst"
    )
    for method, runs in DESIGNS:
        if method in PEERS:
            continue
        cells = []
        for names, summary in (
            (HELD_OUT, geometric_mean),
            (TUNING, geometric_mean),
            (SIMULATORS, geometric_mean),
            (SIMULATORS, max),
        ):
            both = (
                summary([ratio(found, name, method, runs, figure) for name in names])
                for figure in ("indices", "prediction")
            )
            cells.append("{:.2f} / {:.2f}".format(*both))
        row(f"{method}, {runs} runs", *cells)


def print_errors(found, runs):
    methods = [method for method, budget in DESIGNS if budget == runs]
    table(f"{runs} runs: indices / predictions", *methods)
    for name in SIMULATORS:
        fits = (found[name, method, runs] for method in methods)
        row(name, *(f"{short(error(f, 'indices'))} / {error(f, 'prediction'):.3f}" for f in fits))


def print_intervals(found):
    table("intervals", "indices covered", "least on a model", "width / RMSE", "predictions covered")
    for method, runs in DESIGNS:
        if method in PEERS:
            continue
        models = [found[name, method, runs] for name in SIMULATORS]
        coverage, width, predicted = (
            np.array([np.mean([fit[figure] for fit in fits]) for fits in models])
            for figure in ("coverage", "width", "predicted")
        )
        widths = geometric_mean(width / [error(fits, "indices") for fits in models])
        span = f"{predicted.mean():.1%} ({predicted.min():.0%} to {predicted.max():.0%})"
        cells = f"{coverage.mean():.1%}", f"{coverage.min():.0%}", f"{widths:.1f}", span
        row(f"{method}, {runs} runs", *cells)
    noises = [fit["noise"] for fits in found.values() for fit in fits if "noise" in fit]
    noisy = f"{np.count_nonzero(noises)} of {len(noises)} fits"
    print(f"\nNoise is reported in {noisy}, and is at most {max(noises):.3f}.")


if __name__ == "__main__":
    figures = measure(sys.argv[1] if sys.argv[1:] else None)
    print_summary(figures)
    print_intervals(figures)
    for budget in (100, 400):
        print_errors(figures, budget)
