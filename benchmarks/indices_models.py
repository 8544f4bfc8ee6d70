"""The models of `indices.py`: NumPy functions on the unit cube, with reference indices."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import uqtestfuns
from scipy.stats import qmc


class Case(NamedTuple):
    function: Callable
    d: int
    main: np.ndarray
    total: np.ndarray
    noise: float = 0.0  # the standard deviation that is added to each run
    error: np.ndarray | float = 0.0  # three standard errors of the reference indices


def pick_freeze(function, d, blocks=8):
    """Saltelli's and Jansen's estimates, from independent blocks of 2^16 Sobol' points."""
    centre, found = function(qmc.Sobol(d, seed=99).random(1024)).mean(), []
    for seed in range(blocks):
        a, b = np.hsplit(qmc.Sobol(2 * d, seed=seed).random(2**16) + 2.0**-31, 2)
        ya, yb = function(a) - centre, function(b) - centre
        changes = np.array([function(np.where(np.arange(d) == j, b, a)) for j in range(d)])
        changes -= centre + ya
        parts = np.stack([np.mean(yb * changes, axis=1), np.mean(changes**2, axis=1) / 2])
        found.append(parts / np.var([ya, yb]))
    main, total = np.mean(found, axis=0)
    error = 3 * np.std(found, axis=0, ddof=1) / blocks**0.5
    return Case(function, d, main, total, error=error)


def product(function, parts):
    """A product of independent factors, whose squared coefficients of variation are `parts`."""
    variance = np.prod(1 + parts) - 1
    total = parts / (1 + parts) * (1 + variance) / variance
    return Case(function, len(parts), parts / variance, total)


def g_function(a, kinks=0.5):
    """Sobol's g-function, with its kinks anywhere."""
    a, kinks = np.asarray(a, float), np.broadcast_to(kinks, len(a))
    mean = (kinks**2 + (1 - kinks) ** 2) * 2
    square = (kinks**3 + (1 - kinks) ** 3) * 16 / 3
    parts = (square - mean**2) / (mean + a) ** 2
    return product(lambda u: np.prod((4 * np.abs(u - kinks) + a) / (mean + a), axis=1), parts)


def ishigami(noise=0.0):
    def function(u):
        x1, x2, x3 = (np.pi * (2 * u - 1)).T
        return np.sin(x1) * (1 + 0.1 * x3**4) + 7 * np.sin(x2) ** 2

    first, second, pair = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    main, total = np.array([[first, second, 0], [first + pair, second, pair]])
    return Case(function, 3, main / (first + second + pair), total / (first + second + pair), noise)


def on_cube(name):
    model = getattr(uqtestfuns, name)()
    laws = model.prob_input.marginals

    def function(u):
        return model(np.column_stack([law.icdf(u[:, j]) for j, law in enumerate(laws)]))

    return function, laws


def library(name):
    function, laws = on_cube(name)
    return pick_freeze(function, len(laws))


def sulfur():
    function, laws = on_cube("Sulfur")
    return product(function, np.expm1([law.parameters[1] ** 2 for law in laws]))


def step():
    parts = np.array([0.37 * 0.63, 1 / 12, 4 / 45])
    shares = parts / parts.sum()
    return Case(lambda u: (u[:, 0] > 0.37) + u[:, 1] + u[:, 2] ** 2, 3, shares, shares)


def slanted_jump(u):
    return (u[:, 0] + 0.6 * u[:, 1] > 0.9) + 0.5 * u[:, 2] + 0.2 * u[:, 3] ** 2


def ridge(u):
    return np.tanh(3 * (u - 0.5) @ (0.7 ** np.arange(8))) + np.maximum(u[:, 1], u[:, 5])


NINE = {
    "Ishigami": ishigami,
    "g A": lambda: g_function([0] * 2 + [6.52] * 8),
    "g B": lambda: g_function([50] * 10),
    "g C": lambda: g_function([0] * 10),
    "Borehole": lambda: library("Borehole"),
    "WingWeight": lambda: library("WingWeight"),
    "Piston": lambda: library("Piston"),
    "Welch20D": lambda: library("Welch20D"),
    "Sulfur": sulfur,
}
OTHERS = {
    "g, moved kinks": lambda: g_function([0, 0.5, 1, 2, 4, 9, 20, 99], np.linspace(0.23, 0.81, 8)),
    "Friedman10D": lambda: library("Friedman10D"),
    "DampedOscillator": lambda: library("DampedOscillator"),
    "RobotArm": lambda: library("RobotArm"),
    "ridge and maximum": lambda: pick_freeze(ridge, 8),
    "step": step,
    "slanted jump": lambda: pick_freeze(slanted_jump, 4),
    "noisy Ishigami": lambda: ishigami(noise=1.0),
}


@functools.cache
def case(name):
    return (NINE | OTHERS)[name]()
