"""Lines through the point, and the model's values on them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxsurr._derivatives.at_point.arrays import namespace
from jaxsurr._derivatives.at_point.directions import Directions, of_block
from jaxsurr._derivatives.point import Unravel
from jaxsurr._derivatives.records import pytree, static
from jaxsurr._evaluation.evaluator import Model, evaluator


@pytree
class StencilLines:
    """The points `x + node * step * direction`, for every row of every block.

    Only the inputs in `subset` move, or all if it is `None`. `step` and `inward` have a row for
    each block or one for all. The second row of `nodes`, if any, is for lines next to a bound,
    where `inward` is 1 or -1 for the inputs that may only rise or fall.
    """

    x: Float[Array, " inputs"]
    directions: Directions
    nodes: Float[Any, "sides n"]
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

    def points(self, index: Any) -> Float[Array, "n inputs"]:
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


def _at(model: Model, x: Array, count: int, keys: Any, options: dict[str, Any]) -> Array:
    return evaluator(model).at_points(jnp.broadcast_to(x, (count, x.size)), keys=keys, **options)


def _on(
    model: Model, lines: StencilLines, first: Any, count: int, keys: Any, options: dict
) -> Array:
    if keys is not None and keys.ndim == 0:
        keys = jnp.broadcast_to(keys, (count,))
    return _on_rows(model, lines, first + jnp.arange(count), keys, options)


def _on_rows(model: Model, lines: StencilLines, rows: Array, keys: Any, options: dict) -> Array:
    return evaluator(model).at_groups(lambda i: _points(lines, i), rows, keys=keys, **options)


class LineRunner:
    """Runs one model with the same options. Values are NumPy's arrays if `x` is one."""

    def __init__(
        self, model: Model, args: tuple[Any, ...], unravel: Unravel, drop: bool, mesh: Mesh | None
    ) -> None:
        self._model, self._mesh = model, mesh
        self._options: dict[str, Any] = {"args": args, "unravel": unravel, "drop": drop}

    def _run(self, x: Array, batch: Callable[..., Array], *args: Any) -> Any:
        if namespace(x) is np:
            return np.asarray(evaluator(self._model).run(batch, *args))
        return batch(self._model, *args)

    def at(self, x: Array, count: int, keys: Any) -> Float[Array, "count *output"]:
        """Values at `x` itself."""
        return self._run(x, _at, x, count, keys, self._options)

    def on(
        self, lines: StencilLines, first: Any, count: int, keys: Any
    ) -> Float[Array, "rows n *output"]:
        """Values on successive rows, with one key for each or one for all."""
        return self._run(lines.x, _on, lines, first, count, keys, self._options_for(count))

    def on_rows(self, lines: StencilLines, rows: np.ndarray) -> "LineValues":
        """Chosen rows, and their values. The model takes no key."""
        values = self._run(lines.x, _on_rows, lines, rows, None, self._options_for(len(rows)))
        return LineValues(lines, values, rows)

    def _options_for(self, rows: int) -> dict[str, Any]:
        mesh = self._mesh if self._mesh is not None and rows >= self._mesh.size else None
        return {**self._options, "mesh": mesh}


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

    def point(self, run: Any) -> Float[Array, " inputs"]:
        """The point of one entry of `flat_values`."""
        row, node = divmod(run, self.values.shape[1])
        if self.rows is not None:
            row = self.rows[row]
        return _points(self.lines, jnp.asarray(row))[node]

    def first_line(self) -> Float[Array, "n d"]:
        """How far each input that moves is from `x`, at each node of the first line."""
        x, subset = self.lines.x, self.lines.subset
        moves = namespace(x).asarray(_points(self.lines, np.zeros((), int))) - x[None]
        return moves if subset is None else moves[:, np.array(subset)]

    def table(self) -> tuple[Float[Array, "runs inputs"], Float[Array, "runs *output"]]:
        """The points and their values, one row a run."""
        rows = jnp.arange(self.lines.count) if self.rows is None else self.rows
        points = jax.vmap(lambda i: _points(self.lines, i))(rows)
        return points.reshape(-1, points.shape[-1]), self.flat_values
