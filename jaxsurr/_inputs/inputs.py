"""The named set of independent inputs."""

import collections
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxsurr._core.checks import check_key, is_traced, is_whole
from jaxsurr._core.module import Jittable
from jaxsurr._inputs.marginals import Fixed, Marginal
from jaxsurr._inputs.parse import default_names, parse_marginal, parse_salib
from jaxsurr._inputs.tabulated import Tabulated


def _stack(*parameters: Any) -> Any:
    # Concrete parameters stay NumPy float64, so that they keep their digits whatever JAX's setting.
    if is_traced(parameters):
        return jnp.stack([jnp.asarray(p, float) for p in parameters])
    return np.array(parameters, np.float64)


def _describe(marginal: Marginal) -> str:
    if isinstance(marginal, Tabulated):
        return f"SciPy distribution on [{marginal.low:.6g}, {marginal.high:.6g}]"
    fields = (f"{f.name}={getattr(marginal, f.name):.6g}" for f in dataclasses.fields(marginal))
    return f"{type(marginal).__name__}({', '.join(fields)})"


class Inputs(Jittable):
    """Independent inputs, each with a name and a distribution.

    Args:
        marginals: A mapping from names to distributions, or a sequence of distributions, which
            are then named `x1`, `x2`, ... Each is a pair `(low, high)` for a uniform input, a
            jaxsurr distribution, a continuous SciPy distribution, or a number for a fixed input.
        names: Names for a sequence of distributions.
        groups: A group name, or `None`, for each input.

    Attributes:
        names: The inputs' names, in the order of the model's argument.
        groups: Each input's group, or `None`.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    groups: tuple[str | None, ...] = eqx.field(static=True)
    # Marginals of one kind are stacked, which keeps compile time flat in the number of inputs.
    _families: tuple[Marginal, ...]
    _members: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(
        self,
        marginals: Mapping[str, Any] | Sequence[Any],
        *,
        names: Sequence[str] | None = None,
        groups: Sequence[str | None] | None = None,
    ) -> None:
        if isinstance(marginals, Mapping):
            if "bounds" in marginals and ("names" in marginals or "num_vars" in marginals):
                raise TypeError("This is a SALib problem: use Inputs.from_salib(problem).")
            if names is not None:
                raise TypeError("A mapping already names its inputs: leave out names=.")
            names, marginals = list(marginals), list(marginals.values())
        elif isinstance(marginals, str) or not hasattr(marginals, "__len__"):
            raise TypeError(f"Inputs takes a dict or a list of distributions, not {marginals!r}.")
        d = len(marginals)
        self.names = tuple(map(str, default_names(d) if names is None else names))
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
        given = list(marginals)
        members = collections.defaultdict(list)
        for j, item in enumerate(given):
            if id(item) not in parsed:
                parsed[id(item)] = parse_marginal(self.names[j], item)
            members[type(parsed[id(item)])].append(j)
        self._members = tuple(map(tuple, members.values()))
        self._families = tuple(
            jax.tree.map(_stack, *(parsed[id(given[j])] for j in family))
            for family in self._members
        )

    @classmethod
    def from_salib(cls, problem: Mapping[str, Any]) -> "Inputs":
        """The inputs of a SALib problem, with its `dists` and `groups` if it has them."""
        names, marginals, groups = parse_salib(problem)
        return cls(marginals, names=names, groups=groups)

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
        """Draw `n` independent points."""
        if not is_whole(n) or n < 0:
            raise ValueError(f"n must be a whole number of points, not {n!r}.")
        return _sample(self, check_key(key), int(n))

    def quantile(self, u: ArrayLike) -> Float[Array, "*batch d"]:
        """Map points of the unit cube to the inputs, coordinate by coordinate."""
        return self._apply(lambda law, u: _inside(law, law._quantile(u)), u)

    def cdf(self, x: ArrayLike) -> Float[Array, "*batch d"]:
        """Each coordinate's distribution function; 0.5 for a fixed input."""
        return self._apply(lambda law, x: _clamp(law._cdf(_clamp(x, *law._support())), 0, 1), x)

    def pdf(self, x: ArrayLike) -> Float[Array, "*batch d"]:
        """Each coordinate's density; 1 at the value of a fixed input."""

        def density(law: Marginal, x: Array) -> Array:
            inside = _clamp(x, *law._support())
            return jnp.where(inside == x, law._pdf(inside), 0)

        return self._apply(density, x)

    def __repr__(self) -> str:
        if is_traced(self) or not all(map(eqx.is_array, jax.tree.leaves(self))):
            return f"Inputs({', '.join(self.names)})"
        rows = zip(self.names, self.marginals, strict=True)
        return "Inputs(\n" + "".join(f"  {n!r}: {_describe(m)},\n" for n, m in rows) + ")"

    def _stein(self, x: Array) -> Array:
        return self._apply(lambda law, x: jnp.maximum(law._stein(x), 0), x)

    def _local_scale(self, x: Array) -> Array:
        return self._apply(lambda law, x: law._local_scale(x), x)

    def _apply(self, method: Callable[[Marginal, Array], Array], values: ArrayLike) -> Array:
        """Give each column of `values` to `method`, with its marginal."""
        values = jnp.asarray(values, float)
        if values.shape[-1:] != (self.dim,):
            raise ValueError(f"Expected a last axis of {self.dim} inputs, got {values.shape}.")
        families = jax.tree.map(lambda p: jnp.asarray(p, float), self._families)
        each = jax.vmap(method, in_axes=(0, -1), out_axes=-1)
        if len(families) == 1:
            return each(families[0], values)
        pairs = zip(families, self._members, strict=True)
        parts = [each(family, values[..., np.array(members)]) for family, members in pairs]
        return jnp.concatenate(parts, axis=-1)[..., np.argsort(np.concatenate(self._members))]

    def _each(self, get: Callable[[Marginal], Any]) -> Float[Array, " d"]:
        return self._apply(lambda law, _: jnp.asarray(get(law), float), np.zeros(self.dim))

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
        return tuple(sorted(j for law, js in pairs if not isinstance(law, Fixed) for j in js))

    def _varying(self) -> "Inputs":
        """The inputs that vary, as a set of their own."""
        free = self._free
        if not free:
            raise ValueError("Every input is fixed: give at least one a range or a distribution.")
        if len(free) == self.dim:
            return self
        # The stacked families carry over whole, so this adds no work to a trace.
        kept = [k for k, law in enumerate(self._families) if not isinstance(law, Fixed)]
        place = {j: k for k, j in enumerate(free)}
        varying = object.__new__(Inputs)
        vars(varying).update(
            names=tuple(self.names[j] for j in free),
            groups=tuple(self.groups[j] for j in free),
            _families=tuple(self._families[k] for k in kept),
            _members=tuple(tuple(place[j] for j in self._members[k]) for k in kept),
        )
        return varying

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
        return jnp.where(varies, wide, jnp.broadcast_to(jnp.asarray(fill, wide.dtype), wide.shape))


def _clamp(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """Clip, but keep the whole derivative at a point on the edge, where `jnp.clip` halves it."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def _inside(law: Marginal, x: Array) -> Array:
    """Undo rounding that put a point on or past the edge of the support."""
    if isinstance(law, Fixed):
        return x
    low, high = (jax.lax.stop_gradient(jnp.asarray(end, x.dtype)) for end in law._support())
    nudge = jnp.finfo(x.dtype).eps
    return _clamp(x, low * (1 + nudge * jnp.sign(low)), high * (1 - nudge * jnp.sign(high)))


@eqx.filter_jit
def _sample(inputs: Inputs, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
    u = jax.random.uniform(key, (n, inputs.dim))
    return inputs.quantile(jnp.maximum(u, jnp.finfo(u.dtype).eps / 2))


def as_inputs(inputs: Any) -> Inputs:
    """Accept what `Inputs` accepts in place of one."""
    return inputs if isinstance(inputs, Inputs) else Inputs(inputs)
