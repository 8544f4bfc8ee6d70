"""Derivatives at many points at once, as screening and the kernel emulator need them.

A layout says which runs surround each point, and turns their values into the cross-partials of
all subsets up to an order. Points lie along the last axis of every array.
"""

import abc
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurr._core.subsets import list_subsets, subset_tables


class Sites(NamedTuple):
    """The points, and the steps and directions (if the layout has any) taken from each."""

    x: Float[Array, "d n"]
    rank: Int[Array, "d n"]
    step: Float[Array, "d n"]
    directions: Float[Array, "count d n"] | None


class Derivatives(NamedTuple):
    """The value and cross-partials at each point, and two factors that estimate their squares."""

    y: Float[Array, " n"]
    derivatives: Float[Array, "subsets n"]
    factors: tuple[Float[Array, "subsets n"], Float[Array, "subsets n"]]


def subset_products(values: Float[Array, "d ..."], order: int) -> Float[Array, "subsets ..."]:
    """The product of `values` over each subset."""
    larger = subset_tables(len(values), order)[1:]
    products = (functools.reduce(jnp.multiply, (values[j] for j in table.T)) for table in larger)
    return jnp.concatenate([values, *products])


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
        differences = [rises[: self.d]]
        for rows, signs in _inclusion_exclusion(self.d, self.order):
            differences.append((rises[rows] * jnp.asarray(signs, rises.dtype)).sum(1))
        derivatives = jnp.concatenate(differences) / subset_products(sites.step, self.order)
        return Derivatives(values[0], derivatives, (derivatives, derivatives))


@functools.lru_cache(maxsize=16)
def _inclusion_exclusion(d: int, order: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each size above 1: the position of every part of every subset, and its sign."""
    position = {subset: k for k, subset in enumerate(list_subsets(d, order))}
    found = []
    for size, table in enumerate(subset_tables(d, order)[1:], start=2):
        parts = list_subsets(size, size)
        rows = [[position[tuple(u[k] for k in part)] for part in parts] for u in table.tolist()]
        signs = [(-1.0) ** (size - len(part)) for part in parts]
        found.append((np.array(rows, np.int32), np.array(signs)[None, :, None]))
    return found


class Directional(Layout):
    """The paper's estimator: a stencil along each of `count` directions from the point.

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
        y = values[0] if self.centred else values.mean(0)
        around = values[1:] - values[:1] if self.centred else values
        around = around.reshape(self.count, len(self.nodes), -1)
        weights = jnp.asarray(self.weights, values.dtype)[:, None, :, None]
        along = (weights * around[None]).sum(2)
        sizes = np.concatenate([[t.shape[1]] * len(t) for t in subset_tables(self.d, self.order)])
        selectors = jax.vmap(lambda v: subset_products(v / sites.step, self.order), out_axes=1)
        terms = along[sizes - 1] * selectors(sites.directions)
        derivatives = terms.mean(1)
        if not self.halves:
            return Derivatives(y, derivatives, (derivatives, derivatives))
        half = self.count // 2
        return Derivatives(y, derivatives, (terms[:, :half].mean(1), terms[:, half:].mean(1)))
