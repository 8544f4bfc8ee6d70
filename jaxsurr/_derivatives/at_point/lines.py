"""Lines through the point, and the model's values on them."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxsurr._backend.arrays import as_jax, xp
from jaxsurr._backend.types import EitherArray
from jaxsurr._derivatives.at_point.directions import Directions, of_block
from jaxsurr._derivatives.records import pytree, static
from jaxsurr._evaluation.evaluator import Evaluator


@pytree
class StencilLines:
    """The points `x + node * step * direction`, for every row of every block.

    Only the inputs in `subset` move, or all if it is `None`. `step` and `inward` have a row for
    each block or one for all. The second row of `nodes`, if any, is for lines next to a bound,
    where `inward` is 1 or -1 for the inputs that may only rise or fall.
    """

    x: Float[Array, " inputs"]
    directions: Directions
    nodes: Float[EitherArray, "sides n"]
    step: Float[Array, "blocks d"]
    inward: Float[Array, "blocks d"] | None
    subset: tuple[int, ...] | None = static()

    @property
    def count(self) -> int:
        return self.directions.blocks * self.directions.block.size

    def sides(self) -> Int[Array, " rows"] | np.ndarray:
        """Which nodes the rows of the first block use: one entry for each row, or one for all."""
        if self.inward is None:
            return np.zeros(1, int)
        turned = self.inward[0] != 0
        if self.directions.block.is_axes:
            return turned.astype(int)
        return turned.any(keepdims=True).astype(int)

    def points(self, index: Array) -> Float[Array, "n inputs"]:
        """The points of one line, whose `index` counts the rows of all blocks."""
        block = self.directions.block
        number, row, size = jnp.int32(0), index, np.array(block.size, index.dtype)
        if self.directions.blocks > 1:
            number, row = jax.lax.div(index, size), jax.lax.rem(index, size)
        inward, nodes = None, self.nodes[0]
        if self.inward is not None:
            inward = of_block(self.inward, number)
            turned = inward[row] != 0 if block.is_axes else (inward != 0).any()
            nodes = jnp.where(turned, self.nodes[1], nodes)
        move = of_block(self.step, number) * self.directions.row(number, row, inward)
        if self.subset is not None:
            move = jnp.zeros_like(self.x).at[np.array(self.subset)].set(move)
        return self.x[None] + nodes[:, None] * move[None]


_points = eqx.filter_jit(StencilLines.points)


@pytree
class Runner:
    """Runs the model of one call. It gives NumPy's arrays or JAX's, as `xp` does."""

    model: Evaluator
    args: tuple[Any, ...]
    unravel: Callable[[Array], PyTree]
    drop: bool = static()
    mesh: Mesh | None = static()

    def at(self, x: Array, count: int, keys: PRNGKeyArray | None) -> Float[Array, "count *output"]:
        """Values at `x` itself."""
        return self._call(Runner._at, x, count, keys)

    def on(
        self, lines: StencilLines, rows: Int[ArrayLike, " rows"], keys: PRNGKeyArray | None = None
    ) -> Float[Array, "rows n *output"]:
        """Values on chosen rows, with one key for each or one for all."""
        return self._call(Runner._on, lines, rows, keys)

    def _call(self, batch: Callable[..., Array], *args: PyTree) -> Array:
        with as_jax():
            values = self.model.call(batch, self, *args)
        return xp.asarray(values)

    def _at(self, x: Array, count: int, keys: PRNGKeyArray | None) -> Array:
        points = jnp.broadcast_to(x, (count, x.size))
        return self.model.at_points(
            points, args=self.args, unravel=self.unravel, keys=keys, drop=self.drop
        )

    def _on(self, lines: StencilLines, rows: Array, keys: PRNGKeyArray | None) -> Array:
        if keys is not None and keys.ndim == 0:
            keys = jnp.broadcast_to(keys, rows.shape)
        mesh = self.mesh
        if mesh is not None and len(rows) < mesh.size:
            mesh = None
        build, args, unravel = functools.partial(_points, lines), self.args, self.unravel
        return self.model.at_groups(
            build, rows, args=args, unravel=unravel, keys=keys, drop=self.drop, mesh=mesh
        )


@pytree
class LineValues:
    """Lines, and the model's values at the nodes of `rows`, or of all rows if that is `None`."""

    lines: StencilLines
    values: Float[Array, "rows n *output"]
    rows: np.ndarray | None = None

    @property
    def runs(self) -> int:
        return self.values.shape[0] * self.values.shape[1]

    @property
    def flat_values(self) -> Float[Array, "runs *output"]:
        return self.values.reshape(-1, *self.values.shape[2:])

    def point(self, run: Array) -> Float[Array, " inputs"]:
        """The point of one entry of `flat_values`."""
        row, node = divmod(run, self.values.shape[1])
        if self.rows is not None:
            row = xp.asarray(self.rows)[row]
        return _points(self.lines, jnp.asarray(row))[node]

    def first_line(self) -> Float[Array, "n d"]:
        """How far each input that moves is from `x`, at each node of the first line."""
        x, subset = self.lines.x, self.lines.subset
        moves = xp.asarray(_points(self.lines, xp.zeros((), int))) - x[None]
        return moves if subset is None else moves[:, np.array(subset)]

    def table(self) -> tuple[Float[Array, "runs inputs"], Float[Array, "runs *output"]]:
        """The points and their values, one row a run."""
        rows = jnp.arange(self.lines.count) if self.rows is None else self.rows
        points = jax.vmap(lambda i: _points(self.lines, i))(rows)
        return points.reshape(-1, points.shape[-1]), self.flat_values
