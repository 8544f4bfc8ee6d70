"""Distributions with finitely many values: integers, categories and SciPy's discrete laws.

Their parameters are static, so that the values are known under `jit`. In a flat point an integer
is its value, a numeric category its number, a boolean 0 or 1, and any other category its position.
"""

import abc
import collections
import enum
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from jaxsurr._backend.arrays import xp
from jaxsurr._core.checks import is_traced
from jaxsurr._inputs.marginals import Law, Marginal
from jaxsurr._names.matching import is_series, labelled, match_names

MOST_LEVELS = 1_000_000  # emulators and quadrature list every value
ROUNDING = 2e-7  # the relative error of a number that has been through float32
_FARTHEST_SCORE = 8.0  # stands for infinity: a normal score is beyond it once in 1e15
_SUM_TOLERANCE = 1e-6  # probabilities in float32 sum to 1 within this


def _frozen(value: Any) -> Any:
    """`value` with Python's numbers for NumPy's and JAX's, and tuples for lists and arrays."""
    if is_traced([value] if hasattr(value, "shape") else []):
        raise TypeError("The parameters of a discrete input are static: they cannot be traced.")
    if hasattr(value, "tolist"):
        value = value.tolist()
    if type(value) in (list, tuple, range):
        return tuple(map(_frozen, value))
    return value


def label_text(label: Hashable) -> str:
    """A category as text that is the same in every process."""
    if isinstance(label, enum.Enum):
        return label.name
    return str(getattr(label, "__name__", label))


class DiscreteLaw(Law):
    """A distribution with finitely many values, which are called its levels."""

    @abc.abstractmethod
    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        """The values in flat coding, rising, and their probabilities."""

    def count(self) -> int:
        return len(self.levels()[0])

    def is_fixed(self) -> bool:
        return self.count() == 1

    def value_type(self) -> type:
        """The type in which a JAX model gets the value."""
        values = self.levels()[0]
        if np.all(values == np.round(values)) and np.abs(values).max() < 2**31:
            return np.int32
        return float

    def labels(self) -> tuple[Hashable, ...]:
        """The levels as the Python values that the user knows."""
        return tuple(self.levels()[0].astype(self.value_type()).tolist())

    def label_at(self, x: float) -> Hashable:
        """The label of the level nearest to `x`."""
        return self.labels()[int(self.nearest(x))]

    def nearest(self, x: float | np.ndarray) -> np.ndarray:
        """The position of the level nearest to each of `x`."""
        values = self.levels()[0]
        return np.searchsorted((values[1:] + values[:-1]) / 2, x)

    def slack(self) -> np.ndarray:
        """How far rounding may have moved each level."""
        values = self.levels()[0]
        return np.minimum(ROUNDING * np.abs(values), np.diff(values).min(initial=np.inf) / 4)

    def is_level(self, x: np.ndarray) -> np.ndarray:
        nearest = self.nearest(x)
        return np.abs(x - self.levels()[0][nearest]) <= self.slack()[nearest]

    def survives(self, dtype: np.dtype) -> bool:
        """Whether floats of `dtype` tell the levels apart, and hold whole ones exactly."""
        values = self.levels()[0]
        rounded = values.astype(dtype).astype(float)
        if self.value_type() is np.int32:
            return bool(np.all(rounded == values))
        return bool(np.all(np.diff(rounded) > 0))

    def support(self) -> tuple[float, float]:
        values = self.levels()[0]
        return float(values[0]), float(values[-1])

    def has_atoms(self) -> bool:
        return True

    def scores_alike(self, z: Array) -> tuple[Array, Array]:
        from scipy import special

        below = np.append(0, np.cumsum(self.levels()[1])).clip(0, 1)
        edges = xp.asarray(special.ndtri(below).clip(-_FARTHEST_SCORE, _FARTHEST_SCORE), z.dtype)
        level = _count_to(edges[1:-1], z)
        return edges[level], edges[level + 1]

    def inside(self, x: Array) -> Array:
        return x

    def moments(self) -> tuple[float, float]:
        values, probabilities = self.levels()
        mean = np.average(values, weights=probabilities)
        return float(mean), math.sqrt(np.average((values - mean) ** 2, weights=probabilities))

    def quantile(self, u: Array) -> Array:
        values, probabilities = self.levels()
        edges = xp.asarray(np.cumsum(probabilities), u.dtype)
        return xp.asarray(values, u.dtype)[xp.minimum(_count_to(edges, u), len(values) - 1)]

    def cdf(self, x: Array) -> Array:
        values, probabilities = self.levels()
        reached = _count_to(xp.asarray(values - self.slack(), x.dtype), x, "right")
        return xp.asarray(np.append(0, np.cumsum(probabilities)), x.dtype)[reached]

    def pdf(self, x: Array) -> Array:
        values, probabilities = self.levels()
        starts, ends = (xp.asarray(values + s * self.slack(), x.dtype) for s in (-1, 1))
        level = xp.maximum(_count_to(starts, x, "right") - 1, 0)
        return xp.where(x <= ends[level], xp.asarray(probabilities, x.dtype)[level], 0)

    def stein(self, x: Array) -> Array:
        return xp.zeros_like(x)  # no small step is possible, as for a fixed input


