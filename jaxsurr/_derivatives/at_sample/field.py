"""Derivatives at many points at once, as screening and the kernel emulator need them.

A layout says which runs surround each point, and turns their values into the cross-partials of
all subsets up to an order. Points lie along the last axis of every array.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsurr._core.subsets import subset_tables
from jaxsurr._derivatives.estimator import (
    direction_sum,
    inclusion_exclusion,
    stencil_sum,
    subset_product,
)
from jaxsurr._derivatives.sparse.recovery import SignRows, draw_rows, recover
from jaxsurr._designs import walsh


class Sites(NamedTuple):
    """The points, and the steps and directions (if the layout has any) taken from each."""

    x: Float[Array, "d n"]
    rank: Int[Array, "d n"]
    step: Float[Array, "d n"]
    directions: Float[Array, "count d n"] | None


class Derivatives(NamedTuple):
    """The value and cross-partials at each point.

    The product of the two `factors` estimates the squared derivatives. With sampled directions
    they are independent estimates, so that their variance does not add to the product.
    """

    y: Float[Array, " n"]
    derivatives: Float[Array, "subsets n"]
    factors: tuple[Float[Array, "subsets n"], Float[Array, "subsets n"]]


def subset_products(values: Float[Array, "d ..."], order: int) -> Float[Array, "subsets ..."]:
    """The product of `values` over each subset up to size `order`."""
    return jnp.concatenate([subset_product(values, t) for t in subset_tables(len(values), order)])


class Layout(eqx.Module):
    """A way to get all cross-partials up to `order` of `d` inputs at a point."""

    d: int
    order: int

    @property
    def subset_count(self) -> int:
        return sum(map(len, subset_tables(self.d, self.order)))

    @property
    @abc.abstractmethod
    def runs(self) -> int:
        """Model runs a point."""

    @abc.abstractmethod
    def points(self, sites: Sites) -> Float[Array, "runs d n"]: ...

    @abc.abstractmethod
    def reduce(self, values: Float[Array, "rows n"], sites: Sites) -> Derivatives: ...


class Autodiff(Layout):
    """One run a point; its rows are the value and then the exact cross-partials."""

    @property
    def runs(self) -> int:
        return 1

    def points(self, sites: Sites) -> Float[Array, "runs d n"]:
        return sites.x[None]

    def reduce(self, values: Float[Array, "rows n"], sites: Sites) -> Derivatives:
        return Derivatives(values[0], values[1:], (values[1:], values[1:]))


class Given(Autodiff):
    """The same at order 1, from a model that returns its gradient with its value."""


class Coordinate(Layout):
    """One-sided differences: the point, then one run a subset with just those inputs stepped.

    There is no sampling error. Steps have random signs, so the leading truncation error averages
    out over the points.
    """

    @property
    def runs(self) -> int:
        return 1 + self.subset_count

    def points(self, sites: Sites) -> Float[Array, "runs d n"]:
        inputs = jnp.arange(self.d, dtype=jnp.int32)[None]
        moved = [jnp.arange(-1, self.d, dtype=jnp.int32)[:, None] == inputs]
        for table in subset_tables(self.d, self.order)[1:]:
            moved.append((jnp.asarray(table)[:, :, None] == inputs[None]).any(1))
        return jnp.where(
            jnp.concatenate(moved)[:, :, None], (sites.x + sites.step)[None], sites.x[None]
        )

    def reduce(self, values: Float[Array, "rows n"], sites: Sites) -> Derivatives:
        rises = values[1:] - values[:1]
        sizes = range(1, self.order + 1)
        differences = [inclusion_exclusion(rises, self.d, size, axis=0) for size in sizes]
        derivatives = jnp.concatenate(differences) / subset_products(sites.step, self.order)
        return Derivatives(values[0], derivatives, (derivatives, derivatives))


class Directional(Layout):
    """The paper's estimator (section 3.3): a stencil along `count` directions from the point.

    `nodes` are the stencil's nodes other than 0, and `weights` has their weights for each order.
    With `centred`, the point itself is run once and subtracted. Directions have unit variance.
    `width` multiplies the step. With `halves`, the two halves of the directions are independent,
    and give the two factors.
    """

    perturbation: str
    width: float
    count: int
    nodes: tuple[float, ...]
    weights: tuple[tuple[float, ...], ...]
    centred: bool
    halves: bool

    @property
    def runs(self) -> int:
        return self.centred + self.count * len(self.nodes)

    def points(self, sites: Sites) -> Float[Array, "runs d n"]:
        assert sites.directions is not None
        moves = sites.directions * sites.step[None]
        nodes = jnp.asarray(self.nodes, moves.dtype)[None, :, None, None]
        around = sites.x[None] + (nodes * moves[:, None]).reshape(-1, *sites.x.shape)
        return jnp.concatenate([sites.x[None], around]) if self.centred else around

    def reduce(self, values: Float[Array, "rows n"], sites: Sites) -> Derivatives:
        assert sites.directions is not None
        if self.centred:
            y, around = values[0], values[1:] - values[:1]
        else:
            y, around = values.mean(0), values
        around = around.reshape(self.count, len(self.nodes), -1)
        by_order = jnp.moveaxis(stencil_sum(np.array(self.weights), around, axis=1), -1, 0)
        counts = [len(table) for table in subset_tables(self.d, self.order)]
        sums = by_order[np.repeat(np.arange(self.order), counts)]
        scaled = sites.directions.swapaxes(0, 1) / sites.step[:, None]
        selectors = subset_products(scaled, self.order)

        def mean(start: int, stop: int) -> Array:
            return direction_sum(sums[:, start:stop], selectors[:, start:stop]) / (stop - start)

        derivatives = mean(0, self.count)
        if not self.halves:
            return Derivatives(y, derivatives, (derivatives, derivatives))
        half = self.count // 2
        return Derivatives(y, derivatives, (mean(0, half), mean(half, self.count)))


class Shrunk(Layout):
    """Sparse gradients: the point, then `count` runs that each step a random half of the inputs.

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
