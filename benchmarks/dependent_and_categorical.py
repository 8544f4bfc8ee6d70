"""Main and total indices from 120 runs, where inputs are correlated or are categories.

Usage: python benchmarks/dependent_and_categorical.py
"""

import jax
import numpy as np
from emulator_peers import openturns_chaos
from harness import geometric_mean, in_workers, rms, row, short, table
from scipy.special import ndtr
from simulator_models import SIMULATORS, Simulator, pick_freeze

import jaxsurr as js

RUNS, SEEDS, D = 120, 2, 6
NAMES = "predators", "glider", "call centre"
CORRELATION = np.eye(D)
for j, k, value in ((0, 2, 0.6), (1, 4, -0.5), (2, 5, 0.3)):
    CORRELATION[j, k] = CORRELATION[k, j] = value
# Inputs 0 and 2 become equally likely categories, which stand for these values in no order.
LEVELS = {0: np.array([0.6, 0.1, 0.9, 0.35]), 2: np.array([0.5, 0.85, 0.15])}
UNIFORM, NORMAL = Simulator(None, D), Simulator(None, D, normal=True)


def conditional_indices(f, pairs):
    """Main and total indices of a function of correlated uniforms, by conditional sampling."""
    root = np.linalg.cholesky(CORRELATION)
    first, second = (z @ root.T for z in np.hsplit(NORMAL.points(pairs, 0, 2), 2))
    values = np.asarray(f(ndtr(first)))

    def left_open(kept):
        slopes = np.linalg.solve(CORRELATION[np.ix_(kept, kept)], CORRELATION[kept])
        others = np.asarray(f(ndtr(second + (first - second)[:, kept] @ slopes)))
        return np.mean((others - values) ** 2) / np.var([values, others]) / 2

    return np.transpose([[1 - left_open(one), left_open(~one)] for one in np.eye(D, dtype=bool)])


def with_categories(points, code):
    """The points with `code(column, levels)` in place of each category's column."""
    points = np.array(points)
    for j, levels in LEVELS.items():
        points[:, j] = code(points[:, j], levels)
    return points


def ours(f, inputs, seed):
    plan = js.plan(inputs, key=jax.random.key(seed), runs=RUNS)
    x = np.array(plan.points)
    result = plan.analyze(y := np.asarray(f(x)))
    return x, y, np.stack([result.main, result.total])


def dependent(model, seed):
    import jaxgsa

    x, y, own = ours(model.many, js.Inputs([(0.0, 1.0)] * D, correlation=CORRELATION), seed)
    box = {f"x{j}": (0.0, 1.0) for j in range(D)}
    problem = jaxgsa.Problem.from_dict(box, correlation=CORRELATION)
    found = jaxgsa.vkoga.analyze(problem, x, y, key=seed, verbose=False)
    # OpenTURNS has no such indices of its own, so its expansion is sampled.
    chaos = conditional_indices(openturns_chaos(UNIFORM, x, y)[0], 2**13)
    estimates = own, np.stack([np.ravel(found.S_TC), np.ravel(found.S_TU)]), chaos
    return estimates, conditional_indices(model.many, 2**15)


def categorical(model, seed):
    import jaxgsa

    def f(codes):
        return model.many(with_categories(codes, lambda c, levels: levels[c.astype(int)]))

    def to_codes(u):
        return with_categories(u, lambda column, levels: np.floor(column * len(levels)))

    laws = [js.Categorical(range(len(LEVELS[j]))) if j in LEVELS else (0.0, 1.0) for j in range(D)]
    x, y, own = ours(f, js.Inputs(laws), seed)
    box = {f"x{j}": (0.0, 1.0) for j in range(D)}
    for j, levels in LEVELS.items():
        box[f"x{j}"] = {"dist": "categorical", "probs": [1 / len(levels)] * len(levels)}
    # Its emulators refuse categories, so it gets pick-freeze, with 128 runs.
    options = {"calc_second_order": False, "seed": seed, "verbose": False}
    design = jaxgsa.sobol.sample(jaxgsa.Problem.from_dict(box), base_n=16, **options)
    found = jaxgsa.sobol.analyze(design, f(design.samples), verbose=False)
    # OpenTURNS' expansion in the codes themselves gives NaN, so it gets the uniforms behind them.
    random = np.random.default_rng(seed)
    behind = with_categories(x, lambda c, levels: (c + random.uniform(size=len(c))) / len(levels))
    sampled = openturns_chaos(UNIFORM, behind, y)[1]
    estimates = own, np.stack([np.ravel(found.S1), np.ravel(found.ST)]), sampled
    return estimates, pick_freeze(lambda u: f(to_codes(u)), UNIFORM.points(2**15, 0, 2))


def errors(case):
    """The RMSE of each method on each model."""
    fits = [[case(SIMULATORS[name], seed) for seed in range(SEEDS)] for name in NAMES]
    return [[rms([found[k] - truth for found, truth in seeds]) for k in range(3)] for seeds in fits]


if __name__ == "__main__":
    cases = dependent, categorical
    for case, found in zip(cases, in_workers(errors, [(case,) for case in cases]), strict=True):
        table(f"RMSE, {case.__name__}", "jaxsurr", "jaxgsa", "OpenTURNS")
        for name, each in zip(NAMES, found, strict=True):
            row(name, *map(short, each))
        ratios = (geometric_mean([each[k] / each[0] for each in found]) for k in range(3))
        row("over jaxsurr's", *(f"{ratio:.1f}" for ratio in ratios))