def _count_to(edges: Array, x: Array, side: str = "left") -> Array:
    """The number of `edges` below each of `x`. With few, comparing all compiles to no loop."""
    method = "compare_all" if len(edges) <= 64 else "scan"
    return xp.searchsorted(edges, x, side=side, method=method)


class Integer(Marginal):
    """Each whole number from `low` to `high`, both included, with the same probability.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> inputs = js.Inputs({"floors": js.Integer(1, 4)})
        >>> sorted(set(inputs.sample(jax.random.key(0), 200)[:, 0].tolist()))
        [1.0, 2.0, 3.0, 4.0]
    """

    low: int = eqx.field(static=True, converter=_frozen)
    high: int = eqx.field(static=True, converter=_frozen)


class IntegerLaw(DiscreteLaw, Integer):
    def text(self) -> str:
        return f"Integer(low={self.low}, high={self.high})"

    def fault(self) -> str | None:
        for name, end in (("low", self.low), ("high", self.high)):
            if not isinstance(end, numbers.Real) or not float(end).is_integer():
                return f"{name} must be a whole number, not {end!r}"
            if abs(float(end)) >= 2**31:
                return f"{name} ({end}) does not fit in 32 bits"
        if self.low > self.high:
            return f"low ({self.low}) is above high ({self.high})"
        if self.count() > MOST_LEVELS:
            return f"it has over {MOST_LEVELS:,} values: give a range, and round in the model"
        return None

    def count(self) -> int:
        return int(self.high - self.low) + 1

    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        count = self.count()
        return self.low + np.arange(count, dtype=float), np.full(count, 1 / count)

    def label_at(self, x: float) -> int:
        return round(float(x))


class Listed(Marginal):
    """Numbers in rising order, each with a probability: a SciPy law, or a column of data."""

    values: tuple[float, ...] = eqx.field(static=True, converter=_frozen)
    probabilities: tuple[float, ...] = eqx.field(static=True, converter=_frozen)


class ListedLaw(DiscreteLaw, Listed):
    def text(self) -> str:
        low, high = self.support()
        return f"Discrete distribution of {self.count()} values on [{low:.6g}, {high:.6g}]"

    def fault(self) -> str | None:
        if not np.all(np.isfinite(self.values)) or np.any(np.diff(self.values) <= 0):
            return "its values must be finite, and rise"
        return _probabilities_fault(self.values, self.probabilities)

    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.values, float), np.divide(self.probabilities, sum(self.probabilities))


