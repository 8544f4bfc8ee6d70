"""`sobol` on cheap JAX models, in float32: `python benchmarks/sampling.py PART`.

PART is accuracy, speed, peers or default. jaxgsa, for peers, needs Python 3.12 or later.
"""

# Each closure here is called before its loop goes on.
# ruff: noqa: B023

import itertools
import resource
import sys
import time
import warnings

import jax
import numpy as np
from harness import covered, geometric_mean, in_workers, rms, row, short, table
from simulator_models import HELD_OUT, SIMULATORS, reference

import jaxsurr as js

jax.config.update("jax_enable_x64", False)
KEY, ISHIGAMI, G = jax.random.key(0), js.testfunctions.ishigami(), js.testfunctions.g_function("A")


def inputs_of(model):
    return js.Inputs([js.Normal(0, 1) if model.normal else (0.0, 1.0)] * model.d)


def sample(f, inputs, runs, seed=0, method="sampling"):
    return js.sobol(f, inputs, key=jax.random.key(seed), runs=runs, method=method)


def seconds(work, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def plain(model, runs, seed):
    """Saltelli's main and Jansen's total indices, centred, from d + 2 runs for each Sobol' pair."""
    first, second = np.hsplit(model.points(runs // (model.d + 2), seed, 2), 2)
    a, b = np.asarray(model.many(first)), np.asarray(model.many(second))
    swaps = np.eye(model.d, dtype=bool)
    change = np.array([model.many(np.where(swap, second, first)) for swap in swaps]) - a
    both = np.concatenate([a, b])
    return np.array([(b - both.mean()) * change, change**2 / 2]).mean(axis=2) / both.var()


def one_accuracy(name):
    """At a budget that is a whole net for the plain estimator, which is its best case."""
    model, (truth, errors) = SIMULATORS[name], reference(name)
    runs, inputs = 2048 * (model.d + 2), inputs_of(model)
    theirs = rms([plain(model, runs, seed) - truth for seed in range(20)])
    with jax.enable_x64(False):
        found = [sample(model.function, inputs, runs, seed) for seed in range(20)]
    ours = rms([np.array([r.main, r.total]) - truth for r in found])
    intervals = np.array([[r.main_interval, r.total_interval] for r in found])
    width = rms(np.diff(intervals) / 2) / ours
    return runs, ours, ours / theirs, covered(intervals, truth, 2 * errors).mean(), width


def accuracy():
    found = in_workers(one_accuracy, [(name,) for name in HELD_OUT])
    table("simulator", "runs", "RMSE", "over plain pick-freeze", "covered", "half-width over RMSE")
    for name, (runs, error, ratio, share, width) in zip(HELD_OUT, found, strict=True):
        row(name, f"{runs:,}", short(error), f"{ratio:.2f}", f"{share:.1%}", f"{width:.1f}")
    print(f"\nGeometric mean of the ratios: {geometric_mean([each[2] for each in found]):.2f}")


def speed():
    table("model", "runs", "first call (s)", "warm, over the bare model")
    for name in ("predators", "glider"):
        model = SIMULATORS[name]
        inputs, runs = inputs_of(model), 14 * 2**16
        first = seconds(lambda: sample(model.function, inputs, runs))
        warm = seconds(lambda: sample(model.function, inputs, runs), 3)
        x, bare = jax.random.uniform(KEY, (runs, model.d)), []
        for size in (512, 4096, 65_536):  # the bare model at its best
            many = jax.jit(lambda x, f=model.function, n=size: jax.lax.map(f, x, batch_size=n))
            many(x).block_until_ready()
            bare.append(seconds(lambda: many(x), 3))
        row(name, f"{runs:,}", f"{first:.1f}", f"{warm / min(bare):.2f}")
    start, found = time.perf_counter(), sample(G, G.inputs, 10**8)
    error = np.abs(np.array([found.main - G.main, found.total - G.total])).max()
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"\ng-function A, {found.runs:,} runs: {time.perf_counter() - start:.1f} s,", end=" ")
    print(f"largest error {short(error)}, {memory:.2f} GB for the whole process")


def by_jaxgsa(many, inputs, runs, seed):
    import jaxgsa

    problem = jaxgsa.Problem.from_dict(dict.fromkeys(inputs.names, (0.0, 1.0)))
    options = {"calc_second_order": False, "seed": seed, "verbose": False}
    design = jaxgsa.sobol.sample(problem, base_n=runs // (inputs.dim + 2), **options)
    found = jaxgsa.sobol.analyze(design, many(design.samples), verbose=False)
    return np.array([np.ravel(found.S1), np.ravel(found.ST)])


def by_salib(many, inputs, runs, seed):
    from indices_peers import salib_sobol

    return np.array(salib_sobol(lambda x: np.asarray(many(x), float), inputs.dim, runs, seed))


def time_to(target, estimate, truth, step):
    """The runs and the warm time at the first budget, by doubling, whose RMSE is in the target."""
    for runs in (step * 2**k for k in itertools.count(9)):
        if rms([estimate(runs, seed) - truth for seed in range(6)]) <= target:
            return runs, seconds(lambda: estimate(runs, 0), 5)


def peers():
    """The peers give no intervals here, which would cost them a bootstrap."""
    cases = {
        "Ishigami": (lambda u: ISHIGAMI(np.pi * (2 * u - 1)), 3, [ISHIGAMI.main, ISHIGAMI.total]),
        "g-function A": (G, G.inputs.dim, [G.main, G.total]),
        "predators": (SIMULATORS["predators"].function, 6, reference("predators")[0]),
    }
    table("model", "runs", "ms", "jaxgsa: runs", "times as long", "SALib: runs", "times as long")
    for name, (f, d, truth) in cases.items():
        inputs, many = js.Inputs([(0.0, 1.0)] * d), jax.jit(jax.vmap(f))

        def ours(runs, seed, f=f, inputs=inputs):
            found = sample(f, inputs, runs, seed)
            return np.array([found.main, found.total])

        runs, own = time_to(1e-3, ours, np.array(truth), 2 * d + 2)
        cells = [f"{runs:,}", f"{1e3 * own:.1f}"]
        for peer in (by_jaxgsa, by_salib):
            estimate = jax.tree_util.Partial(peer, many, inputs)
            runs, theirs = time_to(1e-3, estimate, np.array(truth), d + 2)
            cells += [f"{runs:,}", f"{theirs / own:.1f}"]
        row(name, *cells)


def default():
    table("model", "runs", "first call, less the model (s)", "RMSE", "RMSE of sampling")
    for name, runs in [("predators", 10**5), ("glider", 10**6), ("river", 10**5)]:
        model, truth = SIMULATORS[name], reference(name)[0]
        inputs, found = inputs_of(model), []
        whole = seconds(lambda: found.append(sample(model.function, inputs, runs, 0, "auto")))
        found.append(sample(model.function, inputs, runs))
        own = seconds(lambda: sample(model.function, inputs, runs))
        errors = [short(rms(np.array([r.main, r.total]) - truth)) for r in found]
        row(name, f"{runs:,}", f"{whole - own:.1f}", *errors)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {part.__name__: part for part in (accuracy, speed, peers, default)}[sys.argv[1]]()
