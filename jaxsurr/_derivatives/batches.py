"""Running the model along lines whose points are made on demand, and keeping the values.

No matrix of runs by inputs is held. A point is built again if a failed run has to be reported.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Generic, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxsurr._backend.arrays import as_jax, xp
from jaxsurr._backend.precision import in_float64
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_traced
from jaxsurr._derivatives.records import pytree, static
from jaxsurr._evaluation.evaluator import Evaluator
from jaxsurr._evaluation.failures import finite_rows

# A black box is handed at most this many numbers at once: 32 MB, and still dozens of runs.
_NUMBERS_AT_ONCE = 2**22


class Lines(Protocol):
    """A pytree that makes the `n` points of each numbered line around `x`."""

    @property
    def x(self) -> Float[Array, " inputs"]: ...

    def points(self, row: Int[Array, ""], /) -> Float[Array, "n inputs"]: ...


L = TypeVar("L", bound=Lines, covariant=True)


@eqx.filter_jit
def points_of(lines: Lines, row: Int[Array, ""]) -> Float[Array, "n inputs"]:
    """The points of one line."""
    return lines.points(row)


@pytree
class _Centre:
    """Lines whose only point is `x`."""

    x: Float[Array, " inputs"]

    def points(self, row: Array) -> Float[Array, "1 inputs"]:
        return self.x[None]


@pytree
class LineValues(Generic[L]):
    """The model's values at the points of some rows of `lines`."""

    lines: L
    rows: Int[EitherArray, " rows"]
    values: Float[Array, "rows n *output"]

    @property
    def runs(self) -> int:
        return self.values.shape[0] * self.values.shape[1]

    @property
    def flat_values(self) -> Float[Array, "runs *output"]:
        return self.values.reshape(-1, *self.values.shape[2:])


def at_centre(x: Array, values: Float[Array, "count *output"]) -> LineValues:
    """The record of runs at `x` itself."""
    return LineValues(_Centre(x), np.arange(len(values)), values[:, None])


def count_failures(batches: Sequence[LineValues]) -> tuple[Array, Array]:
    """The number of failed runs, and the real part of the point of one of them, or NaN."""
    failed, point = xp.int32(0), xp.full_like(stop_gradient(batches[0].lines.x), np.nan)
    for batch in batches:
        if not is_traced(batch.values) and np.isfinite(batch.values).all():
            continue  # a plain call with no failure then compiles nothing more
        bad = ~finite_rows(batch.flat_values)
        failed = failed + bad.sum(dtype=np.int32)
        row, node = divmod(bad.argmax(), batch.values.shape[1])
        found = points_of(batch.lines, jnp.asarray(xp.asarray(batch.rows)[row]))[node]
        point = xp.where(bad.any(), stop_gradient(found.real), point)
    return failed, point


def tabulate(model: Evaluator, batches: Sequence[LineValues]) -> tuple[np.ndarray, np.ndarray]:
    """The points and their values, one row a run, for the error of a failed call."""

    def points(lines: Lines, rows: EitherArray) -> Array:
        found = jax.vmap(points_of, (None, 0))(lines, jnp.asarray(rows))
        return found.reshape(-1, lines.x.size)

    build = functools.partial(in_float64, points) if model.on_host else points
    return (
        np.concatenate([build(batch.lines, batch.rows) for batch in batches]),
        np.concatenate([batch.flat_values for batch in batches]),
    )


@pytree
class Runner:
    """Runs the model of one call. It gives NumPy's arrays or JAX's, as `xp` does."""

    model: Evaluator
    args: tuple[PyTree, ...]
    unravel: Callable[[Array], PyTree]
    drop: bool = static()
    mesh: Mesh | None = static()

    def at(self, x: Array, keys: PRNGKeyArray | None, count: int = 1) -> Array:
        """The values of `count` runs at `x` itself, with one key for each or one for all."""
        with as_jax():
            values = self.model.call(Runner._at, self, x, keys, count)
        return xp.asarray(values)

    def on(self, lines: L, rows: EitherArray, keys: PRNGKeyArray | None = None) -> LineValues[L]:
        """Run these rows of the lines, with one key for each or one for all."""
        with as_jax():
            values = self.model.call(Runner._on, self, lines, rows, keys)
        return LineValues(lines, rows, xp.asarray(values))

    def in_batches(self, lines: L, count: int, keys: PRNGKeyArray | None) -> LineValues[L]:
        """Run the first `count` rows. A black box gets a few at a time, as each may be long."""
        if keys is not None:
            keys = jnp.broadcast_to(keys, (count,))
        rows, size, parts = np.arange(count), count, []
        if self.model.on_host:
            size = max(1, _NUMBERS_AT_ONCE // lines.x.size)
        for first in range(0, count, size):
            own = None if keys is None else keys[first : first + size]
            parts.append(self.on(lines, rows[first : first + size], own).values)
        return LineValues(lines, rows, jnp.concatenate(parts))

    def _at(self, x: Array, keys: PRNGKeyArray | None, count: int) -> Array:
        if keys is not None:
            keys = jnp.broadcast_to(keys, (count,))
        points = jnp.broadcast_to(x, (count, x.size))
        return self.model.at_points(
            points, args=self.args, unravel=self.unravel, keys=keys, drop=self.drop
        )

    def _on(self, lines: Lines, rows: Array, keys: PRNGKeyArray | None) -> Array:
        if keys is not None:
            keys = jnp.broadcast_to(keys, rows.shape)
        mesh = self.mesh
        if mesh is not None and len(rows) < mesh.size:
            mesh = None
        build = functools.partial(points_of, lines)
        return self.model.at_groups(
            build, rows, args=self.args, unravel=self.unravel, keys=keys, drop=self.drop, mesh=mesh
        )
