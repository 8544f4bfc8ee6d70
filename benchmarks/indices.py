"""The accuracy of `sobol` beside its peers at equal runs, and the honesty of its intervals and q2.

Usage: python benchmarks/indices.py [--slow] [budget ...]
The budgets are 200, 500 and 2000 by default. --slow adds OpenTURNS at 2000 runs.
"""

import os

# Two workers share the cores, so each keeps to one thread.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", OPENTURNS_NUM_THREADS="1")

import collections  # noqa: E402
import multiprocessing  # noqa: E402
import sys  # noqa: E402
import warnings  # noqa: E402
from concurrent.futures import ProcessPoolExecutor  # noqa: E402

import numpy as np  # noqa: E402
from indices_models import NINE, OTHERS, case  # noqa: E402
from indices_peers import PEERS  # noqa: E402
from scipy.stats import qmc  # noqa: E402

SLOW = "OpenTURNS LARS"
SEEDS = {200: 6, 500: 12, 2000: 2}
SLOW_SEEDS = {200: 2, 500: 2, 2000: int("--slow" in sys.argv)}
CAP = 300  # seconds for one fit of the slow peer
TIE = 1e-4  # smaller errors count as this much; some reference values are no better
FORK = multiprocessing.get_context("fork")


def model(name, seed):
    found, random = case(name), np.random.default_rng(seed)
    return lambda u: found.function(np.asarray(u)) + found.noise * random.standard_normal(len(u))


def slow_peer(name, runs):
    """Its estimates, up to the first fit that passes the cap."""
    found = []
    for seed in range(SLOW_SEEDS[runs]):
        receiver, sender = FORK.Pipe(duplex=False)
        arguments = model(name, seed), case(name).d, runs, seed
        child = FORK.Process(target=lambda s=sender, a=arguments: s.send(PEERS[SLOW](*a)))
        child.start()
        if not receiver.poll(CAP):
            child.kill()
            break
        found.append(receiver.recv())
    return {(SLOW, name, runs): found}


def ours(name, runs, seed):
    import jax

    import jaxsurr as js

    f, truth = model(name, seed), case(name)
    box, inputs = js.blackbox(f, vectorized=True), [(0.0, 1.0)] * truth.d
    result = js.sobol(box, inputs, key=jax.random.key(seed), runs=runs)
    fresh = qmc.Sobol(truth.d, seed=99).random(8192)
    values = f(fresh)
    intervals = np.stack([result.main_interval, result.total_interval])
    indices = np.stack([truth.main, truth.total])
    # The distance is from the nearest value that the reference cannot rule out.
    outside = np.maximum(intervals[..., 0] - indices, indices - intervals[..., 1]) - truth.error
    honesty = np.mean(outside <= 0), np.diff(intervals).mean(), float(result.q2)
    fresh_q2 = 1 - np.mean((result.emulator(fresh) - values) ** 2) / values.var()
    return np.asarray(result.main), np.asarray(result.total), (*honesty, fresh_q2)


def quick_methods(names, runs):
    """jaxsurr and the quick peers, on models of one dimension, which share a compilation."""
    import jax

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    found, seeds = {}, range(SEEDS[runs])
    for name in names:
        found["jaxsurr", name, runs] = [ours(name, runs, seed) for seed in seeds]
        for peer in PEERS.keys() - {SLOW}:
            d = case(name).d
            found[peer, name, runs] = [PEERS[peer](model(name, s), d, runs, s) for s in seeds]
    return found


def measure(budgets):
    jobs = [(n, runs) for runs in budgets for n in (NINE | OTHERS if runs == 500 else NINE)]
    groups = collections.defaultdict(list)
    for name, runs in jobs:
        groups[case(name).d, runs].append(name)
    with ProcessPoolExecutor(2, FORK) as slow:
        parts = list(slow.map(slow_peer, *zip(*jobs, strict=True)))
    with ProcessPoolExecutor(2, FORK) as quick:
        parts += quick.map(quick_methods, groups.values(), [runs for _, runs in groups])
    return collections.ChainMap(*parts)


def rmse(estimates, name):
    """Of the main and the total indices; NaN where there is no estimate."""
    errors = np.full(2, np.nan)
    for k, truth in enumerate((case(name).main, case(name).total)):
        if estimates and estimates[0][k] is not None:
            errors[k] = np.sqrt(np.mean([(found[k] - truth) ** 2 for found in estimates]))
    return errors


def row(*cells):
    print("| " + " | ".join(cells) + " |")


def table(*header):
    print()
    row(*header)
    row(*["---"] * len(header))


def verdict(met):
    return "met" if met else "MISSED"


def accuracy(found, names, runs):
    """Print the errors. Returns their ratios to the best peer's, and to the slow peer's."""
    table(f"{runs:,} runs", "jaxsurr", *PEERS, "to the best peer")
    to_best, to_slow = [], []
    for name in names:
        errors = np.array([rmse(found[method, name, runs], name) for method in ("jaxsurr", *PEERS)])
        tied = np.maximum(errors, TIE)
        to_best.append(tied[0] / np.nanmin(tied[1:], axis=0))
        to_slow.append(tied[0] / tied[-1])
        cells = [" / ".join("-" if np.isnan(e) else f"{e:.1e}" for e in pair) for pair in errors]
        row(name, *(c.replace("e-0", "e-") for c in cells), "{:.2g} / {:.2g}".format(*to_best[-1]))
    return np.max(to_best), np.exp(np.nanmean(np.log(to_slow), axis=0))


def honesty(found, runs):
    table(
        f"{runs:,} runs", "coverage", "mean width", "mean q2", "fresh Q2", "largest gap above 0.8"
    )
    coverages, gaps = [], []
    for name in NINE | OTHERS:
        if ("jaxsurr", name, runs) in found:
            figures = np.array([estimate[2] for estimate in found["jaxsurr", name, runs]])
            coverage, width, q2, fresh = figures.mean(axis=0)
            gap = np.abs(figures[:, 2] - figures[:, 3])[figures[:, 2] > 0.8]
            coverages.append(coverage)
            gaps.extend(gap)
            shown = f"{gap.max():.4f}" if gap.size else "-"
            row(name, f"{coverage:.0%}", f"{width:.1e}", f"{q2:.4f}", f"{fresh:.4f}", shown)
    print(f"\nLeast coverage {min(coverages):.0%}, target 90%: {verdict(min(coverages) >= 0.9)}.")
    misses = sum(gap > 0.05 for gap in gaps)
    print(f"q2 off by over 0.05 in {misses} of {len(gaps)} fits: {verdict(not misses)}.")


def main(budgets):
    warnings.simplefilter("ignore")
    found = measure(budgets)
    print("RMSE of the main / total indices.")
    for runs in budgets:
        worst, means = accuracy(found, NINE, runs)
        print(f"\nWorst ratio to the best peer {worst:.2f}.")
        if np.isfinite(means).all():
            print("Geometric mean ratio to OpenTURNS {:.3f} / {:.3f}.".format(*means))
        if runs == 500:
            print(
                f"Target 1.25: {verdict(worst <= 1.25)}. Target 0.5: {verdict(max(means) <= 0.5)}."
            )
            accuracy(found, OTHERS, runs)
        honesty(found, runs)


if __name__ == "__main__":
    main([int(budget) for budget in sys.argv[1:] if budget != "--slow"] or list(SEEDS))