class Categorical(Marginal):
    """One of several values that have no order, such as materials, methods or a flag.

    A black box gets the value itself. A JAX model gets a number or a boolean as it is, and any
    other value as its position in `values`.

    Args:
        values: The categories, as a list; or a dict from each to its probability.
        probabilities: One for each value, in their order or labelled with them. They sum to 1.
            By default they are equal.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> inputs = js.Inputs({"wood": js.Categorical({"oak": 0.25, "fir": 0.75})})
        >>> runs = js.plan(inputs, key=jax.random.key(0), runs=32).to_pandas()
        >>> runs["wood"].value_counts().to_dict()
        {'fir': 24, 'oak': 8}
    """

    values: tuple[Hashable, ...] = eqx.field(static=True)
    probabilities: tuple[float, ...] | None = eqx.field(static=True)
    # Kept beside the values because `(0, 1) == (False, True)`, and `jit` goes by equality.
    _coding: str = eqx.field(static=True, repr=False)

    def __init__(
        self, values: Iterable[Hashable], probabilities: Iterable[float] | None = None
    ) -> None:
        if isinstance(values, Mapping) and probabilities is None:
            values, probabilities = list(values), list(values.values())
        self.values = _frozen(values)
        self.probabilities = _frozen(_in_order_of(values, probabilities))
        self._coding = _coding_of(self.values)


class CategoricalLaw(DiscreteLaw, Categorical):
    @property
    def coding(self) -> str:
        """What a flat point holds: the value's "position", or a "boolean", "whole" or "real"."""
        return self._coding

    def text(self) -> str:
        if self.probabilities is None:
            return f"Categorical({list(self.values)})"
        shares = ", ".join(f"{float(p):.3g}" for p in self.probabilities)
        return f"Categorical({list(self.values)}, probabilities=[{shares}])"

    def fault(self) -> str | None:
        if not isinstance(self.values, tuple) or not self.values:
            return f"the categories must be a list of one or more values, not {self.values!r}"
        for value in self.values:
            if not isinstance(value, Hashable):
                return f"the category {value!r} is mutable: give it a name, and list the names"
            if isinstance(value, float) and not math.isfinite(value):
                return f"a category cannot be {value}"
        value, count = collections.Counter(self.values).most_common(1)[0]
        if count > 1:
            return f"the category {value!r} appears {count} times"
        if self.probabilities is None:
            return None
        return _probabilities_fault(self.values, self.probabilities)

    def order(self) -> np.ndarray:
        """The places in `values` of the levels, which rise."""
        if self._coding == "position":
            return np.arange(len(self.values))
        return np.argsort(np.array(self.values, float))

    def labels(self) -> tuple[Hashable, ...]:
        return tuple(self.values[k] for k in self.order())

    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        order = self.order()
        weights = np.array(self.probabilities or [1] * len(order), float)[order]
        codes = order if self._coding == "position" else self.labels()
        return np.array(codes, float), weights / weights.sum()

    def value_type(self) -> type:
        if self._coding == "boolean":
            return bool
        return float if self._coding == "real" else super().value_type()


def _in_order_of(values: Iterable[Hashable], probabilities: PyTree) -> PyTree:
    """Probabilities that are labelled with the categories, as a list; any others as they are."""
    if is_series(probabilities):
        rows = values.index if is_series(values) else range(len(probabilities))
        if list(probabilities.index) == list(rows):  # these label a table's rows
            return probabilities
    if probabilities is None or not isinstance(values := _frozen(values), tuple):
        return probabilities
    names = list(map(str, values))
    if entries := labelled(probabilities, names):
        return match_names("probabilities", entries, names, or_position=True)
    return probabilities


def _coding_of(values: tuple[Hashable, ...]) -> str:
    if not isinstance(values, tuple):
        return "position"
    flags = [isinstance(value, bool) for value in values]
    if all(flags):
        return "boolean"
    if any(flags) or not all(isinstance(value, numbers.Real) for value in values):
        return "position"
    return "whole" if all(isinstance(value, int) for value in values) else "real"


def _probabilities_fault(
    values: tuple[Hashable, ...], probabilities: tuple[float, ...]
) -> str | None:
    if not isinstance(probabilities, tuple) or len(probabilities) != len(values):
        return f"its {len(values)} values need as many probabilities, not {probabilities!r}"
    for value, p in zip(values, probabilities, strict=True):
        if not isinstance(p, numbers.Real) or not float(p) > 0:
            return f"the probability of {value!r} must be above 0, not {p!r}"
    if abs(sum(probabilities) - 1) > _SUM_TOLERANCE:
        return f"the probabilities sum to {sum(probabilities):.7g}, not to 1"
    return None
