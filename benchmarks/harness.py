"""What the accuracy benchmarks share: two workers of one thread each, and Markdown tables."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np


def _start_worker():
    import jax

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")


def in_workers(function, jobs):
    """`function(*job)` for each job, in order."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", OPENTURNS_NUM_THREADS="1")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), _start_worker) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(*header):
    print()
    row(*header)
    row(*["---"] * len(header))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def short(value):
    """Two digits, as in 3.1e-4."""
    return f"{value:.1e}".replace("e-0", "e-").replace("e+00", "")


def covered(intervals, truth, slack):
    """Whether each interval holds a value that the reference cannot rule out."""
    return (intervals[..., 0] <= truth + slack) & (truth - slack <= intervals[..., 1])
