"""Sparse gradients at all the points of a screening, recovered together."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsurr._core.checks import check_runs, is_whole
from jaxsurr._derivatives.at_sample.field import Coordinate, Derivatives, Layout, Sites
from jaxsurr._derivatives.sparse.recovery import SignRows, draw_rows, recover
from jaxsurr._designs import walsh

_LEAST_DIRECTIONS = 8


class Shrunk(Layout):
    """The point, then `count` runs that each step a random half of the inputs.

    An input that matters at one point tends to matter at the others, so they learn one law. The
    sites' `directions` hold each input's sign, each input's column, and the rows padded to `d`.
    """

    count: int

    @property
    def runs(self) -> int:
        return 1 + self.count

    def draw(self, key: PRNGKeyArray, n: int) -> Float[Array, "3 d n"]:
        """The `directions` of `n` sites."""
        rows, columns, signs = draw_rows(key, n, self.count, self.d)
        rows = jnp.pad(rows, ((0, 0), (0, self.d - self.count)))
        parts = signs, jnp.broadcast_to(columns[None], signs.shape), rows
        return jnp.stack([part.T.astype(float) for part in parts])

    def _unpack(self, sites: Sites) -> tuple[Array, Array, Array]:
        assert sites.directions is not None
        signs, columns, rows = sites.directions
        return signs, columns.astype(jnp.uint32), rows[: self.count].astype(jnp.uint32)

    def points(self, sites: Sites) -> Float[Array, "runs d n"]:
        signs, columns, rows = self._unpack(sites)
        is_stepped = signs[None] * walsh.entries(rows[:, None], columns[None]) > 0
        around = jnp.where(is_stepped, (sites.x + sites.step)[None], sites.x[None])
        return jnp.concatenate([sites.x[None], around])

    def reduce(self, values: Float[Array, "rows n"], sites: Sites) -> Derivatives:
        """The factors' product is the posterior mean of the square, which shrinking would lower."""
        signs, columns, rows = self._unpack(sites)
        directions = SignRows(rows.T, columns[:, 0], (signs * jnp.sign(sites.step)).T)
        rounding = jnp.finfo(values.dtype).eps / 2 * jnp.nanmean(jnp.abs(values[0]))
        mean, deviation = (
            2 * part.T / jnp.abs(sites.step) for part in recover(directions, values[1:].T, rounding)
        )
        root = jnp.hypot(mean, deviation)
        return Derivatives(values[0], mean, (root, root))


def sparse_layout(d: int, runs: int, points: int, directions: int | None) -> Layout:
    """The layout for a budget that must reach so many points.

    The budget buys directions first, up to a quarter of the inputs, and then further points.
    """
    if directions is not None:
        if not is_whole(directions) or not _LEAST_DIRECTIONS <= directions <= d:
            raise ValueError(
                f"With sparse=True, directions must be a whole number from {_LEAST_DIRECTIONS} to "
                f"the number of inputs that vary, {d}, not {directions!r}."
            )
        return Shrunk(d, 1, int(directions))
    each = (
        check_runs(runs, points * (1 + min(d, _LEAST_DIRECTIONS)), "a sparse screening") // points
    )
    if each > d:  # differences in each input fit, and leave nothing to guess
        return Coordinate(d, 1)
    points = max(points, runs // (1 + max(d // 4, 8 * _LEAST_DIRECTIONS)))
    return Shrunk(d, 1, runs // points - 1)
