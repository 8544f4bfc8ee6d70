"""Lines through the point, and the model's values on them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxsurr._derivatives.point import Unravel
from jaxsurr._designs.directions import Directions, of_block
from jaxsurr._evaluation.route import Model, evaluate, evaluate_groups


class Lines(eqx.Module):
    """The points `x + node * step * direction`, for every row of every block.

    Only the inputs in `subset` move, or all if it is `None`. `step` and `inward` have a row for
    each block or one for all. The second row of `nodes`, if any, is for lines next to a bound.
    """

    x: Float[Array, " inputs"]
    directions: Directions
    nodes: Float[Array, "sides n"]
    step: Float[Array, "blocks d"]
    inward: Float[Array, "blocks d"] | None
    subset: tuple[int, ...] | None = eqx.field(static=True)

    @property
    def count(self) -> int:
        return self.directions.blocks * self.directions.block.size

    def sides(self) -> Int[Array, " rows"] | np.ndarray:
        """Which nodes the rows of the first block use: one entry for each row, or one for all."""
        if self.inward is None:
            return np.zeros(1, int)
        turned = self.inward[0] != 0
        return (turned if self.directions.block.is_axes else turned.any()[None]).astype(jnp.int32)

    def points(self, index: Array) -> Float[Array, "n inputs"]:
        block = self.directions.block
        number, row = jnp.int32(0), index
        if self.directions.blocks > 1:
            number, row = jax.lax.div(index, block.size), jax.lax.rem(index, block.size)
        inward, nodes = None, self.nodes[0]
        if self.inward is not None:
            inward = of_block(self.inward, number)
            turned = inward[row] != 0 if block.is_axes else (inward != 0).any()
            nodes = jnp.where(turned, self.nodes[1], nodes)
        move = of_block(self.step, number) * self.directions.row(number, row, inward)
        if self.subset is not None:
            move = jnp.zeros_like(self.x).at[np.array(self.subset)].set(move)
        return self.x[None] + nodes[:, None] * move[None]


_points = eqx.filter_jit(Lines.points)


class Runner:
    """Runs one model, with the same options, at the centre and on lines."""

    def __init__(
        self, model: Model, args: tuple[Any, ...], unravel: Unravel, drop: bool, mesh: Mesh | None
    ) -> None:
        self._model, self._mesh = model, mesh
        self._options: dict[str, Any] = {"args": args, "unravel": unravel, "drop": drop}

    def at(self, x: Array, count: int, keys: Any) -> Float[Array, "count *output"]:
        """Values at `x` itself."""
        return evaluate(
            self._model, jnp.broadcast_to(x, (count, x.size)), keys=keys, **self._options
        )

    def on(self, lines: Lines, rows: Array, keys: Any) -> Float[Array, "rows n *output"]:
        """Values on some rows. A row's nodes share its key."""
        # A few rows cost less than the exchange between devices would.
        mesh = self._mesh if self._mesh is not None and len(rows) >= self._mesh.size else None
        return evaluate_groups(
            self._model, lambda i: _points(lines, i), rows, keys=keys, mesh=mesh, **self._options
        )


class Runs(eqx.Module):
    """Finished runs."""

    lines: Lines
    values: Float[Array, "rows n *output"]

    def failures(self) -> Array:
        """A flag for each run."""
        return ~jnp.isfinite(self.values.reshape(*self.values.shape[:2], -1)).all(axis=-1)

    def first_failure(self) -> Float[Array, " inputs"]:
        row, node = jnp.divmod(jnp.argmax(self.failures()), self.values.shape[1])
        return self.lines.points(row)[node]

    def table(self) -> tuple[Float[Array, "runs inputs"], Float[Array, "runs *output"]]:
        """The points and their values, one row a run."""
        points = jax.vmap(lambda i: _points(self.lines, i))(jnp.arange(self.lines.count))
        return points.reshape(-1, points.shape[-1]), self.values.reshape(-1, *self.values.shape[2:])
