"""From runs to expansions: one on all the runs, and one without each fold of them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._emulators.spectral import basis
from jaxsurr._emulators.spectral.expansion import Expansion
from jaxsurr._emulators.spectral.search import Points, Shape, fit_expansion
from jaxsurr._inputs.inputs import Inputs

FOLDS = 5
MAX_SLOTS = 6  # inputs in one term; the product part has no such limit
_SEPARATE = 4  # up to this many outputs get an expansion each


class Training(NamedTuple):
    """Fits to standardised outputs, with leading axes `(1 + folds, groups of outputs)`."""

    fits: Expansion
    centre: Float[Array, " outputs"]
    scale: Float[Array, " outputs"]  # 0 for a constant output
    x: Float[Array, "n all"]
    folds: Int[Array, " n"]  # from 1; 0 for a failed run
    residuals: Float[Array, "outputs n"]  # each from the fit that did not see its run


def _sizes(n: int, d: int, blocks: int) -> tuple[int, int]:
    """The highest degree and the most terms, from what the rows support and what they cost."""
    rows = n * blocks
    degree = int(np.clip(rows // (3 * d), 10, 24 if d <= 20 else 12))
    terms = min(
        0.75 * rows + 4, 60 + rows / 5, 500, math.sqrt(3e9 / rows), 2 + (degree + 1) ** min(d, 3)
    )
    return degree, int(terms)


def _assign_folds(u: Float[Array, "d n"], good: Bool[Array, " n"]) -> Int[Array, " n"]:
    """Deal the runs out in a fixed shuffle. Repeats of a point stay together."""
    d, n = u.shape
    random = np.random.RandomState(0)
    dealt = jnp.asarray(1 + random.permutation(n) % FOLDS, jnp.int32)
    code = jnp.sum(u * jnp.asarray(random.uniform(1, 2, (d, 1)), float), axis=0)
    order = jnp.argsort(code)
    first = order[jnp.searchsorted(code[order], code)]
    return jnp.where(good, dealt[first], 0)


def _standardise(
    y: Float[Array, "outputs n"], used: Float[Array, " n"]
) -> tuple[Array, Array, Array]:
    """The centre and scale of each output, and its inverse scale: 0 if it is only rounding."""
    weights = used[None] / jnp.maximum(used.sum(), 1)
    origin = y[:, jnp.argmax(used), None]
    size = jnp.max(jnp.abs(y) * used[None], axis=1, keepdims=True)
    size = jnp.where(size > 0, size, 1)
    shifted = (y - origin) / size * used[None]
    mean = jnp.sum(shifted * weights, axis=1, keepdims=True)
    spread = jnp.sqrt(jnp.sum((shifted - mean) ** 2 * weights, axis=1, keepdims=True))
    varies = spread > 4 * jnp.finfo(y.dtype).eps
    scale = jnp.where(varies, spread * size, 0)
    return (origin + mean * size)[:, 0], scale[:, 0], jnp.where(varies, 1 / scale, 0)[:, 0]


def _prepare(inputs: Inputs, x: Array, degree: int, stretch: Array | None) -> Points:
    nodes, weights = basis.quadrature(inputs)
    n = len(x)

    def tabulate(x: Array) -> tuple[tuple[Array, Array], Array]:
        t = basis.variables(inputs, jnp.concatenate([x, nodes]))
        recurrences = basis.recurrences(t[..., n:], weights, degree)
        return (t[..., :n], basis.polynomials(t[..., :n], recurrences)), recurrences

    if stretch is None:
        values, recurrences = tabulate(x)
        t, polynomials = (a[None] for a in values)
    else:
        values, slopes, recurrences = jax.jvp(tabulate, (x,), (stretch,), has_aux=True)
        t, polynomials = map(jnp.stack, zip(values, slopes, strict=True))
    edge = np.clip(5 / n, 0.02, 0.25)
    ends = basis.standardise(
        inputs, inputs.quantile(np.outer([edge, 1 - edge], np.ones(inputs.dim)))
    )
    return Points(inputs, recurrences, t, polynomials, ends)


def train(
    inputs: Inputs,
    x: Float[Array, "n all"],
    y: Float[Array, "n outputs"],
    gradients: Float[Array, "n outputs all"] | None,
    good: Bool[Array, " n"],
    order: int,
) -> Training:
    """Fit the `good` runs. The whole choice of bases and terms is made again for each fold."""
    (n, outputs), d = y.shape, len(inputs._free)
    x = jnp.where(good[:, None], x, inputs._mean[None])
    y = jnp.where(good[None], y.T, 0)
    # The results are the same for any centre and scale, so these need no derivative.
    centre, scale, inverse = _standardise(jax.lax.stop_gradient(y), good.astype(y.dtype))
    rows, stretch = jnp.where(good[None], y - centre[:, None], 0)[:, None], None
    if gradients is not None:
        # Under this weight the slopes of the classical polynomials are orthogonal too.
        stretch = jax.lax.stop_gradient(jnp.sqrt(inputs._stein(x)))
        stretch = jnp.where(jnp.isfinite(stretch), stretch, 0)
        slopes = jnp.where(good[:, None, None], gradients, 0) * stretch[:, None]
        rows = jnp.concatenate([rows, basis.varying(inputs, slopes).transpose(1, 2, 0)], axis=1)
    groups = outputs if outputs <= _SEPARATE else 1
    rows = (rows * inverse[:, None, None]).reshape(groups, outputs // groups, -1, n)

    degree, terms = _sizes(n, d, rows.shape[2])
    points = _prepare(inputs, x, degree, stretch)
    shape = Shape(terms, min(order, MAX_SLOTS), groups == outputs and 1 < d == order)
    folds = _assign_folds(jax.lax.stop_gradient(points.variables[0, 1]), good)

    def one(job: Int[Array, " 2"]) -> tuple[Expansion, Array]:
        held_out = good & (folds == job[0])
        fit, residuals = fit_expansion(points, rows[job[1]], (good ^ held_out).astype(float), shape)
        return fit, jnp.where(held_out[None], residuals, 0)

    jobs = np.indices((1 + FOLDS, groups), np.int32).reshape(2, -1).T
    found = jax.lax.map(one, jobs)
    fits, residuals = jax.tree.map(lambda a: a.reshape(1 + FOLDS, groups, *a.shape[1:]), found)
    return Training(fits, centre, scale, x, folds, residuals.sum(axis=0).reshape(outputs, n))
