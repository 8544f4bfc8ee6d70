"""Arguments of many kinds, each made from a number. As a program, this prints their digests."""

import abc
import collections
import dataclasses
import enum
import functools
import math
import pathlib
import types
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.interpolate
import scipy.stats

from jaxsurr._evaluation.blackbox.batch import Batch


@dataclasses.dataclass(frozen=True)
class Hidden:
    k: object = dataclasses.field(repr=False)
    tags: frozenset = dataclasses.field(default_factory=lambda: frozenset("abcdef"))


class Solver(eqx.Module):
    settings: object = eqx.field(static=True)

    def __call__(self, x):
        return x


class Pair(NamedTuple):
    a: object
    b: object


class Method(enum.Enum):
    EULER = 1
    HEUN = 2


class Forgetful(abc.ABC):  # noqa: B024
    __slots__ = ("k",)

    def __init__(self, k):
        self.k = k

    def __getstate__(self):
        return None

    @property
    def twice(self):
        return 2 * self.k

    def scale(self, x):
        return self.k * x


def defined(source, **variables):
    exec(source, variables)
    return variables["f"]


def module(k):
    settings = types.ModuleType("settings")
    settings.k = k
    return settings


def cyclic(k):
    ring = [k]
    ring.append(Hidden(ring))
    return ring


def local_class(k):
    class Scale:
        def __call__(self, x):
            return k * x

    return Scale()


CASES = {
    "closure": lambda k: jax.tree_util.Partial(lambda x: k * x),
    "default": lambda k: lambda x, k=k: k * x,
    "keyword default": lambda k: lambda x, *, k=k: k * x,
    "code": lambda k: defined(f"def f(x): return x in {{'p', 'q', 'r', {k}}}"),
    "global": lambda k: defined("def g(): return K\ndef f(x): return g() and f(x)", K=k),
    "module's attribute": lambda k: defined("def f(x): return m.k", m=module(k)),
    "module": module,
    "class attribute": lambda k: defined(f"class f: k = {k}")(),
    "method's closure": local_class,
    "static field": lambda k: Solver(Hidden(k)),
    "long static array": lambda k: Solver(Hidden(np.where(np.arange(5000) == 2500, k, 0))),
    "partial": lambda k: functools.partial(math.pow, k),
    "bound method": lambda k: Forgetful(k).scale,
    "cached": lambda k: functools.cache(lambda x: k * x),
    "jitted": lambda k: jax.jit(lambda x: k * jnp.sin(x)),
    "library function": lambda k: (np.sin, jnp.cos)[k - 1],
    "set": lambda k: {"red", "green", "blue", k},
    "set of objects": lambda k: {Hidden("a"), Hidden("b"), Solver("c"), Method.HEUN, Hidden(k)},
    "dict order": lambda k: Hidden(dict([("a", 1), ("b", 2)][:: 3 - 2 * k])),
    "ordered dict": lambda k: collections.OrderedDict([("a", 1), ("b", 2)][:: 3 - 2 * k]),
    "fields": lambda k: collections.namedtuple("P", ("a b", "b a")[k - 1])(1, 2),
    "named tuple": lambda k: Pair(k, None),
    "enum": Method,
    "number type": lambda k: (1, 1.0)[k - 1],
    "mask": lambda k: np.ma.array([1e20, 1e20], mask=[k == 1, k == 2]),
    "records": lambda k: np.zeros(2, [(f"f{k}", "i1"), ("g", "f8")]),
    "objects": lambda k: np.array([{"a", "b", k}, None]),
    "key in a closure": lambda k: Hidden(jax.random.key(k)),
    "frame": lambda k: pd.DataFrame({"a": [1.0, k], "b": ["x", "y"]}),
    "law": lambda k: scipy.stats.gamma(k),
    "spline": lambda k: scipy.interpolate.CubicSpline([0, 1, 2], [0, k, 0]),
    "generator": np.random.default_rng,
    "path": lambda k: pathlib.Path(f"mesh{k}.dat"),
    "cycle": cyclic,
}


def context(argument):
    return Batch(np.ones((1, 2)), (argument,), None, ()).contexts()[0]


if __name__ == "__main__":
    for make in CASES.values():
        print(context(make(1)))
