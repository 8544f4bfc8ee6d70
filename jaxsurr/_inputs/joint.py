"""The joint law of the inputs."""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.columns import map_columns
from jaxsurr._backend.primitives import matmul, ndtr, ndtri, set_at
from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import check_key, is_traced, is_whole
from jaxsurr._core.diagnostics import name_some
from jaxsurr._core.module import Jittable
from jaxsurr._inputs import structure
from jaxsurr._inputs.correlation import cholesky_factor, parse_correlation
from jaxsurr._inputs.discrete import ROUNDING, Categorical, DiscreteLaw
from jaxsurr._inputs.flatten import flatten
from jaxsurr._inputs.keys import journal_row
from jaxsurr._inputs.marginals import Law, Parameter, clamp
from jaxsurr._inputs.parse import parse_marginal
from jaxsurr._inputs.structure import Branch
from jaxsurr._names.matching import labelled, match_names

Groups = Sequence[str | None] | Mapping[str, str | None] | None
A = TypeVar("A", Array, np.ndarray)


class JointLaw(Jittable):
    """A model's inputs as the package sees them: flat, with their laws and their correlations.

    Users hold an `Inputs`, which takes the same arguments and shows only what is public.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    groups: tuple[str | None, ...] = eqx.field(static=True)
    correlation: EitherArray | None
    # Marginals of one kind are stacked, which keeps compile time flat in the number of inputs.
    # A discrete law has no arrays, and is a family with the inputs that have the very same law.
    families: tuple[Law, ...]
    members: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    # The positions of the inputs with a correlation, and the Cholesky factor of their block.
    correlated: tuple[int, ...] = eqx.field(static=True)
    factor: EitherArray | None
    # The varying inputs that take some values with a probability: discrete ones, and some of data.
    tied: tuple[int, ...] = eqx.field(static=True)
    # How the inputs were written (`None` for plain names), and the traced arrays of its constants.
    tree: Branch | None = eqx.field(static=True)
    traced_constants: tuple[Array, ...]
    # What `from_data` warned of, for results to repeat.
    doubts: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        marginals: PyTree,
        *,
        names: Sequence[str] | None = None,
        groups: Groups = None,
        correlation: object = None,
    ) -> None:
        flat, self.tree = flatten(marginals, names)
        self.names, self.traced_constants = tuple(flat.names), tuple(flat.traced)
        self.doubts = ()
        d = len(self.names)
        groups = {} if groups is None else groups
        if (entries := labelled(groups, self.names)) is not None:
            no_group = dict.fromkeys(self.names)
            groups = match_names(
                "groups", entries, self.names, defaults=no_group, allow_others=False
            )
        self.groups = tuple(None if group is None else str(group) for group in groups)
        if d == 0:
            raise ValueError("Inputs needs at least one input.")
        if len(self.groups) != d:
            raise ValueError(f"names and groups need one entry for each of the {d} inputs.")
        name, count = collections.Counter(self.names).most_common(1)[0]
        if count > 1:
            raise ValueError(f"Input {name!r} appears {count} times: names must differ.")

        parsed: dict[int, Law] = {}  # a distribution given many times is tabulated once
        members = collections.defaultdict(list)
        laws = []
        for j, item in enumerate(flat.given):
            if id(item) not in parsed:
                parsed[id(item)] = parse_marginal(self.names[j], item)
            laws.append(parsed[id(item)])
            members[jax.tree.structure(laws[j]), type(laws[j])].append(j)
        self.members = tuple(map(tuple, members.values()))
        self.families = tuple(
            jax.tree.map(_stack_parameters, *(laws[j] for j in family)) for family in self.members
        )
        self.tied = tuple(j for j in self.free if laws[j].has_atoms())
        self.correlated, self.correlation = parse_correlation(correlation, self.names, laws)
        self.factor = None
        if self.correlation is not None:
            self.factor = cholesky_factor(self.correlation, self.correlated)

    @property
    def dim(self) -> int:
        """The number of inputs, fixed ones included."""
        return len(self.names)

    @property
    def marginals(self) -> tuple[Law, ...]:
        """Each input's distribution."""
        found = {}
        for family, members in zip(self.families, self.members, strict=True):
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
        return self._apply(lambda law, u: law.inside(law.quantile(u)), u)

    def cdf(self, x: ArrayLike) -> Float[Array, "*batch d"]:
        """Each coordinate's distribution function; 0.5 for a fixed input."""

        def below(law: Law, x: Array) -> Array:
            if not isinstance(law, DiscreteLaw):
                x = clamp(x, *law.support())
            return clamp(law.cdf(x), 0, 1)

        return self._apply(below, x)

    def pdf(self, x: ArrayLike) -> Float[Array, "*batch d"]:
        """Each coordinate's density; the probability of the value, if it is discrete or fixed."""

        def density(law: Law, x: Array) -> Array:
            inside = clamp(x, *law.support())
            return xp.where(inside == x, law.pdf(inside), 0)

        return self._apply(density, x)

    def __repr__(self) -> str:
        if is_traced(self) or not all(map(eqx.is_array, jax.tree.leaves(self))):
            return f"Inputs({', '.join(self.names)})"
        rows = zip(self.names, self.marginals, strict=True)
        lines = [f"  {name!r}: {law.text()},\n" for name, law in rows]
        lines = lines + [
            f"  correlation of {a!r} and {b!r}: {r:.3g},\n" for a, b, r in self.pairs()
        ]
        return f"Inputs(\n{''.join(lines)})" + "".join(f"\nWarning: {w}" for w in self.doubts)

    def replace(self, **fields: object) -> "JointLaw":
        """A copy with other values in some fields, unchecked."""
        copy = object.__new__(JointLaw)
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        vars(copy).update(own | fields)
        return copy

    def from_unit(self, u: ArrayLike) -> Float[Array, "*batch d"]:
        """Map independent uniforms to the joint law. Column `j` uses the columns up to `j`."""
        if not self.correlated:
            return self.quantile(u)
        u, columns = xp.asarray(u, float), np.array(self.correlated)
        factor = xp.asarray(self.factor, u.dtype)
        z = matmul(ndtri(_open_unit(u[..., columns])), factor.T)
        return self.quantile(set_at(u, np.s_[..., columns], _open_unit(ndtr(z))))

    def from_scores(self, z: ArrayLike) -> Float[Array, "*batch d"]:
        """The points whose normal scores are `z`, coordinate by coordinate: `z` is not mixed."""
        return self.quantile(_open_unit(ndtr(xp.asarray(z, float))))

    def scores_alike(self, z: Float[Array, "*batch d"]) -> tuple[Array, Array]:
        """The range of normal scores that give the same point as `z`, coordinate by coordinate."""
        low = self._apply(lambda law, z: law.scores_alike(z)[0], z)
        return low, self._apply(lambda law, z: law.scores_alike(z)[1], z)

    def pairs(self) -> list[tuple[str, str, float]]:
        """The names and the correlation of each correlated pair. The matrix must be concrete."""
        if self.correlation is None:
            return []
        upper = np.triu(np.asarray(self.correlation), 1)
        return [(self.names[j], self.names[k], float(upper[j, k])) for j, k in np.argwhere(upper)]

    def discrete_laws(self) -> dict[int, DiscreteLaw]:
        """The discrete laws by position, those of one value too. They are never traced."""
        pairs = zip(self.families, self.members, strict=True)
        return {j: law for law, js in pairs if isinstance(law, DiscreteLaw) for j in js}

    @property
    def discrete(self) -> tuple[int, ...]:
        """The positions of the inputs that vary over finitely many values."""
        return tuple(sorted(j for j, law in self.discrete_laws().items() if not law.is_fixed()))

    @property
    def unordered(self) -> tuple[int, ...]:
        """The positions of the categories among the discrete inputs."""
        laws = self.discrete_laws()
        return tuple(j for j in self.discrete if isinstance(laws[j], Categorical))

    def levels(self, j: int) -> tuple[np.ndarray, np.ndarray]:
        """A discrete input's values in flat coding, rising, and their probabilities."""
        return self.discrete_laws()[j].levels()

    def labels(self, j: int) -> tuple[Hashable, ...]:
        """A discrete input's values as the user knows them, in the order of `levels`."""
        return self.discrete_laws()[j].labels()

    def _check_precision(self) -> None:
        dtype = jax.dtypes.canonicalize_dtype(float)
        for j, law in self.discrete_laws().items():
            if not law.survives(dtype):
                raise ValueError(
                    f"Input {self.names[j]!r} has values that {dtype} cannot hold: shift them "
                    "towards 0, or set jax.config.update('jax_enable_x64', True)."
                )

    def require(self, what: str, independent: bool = True, continuous: bool = True) -> None:
        """Refuse, by name, the inputs that `what` cannot take."""
        if independent and self.correlated:
            names = name_some([self.names[j] for j in self.correlated])
            raise ValueError(
                f"{what} needs independent inputs, but {names} are correlated. The main, total "
                "and Shapley effects of sobol take dependent inputs."
            )
        if continuous and self.discrete:
            names = name_some([self.names[j] for j in self.discrete])
            raise ValueError(
                f"{what} needs continuous inputs, and cannot take the discrete {names}. Fix each "
                "at one value, or use sobol with its default method."
            )

    def outside(self, x: ArrayLike) -> tuple[str, ...]:
        """The inputs for which some of the concrete points `x` are not in the support."""
        if is_traced((self, x)):
            return ()
        x = np.asarray(x, float).reshape(-1, self.dim)
        outside = np.zeros(self.dim, bool)
        for family, members in zip(self.families, self.members, strict=True):
            columns = x[:, members]
            if isinstance(family, DiscreteLaw):
                beyond = ~family.is_level(columns) & ~np.isnan(columns)
            else:
                low, high = (np.asarray(end, float) for end in family.support())
                slack = ROUNDING * np.abs(np.nan_to_num(columns))
                beyond = (columns < low - slack) | (columns > high + slack)
            outside[list(members)] = beyond.any(axis=0)
        return tuple(self.names[j] for j in np.flatnonzero(outside))

    @property
    def is_tree(self) -> bool:
        """Whether the inputs were written with nesting, vectors or a class."""
        if self.tree is None:
            return False
        is_flat = all(isinstance(child, structure.Leaf) for child in self.tree.children)
        return self.tree.form != "dict" or not is_flat

    @property
    def as_written(self) -> Branch:
        """The structure in which the inputs were written. Plain names are a flat dict."""
        return self.tree or structure.plain(self.names)

    def to_columns(self, points: np.ndarray) -> PyTree:
        """As `to_python` for several concrete points, with a column of values at each leaf."""
        columns = list(self.decode(points).values())
        return structure.column_point(self.as_written, columns)

    def to_python(self, row: ArrayLike) -> PyTree:
        """One concrete point for a black box: a dict by top-level name, or the user's class.

        Leaves are Python's values, and vectors NumPy's. No JAX operation is used.
        """
        laws = self.discrete_laws()
        return structure.python_point(self.as_written, laws, row, self.traced_constants)

    def to_jax(self, row: Array) -> PyTree:
        """As `to_python`, with JAX arrays: int32 for integers and positions, bool for flags."""
        laws = self.discrete_laws()
        return structure.jax_point(self.as_written, laws, row, self.traced_constants)

    def decode(self, points: ArrayLike) -> dict[str, np.ndarray]:
        """Concrete points as a column for each name, with the user's values for categories."""
        points = np.asarray(points)
        columns = {name: points[..., j] for j, name in enumerate(self.names)}
        for j, law in self.discrete_laws().items():
            labels = structure.stack_python(law.labels())
            columns[self.names[j]] = labels[law.nearest(points[..., j])]
        return columns

    def description(self) -> list[list[str | float]]:
        """Rows `[name, text, *numbers]` that identify the inputs in a journal.

        There is one for each input, then each correlated pair, then each constant field. Traced
        inputs give their names alone.
        """
        if is_traced(self):
            return [[name] for name in self.names]
        rows = [[n, *journal_row(law)] for n, law in zip(self.names, self.marginals, strict=True)]
        rows = rows + [[f"{a} and {b}", "Correlation", r] for a, b, r in self.pairs()]
        return rows + [[n, f"Constant {c.digest()}"] for n, c in self.as_written.constants()]

    def stein(self, x: Array) -> Array:
        return self._apply(lambda law, x: xp.maximum(law.stein(x), 0), x)

    def local_scale(self, x: Array) -> Array:
        return self._apply(lambda law, x: law.local_scale(x), x)

    def _apply(self, method: Callable[[Law, Array], Array], values: ArrayLike) -> Array:
        """Give each column of `values` to `method`, with its marginal."""
        values = xp.asarray(values, float)
        if values.shape[-1:] != (self.dim,):
            raise ValueError(f"Expected a last axis of {self.dim} inputs, got {values.shape}.")
        families = jax.tree.map(lambda p: xp.asarray(p, float), self.families)
        if len(families) == 1:
            return map_columns(method, families[0], values)
        pairs = zip(families, self.members, strict=True)
        parts = [map_columns(method, law, values[..., np.array(js)]) for law, js in pairs]
        return xp.concatenate(parts, axis=-1)[..., np.argsort(np.concatenate(self.members))]

    def _each(self, get: Callable[[Law], Parameter]) -> Float[Array, " d"]:
        return self._apply(lambda law, _: xp.asarray(get(law), float), np.zeros(self.dim))

    @property
    def low(self) -> Float[Array, " d"]:
        return self._each(lambda law: law.support()[0])

    @property
    def high(self) -> Float[Array, " d"]:
        return self._each(lambda law: law.support()[1])

    @property
    def mean(self) -> Float[Array, " d"]:
        return self._each(lambda law: law.moments()[0])

    @property
    def std(self) -> Float[Array, " d"]:
        return self._each(lambda law: law.moments()[1])

    @property
    def free(self) -> tuple[int, ...]:
        """The positions of the inputs that vary."""
        pairs = zip(self.families, self.members, strict=True)
        return tuple(sorted(j for law, js in pairs if not law.is_fixed() for j in js))

    @property
    def fixed(self) -> tuple[int, ...]:
        """The positions of the other inputs."""
        return tuple(sorted(set(range(self.dim)) - set(self.free)))

    def varying(self) -> "JointLaw":
        """The inputs that vary, as a set of their own."""
        free = self.free
        if not free:
            raise ValueError("Every input is fixed: give at least one a range or a distribution.")
        if len(free) == self.dim:
            return self
        # The stacked families carry over whole, so this adds no work to a trace.
        kept = [k for k, law in enumerate(self.families) if not law.is_fixed()]
        place = {j: k for k, j in enumerate(free)}
        correlation = self.correlation
        if correlation is not None:
            correlation = correlation[np.ix_(free, free)]
        return self.replace(
            correlation=correlation,
            correlated=tuple(place[j] for j in self.correlated),
            tied=tuple(place[j] for j in self.tied),
            tree=None,
            traced_constants=(),
            names=tuple(self.names[j] for j in free),
            groups=tuple(self.groups[j] for j in free),
            families=tuple(self.families[k] for k in kept),
            members=tuple(tuple(place[j] for j in self.members[k]) for k in kept),
        )

    def complete(self, x: Float[Array, "*batch free"]) -> Float[Array, "*batch d"]:
        """Insert the values of the fixed inputs."""
        return self.spread(x, self.low) if len(self.free) < self.dim else x

    def narrow(self, values: A) -> A:
        """Keep the varying inputs of a last axis over all inputs."""
        free = self.free
        return values if len(free) == self.dim else values[..., np.array(free)]

    def spread(self, values: Array, fill: ArrayLike = 0) -> Array:
        """Widen a last axis over the varying inputs to all inputs."""
        free = self.free
        if len(free) == self.dim:
            return values
        wide = values[..., np.minimum(np.searchsorted(free, range(self.dim)), len(free) - 1)]
        varies = np.broadcast_to(np.isin(range(self.dim), free), wide.shape)
        return xp.where(varies, wide, xp.broadcast_to(xp.asarray(fill, wide.dtype), wide.shape))


def _stack_parameters(*parameters: Parameter) -> EitherArray:
    """Concrete ones stay NumPy float64, so that they keep their digits whatever JAX's setting."""
    if is_traced(parameters):
        return xp.stack([xp.asarray(p, float) for p in parameters])
    return np.array(parameters, np.float64)


def _open_unit(u: Array) -> Array:
    """Keep `u` off 0 and 1, where an unbounded quantile is infinite."""
    limits = xp.finfo(u.dtype)
    return clamp(u, limits.tiny, 1 - limits.epsneg)  # pyright: ignore[reportArgumentType]


@eqx.filter_jit
def _sample(inputs: JointLaw, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
    u = jax.random.uniform(key, (n, inputs.dim))
    return inputs.from_unit(xp.maximum(u, xp.finfo(u.dtype).eps / 2))
