"""How often derivatives="given" warns of right gradients, and of wrong ones."""

import numpy as np
from scipy.stats import norm, qmc

from jaxsurr._evaluation.disagreement import disagreement_notes
from jaxsurr._inputs.inputs import joint_law
from jaxsurr._names.outputs import SCALAR

WEIGHTS = np.random.default_rng(0).normal(size=(12, 5))


def piston(mass, spring, area, volume, stroke):
    gas = (
        (0.005 + 0.015 * area) ** 2 * 9e4 * (0.002 + 0.008 * volume) / (0.004 + 0.01 * stroke) ** 2
    )
    return np.sqrt((30 + 30 * mass) / (1000 + 4000 * spring + gas))


def hinge(a, b, c, d, idle):
    return (a + b - 1) * ((a + b).real > 1) + 0.3 * c * d


# The number of inputs, their quantile function, and the model.
MODELS = [
    (5, np.asarray, piston),
    (
        4,
        np.asarray,
        lambda a, b, c, d: (1 + a) / (1 + (20 + 60 * b) * np.exp(-(1 + 4 * c) * (1 + d))),
    ),
    (3, np.asarray, lambda a, b, c: np.exp(-2 * a) * np.cos(3 + 6 * b) * (1 + c)),
    (3, np.asarray, lambda a, b, c: np.exp(-(5 + 3 * a) / (0.8 + 0.4 * b)) * 10**c),
    (4, norm.ppf, lambda a, b, c, d: (10 + a) * (10 + b) ** 3 / ((10 + c) * (10 + d) ** 3)),
    (5, np.asarray, hinge),
    (12, np.asarray, lambda *x: np.tanh((np.array(x).T - 0.5) @ WEIGHTS).sum(axis=1)),
    (3, lambda u: np.exp(0.7 * norm.ppf(u)), lambda a, b, c: a / (b + c)),
]


def trials(runs, seeds):
    """For each model and design, whether each of three gradients gets a warning."""
    for d, quantile, f in MODELS:
        for seed in range(100, 100 + seeds):
            x = quantile(qmc.Sobol(d, seed=seed).random(128)[:runs])
            right = np.stack([f(*(x + 1e-30j * step).T).imag / 1e-30 for step in np.eye(d)], axis=1)
            main = np.argmax(np.mean((right * x.std(axis=0)) ** 2, axis=0))
            turned = np.where(np.arange(d) == main, -right, right)
            given = joint_law([(0, 1)] * d), SCALAR, x, f(*x.T)
            yield [bool(disagreement_notes(*given, g)) for g in (right, turned, 2 * right)]


if __name__ == "__main__":
    for runs in (16, 32, 100):
        found = np.array(list(trials(runs, 25)))
        right, turned, doubled = found.sum(axis=0)
        print(f"{runs} runs, {len(found)} designs: {right=:d}, {turned=:d}, {doubled=:d}")
