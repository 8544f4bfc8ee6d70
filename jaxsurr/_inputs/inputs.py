"""The named set of inputs, and their joint law."""

import collections
import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxsurr._core.arrays import xp
from jaxsurr._core.checks import check_key, is_traced, is_whole
from jaxsurr._core.diagnostics import ResultWarning, name_some
from jaxsurr._core.module import Jittable
from jaxsurr._core.primitives import (
    matmul,
    ndtr,
    ndtri,
    set_at,
)
from jaxsurr._inputs import structure
from jaxsurr._inputs.correlation import cholesky_factor, parse_correlation
from jaxsurr._inputs.discrete import ROUNDING, Categorical, Discrete
from jaxsurr._inputs.estimation import estimate
from jaxsurr._inputs.families import clamp, inside_support, on_columns, open_unit, stack_parameters
from jaxsurr._inputs.flatten import flatten
from jaxsurr._inputs.keys import journal_row
from jaxsurr._inputs.marginals import Marginal
from jaxsurr._inputs.parse import parse_marginal, parse_salib
from jaxsurr._inputs.printing import law_text
from jaxsurr._inputs.structure import Branch


class Inputs(Jittable):
    """A model's inputs, each with a name and a distribution, and their correlations.

    Args:
        marginals: A mapping from names to distributions, or a sequence of distributions, which
            are then named `x1`, `x2`, ... Each is a pair `(low, high)` for a uniform input, a
            distribution of jaxsurr or SciPy, a list of words or of booleans for a category, or a
            number for a fixed input. They may be nested in dicts, lists, NamedTuples, dataclasses
            and equinox modules, or have arrays as parameters, which gives names such as `soil.k`
            and `w[0]`.
        names: Names for a sequence of distributions.
        groups: A group name, or `None`, for each input.
        correlation: The correlations of the inputs' normal scores (a Gaussian copula): a dict
            such as `{("a", "b"): 0.7}`, a matrix, or a data frame labelled with names. By default
            the inputs are independent.

    Attributes:
        names: The inputs' names, in the order of the model's argument.
        groups: Each input's group, or `None`.
        correlation: The matrix of correlations, of shape `(d, d)`; `None` for independent inputs.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    groups: tuple[str | None, ...] = eqx.field(static=True)
    correlation: Any
    # Marginals of one kind are stacked, which keeps compile time flat in the number of inputs.
    # A discrete law has no arrays, and is a family with the inputs that have the very same law.
    _families: tuple[Marginal, ...]
    _members: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    # The positions of the inputs with a correlation, and the Cholesky factor of their block.
    _correlated: tuple[int, ...] = eqx.field(static=True)
    _factor: Any
    # How the inputs were written (`None` for plain names), and the traced arrays of its constants.
    _tree: Branch | None = eqx.field(static=True)
    _traced_constants: tuple[Any, ...]
    # What `from_data` warned of, for results to repeat.
    _doubts: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        marginals: Any,
        *,
        names: Sequence[str] | None = None,
        groups: Sequence[str | None] | None = None,
        correlation: Any = None,
    ) -> None:
        flat, self._tree = flatten(marginals, names)
        self.names, self._traced_constants = tuple(flat.names), tuple(flat.traced)
        self._doubts = ()
        d = len(self.names)
        groups = [None] * d if groups is None else groups
        self.groups = tuple(None if group is None else str(group) for group in groups)
        if d == 0:
            raise ValueError("Inputs needs at least one input.")
        if not d == len(self.names) == len(self.groups):
            raise ValueError(f"names and groups need one entry for each of the {d} inputs.")
        name, count = collections.Counter(self.names).most_common(1)[0]
        if count > 1:
            raise ValueError(f"Input {name!r} appears {count} times: names must differ.")

        parsed: dict[int, Marginal] = {}  # a distribution given many times is tabulated once
        members = collections.defaultdict(list)
        laws = []
        for j, item in enumerate(flat.given):
            if id(item) not in parsed:
                parsed[id(item)] = parse_marginal(self.names[j], item)
            laws.append(parsed[id(item)])
            members[jax.tree.structure(laws[j]), type(laws[j])].append(j)
        self._members = tuple(map(tuple, members.values()))
        self._families = tuple(
            jax.tree.map(stack_parameters, *(laws[j] for j in family)) for family in self._members
        )
        self._correlated, self.correlation = parse_correlation(correlation, self.names, laws)
        self._factor = None
        if self._correlated:
            self._factor = cholesky_factor(self.correlation, self._correlated)

    @classmethod
    def from_salib(cls, problem: Mapping[str, Any]) -> "Inputs":
        """The inputs of a SALib problem, with its `dists` and `groups` if it has them."""
        names, marginals, groups = parse_salib(problem)
        return cls(marginals, names=names, groups=groups)

    @classmethod
    def from_data(
        cls,
        data: Any,
        *,
        columns: Sequence[Any] | None = None,
        marginals: Mapping[str, Any] | None = None,
        independent: bool = False,
    ) -> "Inputs":
        """Inputs with the distributions and correlations seen in a table.

        Text and boolean columns become categories, and whole numbers or a few repeated values a
        discrete input. It warns if a Gaussian copula describes the data badly.

        Args:
            data: A data frame, or a dict of columns.
            columns: The columns that are inputs; by default all.
            marginals: Distributions by name, for the columns whose law you know.
            independent: Whether to estimate no correlations.
        """
        laws, correlation, doubts = estimate(data, columns, marginals or {}, independent)
        for doubt in doubts:
            warnings.warn(doubt, ResultWarning, stacklevel=2)
        return cls(laws, correlation=correlation)._replace(_doubts=doubts)

    @property
    def dim(self) -> int:
        """The number of inputs, fixed ones included."""
        return len(self.names)

    @property
    def marginals(self) -> tuple[Marginal, ...]:
        """Each input's distribution."""
        found = {}
        for family, members in zip(self._families, self._members, strict=True):
            leaves, structure = jax.tree.flatten(family)
            for k, j in enumerate(members):
                found[j] = structure.unflatten([leaf[k] for leaf in leaves])
        return tuple(found[j] for j in range(self.dim))

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
        """Draw `n` independent points of the joint law, as rows of numbers."""
        if not is_whole(n) or n < 0:
            raise ValueError(f"n must be a whole number of points, not {n!r}.")
        return _sample(self, check_key(key), int(n))

    def quantile(self, u: ArrayLike) -> Float[Array, "*batch d"]:
        """Map points of the unit cube to the inputs, coordinate by coordinate."""
        self._check_precision()
        return self._apply(lambda law, u: inside_support(law, law._quantile(u)), u)

    def cdf(self, x: ArrayLike) -> Float[Array, "*batch d"]:
        """Each coordinate's distribution function; 0.5 for a fixed input."""

        def below(law: Marginal, x: Array) -> Array:
            if not isinstance(law, Discrete):
                x = clamp(x, *law._support())
            return clamp(law._cdf(x), 0, 1)

        return self._apply(below, x)

    def pdf(self, x: ArrayLike) -> Float[Array, "*batch d"]:
        """Each coordinate's density; the probability of the value, if it is discrete or fixed."""

        def density(law: Marginal, x: Array) -> Array:
            inside = clamp(x, *law._support())
            return xp.where(inside == x, law._pdf(inside), 0)

        return self._apply(density, x)

    def __repr__(self) -> str:
        if is_traced(self) or not all(map(eqx.is_array, jax.tree.leaves(self))):
            return f"Inputs({', '.join(self.names)})"
        rows = zip(self.names, self.marginals, strict=True)
        lines = [f"  {name!r}: {law_text(law)},\n" for name, law in rows]
        lines = lines + [
            f"  correlation of {a!r} and {b!r}: {r:.3g},\n" for a, b, r in self._pairs()
        ]
        return f"Inputs(\n{''.join(lines)})" + "".join(f"\nWarning: {w}" for w in self._doubts)

    def _replace(self, **fields: Any) -> "Inputs":
        """A copy with other values in some fields, unchecked."""
        copy = object.__new__(Inputs)
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        vars(copy).update(own | fields)
        return copy

    def _from_unit(self, u: ArrayLike) -> Float[Array, "*batch d"]:
        """Map independent uniforms to the joint law. Column `j` uses the columns up to `j`."""
        if not self._correlated:
            return self.quantile(u)
        u, columns = xp.asarray(u, float), np.array(self._correlated)
        factor = xp.asarray(self._factor, u.dtype)
        z = matmul(ndtri(open_unit(u[..., columns])), factor.T)
        return self.quantile(set_at(u, np.s_[..., columns], open_unit(ndtr(z))))

    def _from_scores(self, z: ArrayLike) -> Float[Array, "*batch d"]:
        """The points whose normal scores are `z`, coordinate by coordinate: `z` is not mixed."""
        return self.quantile(open_unit(ndtr(xp.asarray(z, float))))

    def _pairs(self) -> list[tuple[str, str, float]]:
        """The names and the correlation of each correlated pair. The matrix must be concrete."""
        if self.correlation is None:
            return []
        upper = np.triu(np.asarray(self.correlation), 1)
        return [(self.names[j], self.names[k], float(upper[j, k])) for j, k in np.argwhere(upper)]

    def _discrete_laws(self) -> dict[int, Discrete]:
        """The discrete laws by position, those of one value too. They are never traced."""
        pairs = zip(self._families, self._members, strict=True)
        return {j: law for law, js in pairs if isinstance(law, Discrete) for j in js}

    @property
    def _discrete(self) -> tuple[int, ...]:
        """The positions of the inputs that vary over finitely many values."""
        return tuple(sorted(j for j, law in self._discrete_laws().items() if not law._is_fixed()))

    @property
    def _unordered(self) -> tuple[int, ...]:
        """The positions of the categories among the discrete inputs."""
        laws = self._discrete_laws()
        return tuple(j for j in self._discrete if isinstance(laws[j], Categorical))

    def _levels(self, j: int) -> tuple[np.ndarray, np.ndarray]:
        """A discrete input's values in flat coding, rising, and their probabilities."""
        return self._discrete_laws()[j]._levels()

    def _labels(self, j: int) -> tuple[Any, ...]:
        """A discrete input's values as the user knows them, in the order of `_levels`."""
        return self._discrete_laws()[j]._labels()

    def _check_precision(self) -> None:
        dtype = jax.dtypes.canonicalize_dtype(float)
        for j, law in self._discrete_laws().items():
            if not law._survives(dtype):
                raise ValueError(
                    f"Input {self.names[j]!r} has values that {dtype} cannot hold: shift them "
                    "towards 0, or set jax.config.update('jax_enable_x64', True)."
                )

    def _require(self, what: str, independent: bool = True, continuous: bool = True) -> None:
        """Refuse, by name, the inputs that `what` cannot take."""
        if independent and self._correlated:
            names = name_some([self.names[j] for j in self._correlated])
            raise ValueError(
                f"{what} needs independent inputs, but {names} are correlated. The main, total "
                "and Shapley effects of sobol take dependent inputs."
            )
        if continuous and self._discrete:
            names = name_some([self.names[j] for j in self._discrete])
            raise ValueError(
                f"{what} needs continuous inputs, and cannot take the discrete {names}. Fix each "
                "at one value, or use sobol with its default method."
            )

    def _outside(self, x: Any) -> tuple[str, ...]:
        """The inputs for which some of the concrete points `x` are not in the support."""
        if is_traced((self, x)):
            return ()
        x = np.asarray(x, float).reshape(-1, self.dim)
        outside = np.zeros(self.dim, bool)
        for family, members in zip(self._families, self._members, strict=True):
            columns = x[:, members]
            if isinstance(family, Discrete):
                beyond = ~family._is_level(columns) & ~np.isnan(columns)
            else:
                low, high = (np.asarray(end, float) for end in family._support())
                slack = ROUNDING * np.abs(np.nan_to_num(columns))
                beyond = (columns < low - slack) | (columns > high + slack)
            outside[list(members)] = beyond.any(axis=0)
        return tuple(self.names[j] for j in np.flatnonzero(outside))

    @property
    def _is_tree(self) -> bool:
        """Whether the inputs were written with nesting, vectors or a class."""
        return structure.is_nested(self._tree)

    def _to_python(self, row: Any) -> Any:
        """One concrete point for a black box: a dict by top-level name, or the user's class.

        Leaves are Python's values, and vectors NumPy's. No JAX operation is used.
        """
        tree = self._tree or structure.plain(self.names)
        return structure.python_point(tree, self._discrete_laws(), row, self._traced_constants)

    def _to_jax(self, row: Array) -> Any:
        """As `_to_python`, with JAX arrays: int32 for integers and positions, bool for flags."""
        tree = self._tree or structure.plain(self.names)
        return structure.jax_point(tree, self._discrete_laws(), row, self._traced_constants)

    def _decode(self, points: Any) -> dict[str, np.ndarray]:
        """Concrete points as a column for each name, with the user's values for categories."""
        points = np.asarray(points)
        columns = {name: points[..., j] for j, name in enumerate(self.names)}
        for j, law in self._discrete_laws().items():
            columns[self.names[j]] = structure.stack_python(law._labels())[
                law._nearest(points[..., j])
            ]
        return columns

    def _description(self) -> list[list[Any]]:
        """Rows `[name, text, *numbers]` that identify the inputs in a journal.

        There is one for each input, then each correlated pair, then each constant field. Traced
        inputs give their names alone.
        """
        if is_traced(self):
            return [[name] for name in self.names]
        rows = [[n, *journal_row(law)] for n, law in zip(self.names, self.marginals, strict=True)]
        rows = rows + [[f"{a} and {b}", "Correlation", r] for a, b, r in self._pairs()]
        if self._tree is not None:
            rows = rows + [
                [n, f"Constant {c.digest()}"] for n, c in structure.constants(self._tree)
            ]
        return rows

    def _stein(self, x: Array) -> Array:
        return self._apply(lambda law, x: xp.maximum(law._stein(x), 0), x)

    def _local_scale(self, x: Array) -> Array:
        return self._apply(lambda law, x: law._local_scale(x), x)

    def _apply(self, method: Callable[[Marginal, Array], Array], values: ArrayLike) -> Array:
        """Give each column of `values` to `method`, with its marginal."""
        values = xp.asarray(values, float)
        if values.shape[-1:] != (self.dim,):
            raise ValueError(f"Expected a last axis of {self.dim} inputs, got {values.shape}.")
        families = jax.tree.map(lambda p: xp.asarray(p, float), self._families)
        each = functools.partial(on_columns, method)
        if len(families) == 1:
            return each(families[0], values)
        pairs = zip(families, self._members, strict=True)
        parts = [each(family, values[..., np.array(members)]) for family, members in pairs]
        return xp.concatenate(parts, axis=-1)[..., np.argsort(np.concatenate(self._members))]

    def _each(self, get: Callable[[Marginal], Any]) -> Float[Array, " d"]:
        return self._apply(lambda law, _: xp.asarray(get(law), float), np.zeros(self.dim))

    @property
    def _low(self) -> Float[Array, " d"]:
        return self._each(lambda law: law._support()[0])

    @property
    def _high(self) -> Float[Array, " d"]:
        return self._each(lambda law: law._support()[1])

    @property
    def _mean(self) -> Float[Array, " d"]:
        return self._each(lambda law: law._moments()[0])

    @property
    def _std(self) -> Float[Array, " d"]:
        return self._each(lambda law: law._moments()[1])

    @property
    def _free(self) -> tuple[int, ...]:
        """The positions of the inputs that vary."""
        pairs = zip(self._families, self._members, strict=True)
        return tuple(sorted(j for law, js in pairs if not law._is_fixed() for j in js))

    def _varying(self) -> "Inputs":
        """The inputs that vary, as a set of their own."""
        free = self._free
        if not free:
            raise ValueError("Every input is fixed: give at least one a range or a distribution.")
        if len(free) == self.dim:
            return self
        # The stacked families carry over whole, so this adds no work to a trace.
        kept = [k for k, law in enumerate(self._families) if not law._is_fixed()]
        place = {j: k for k, j in enumerate(free)}
        correlation = self.correlation
        if correlation is not None:
            correlation = correlation[np.ix_(free, free)]
        return self._replace(
            correlation=correlation,
            _correlated=tuple(place[j] for j in self._correlated),
            _tree=None,
            _traced_constants=(),
            names=tuple(self.names[j] for j in free),
            groups=tuple(self.groups[j] for j in free),
            _families=tuple(self._families[k] for k in kept),
            _members=tuple(tuple(place[j] for j in self._members[k]) for k in kept),
        )

    def _complete(self, x: Float[Array, "*batch free"]) -> Float[Array, "*batch d"]:
        """Insert the values of the fixed inputs."""
        return self._spread(x, self._low) if len(self._free) < self.dim else x

    def _narrow(self, values: Any) -> Any:
        """Keep the varying inputs of a last axis over all inputs."""
        free = self._free
        return values if len(free) == self.dim else values[..., np.array(free)]

    def _spread(self, values: Array, fill: ArrayLike = 0) -> Array:
        """Widen a last axis over the varying inputs to all inputs."""
        free = self._free
        if len(free) == self.dim:
            return values
        wide = values[..., np.minimum(np.searchsorted(free, range(self.dim)), len(free) - 1)]
        varies = np.broadcast_to(np.isin(range(self.dim), free), wide.shape)
        return xp.where(varies, wide, xp.broadcast_to(xp.asarray(fill, wide.dtype), wide.shape))


@eqx.filter_jit
def _sample(inputs: Inputs, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
    u = jax.random.uniform(key, (n, inputs.dim))
    return inputs._from_unit(xp.maximum(u, xp.finfo(u.dtype).eps / 2))


def as_inputs(inputs: Any) -> Inputs:
    """Accept what `Inputs` accepts in place of one."""
    return inputs if isinstance(inputs, Inputs) else Inputs(inputs)
