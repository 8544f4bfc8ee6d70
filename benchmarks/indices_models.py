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


def pick_freeze(function, d, blocks=16):
    """Indices from 2^16 Sobol' base points a block, by Saltelli's and Jansen's formulas."""
    engine, sums = qmc.Sobol(2 * d, seed=0), 0
    centre = function(qmc.Sobol(d, seed=1).random(1024)).mean()
    for _ in range(blocks):
        a, b = np.hsplit(engine.random(2**16) + 2.0**-31, 2)
        ya, yb = function(a) - centre, function(b) - centre
        mixed = np.array([function(np.where(np.arange(d) == j, b, a)) - centre for j in range(d)])
        moments = [np.mean(ya + yb) / 2, np.mean(ya**2 + yb**2) / 2]
        parts = [(yb * (mixed - ya)).mean(axis=1), ((mixed - ya) ** 2).mean(axis=1) / 2, moments]
        sums = sums + np.concatenate(parts) / blocks
    main, total = sums[:-2].reshape(2, d) / (sums[-1] - sums[-2] ** 2)
    return Case(function, d, main, total)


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


def on_cube(name, *args):
    model = getattr(uqtestfuns, name)(*args)
    laws = model.prob_input.marginals

    def function(u):
        return model(np.column_stack([law.icdf(u[:, j]) for j, law in enumerate(laws)]))

    return function, laws


def library(name, *args, blocks=8):
    function, laws = on_cube(name, *args)
    return pick_freeze(function, len(laws), blocks)


def sulfur():
    function, laws = on_cube("Sulfur")
    return product(function, np.expm1([law.parameters[1] ** 2 for law in laws]))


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
    "Welch20D": lambda: library("Welch20D", blocks=2),
    "Sulfur": sulfur,
}
OTHERS = {
    "g, moved kinks": lambda: g_function([0, 0.5, 1, 2, 4, 9, 20, 99], np.linspace(0.23, 0.81, 8)),
    "Friedman10D": lambda: library("Friedman10D", blocks=2),
    "OTLCircuit": lambda: library("OTLCircuit", blocks=2),
    "DampedOscillator": lambda: library("DampedOscillator", blocks=2),
    "RobotArm": lambda: library("RobotArm", blocks=2),
    "ridge and maximum": lambda: pick_freeze(ridge, 8, 2),
    "slanted jump": lambda: pick_freeze(slanted_jump, 4, 4),
    "noisy Ishigami": lambda: ishigami(noise=1.0),
}


@functools.cache
def case(name):
    return (NINE | OTHERS)[name]()
