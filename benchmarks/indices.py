"""`sobol` beside its peers on textbook models at 500 runs, and the honesty of its intervals.

Usage: python benchmarks/indices.py
"""

import collections

import jax
import numpy as np
from harness import covered, in_workers, rms, row, short, table
from indices_models import NINE, OTHERS, case
from indices_peers import PEERS, openturns_lars

import jaxsurr as js

RUNS, SEEDS = 500, 2
OURS = "auto", "spectral"


def model(name, seed):
    found, random = case(name), np.random.default_rng(seed)
    return lambda u: found.function(np.asarray(u)) + found.noise * random.standard_normal(len(u))


def ours(name, method, seed):
    """The indices, and the share of the intervals that hold the truth."""
    truth, box = case(name), js.blackbox(model(name, seed), vectorized=True)
    inputs, key = [(0.0, 1.0)] * truth.d, jax.random.key(seed)
    result = js.sobol(box, inputs, key=key, runs=RUNS, method=method)
    indices = np.stack([result.main, result.total])
    intervals = np.stack([result.main_interval, result.total_interval])
    if truth.noise:  # the reference and the peers give shares of the variance without the noise
        indices, intervals = indices / (1 - result.noise), intervals / (1 - result.noise)
    holds = covered(intervals, np.stack([truth.main, truth.total]), truth.error)
    return indices, holds.mean(), np.diff(intervals).mean()


def error_of(estimates, name):
    """Over the main and total indices; the main ones alone where there are no others."""
    if estimates[0][1] is None:
        return rms([main - case(name).main for main, _ in estimates])
    return rms(np.subtract(estimates, [case(name).main, case(name).total]))


def measure(names):
    """Print the rows of models of one dimension, which share a compilation."""
    for name in names:
        own = [[ours(name, method, seed) for seed in range(SEEDS)] for method in OURS]
        estimates = [[indices for indices, _, _ in fits] for fits in own]
        for peer in PEERS.values():
            d, seeds = case(name).d, 1 if peer is openturns_lars else SEEDS  # it is the slowest
            estimates.append([peer(model(name, seed), d, RUNS, seed) for seed in range(seeds)])
        coverage, width = np.mean([fit[1:] for fit in own[0]], axis=0)
        errors = [short(error_of(found, name)) for found in estimates]
        row(name, *errors, f"{coverage:.0%}", short(width))


if __name__ == "__main__":
    by_dimension = collections.defaultdict(list)
    for title in NINE | OTHERS:
        by_dimension[case(title).d].append(title)
    table("RMSE", *(f'`"{method}"`' for method in OURS), *PEERS, "covered", "mean width")
    in_workers(measure, [(names,) for names in sorted(by_dimension.values(), key=len)[::-1]])
