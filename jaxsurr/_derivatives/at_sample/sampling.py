"""Placing a layout at Sobol' points of the inputs, and running the model there."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from jaxsurr._backend.types import EitherArray, Scalar
from jaxsurr._core.subsets import list_subsets
from jaxsurr._derivatives.at_sample.field import (
    Autodiff,
    Coordinate,
    Directional,
    Given,
    Layout,
    Shrunk,
    Sites,
)
from jaxsurr._derivatives.at_sample.layouts import Steps, choose_steps
from jaxsurr._derivatives.exact import exact_partials
from jaxsurr._designs import perturbations
from jaxsurr._designs.net import latin_net
from jaxsurr._designs.scheme import Scheme
from jaxsurr._designs.sobol import draw_scramble
from jaxsurr._evaluation.chunks import chunk_size, map_columns
from jaxsurr._evaluation.disagreement import disagreement_notes
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.failures import finite_rows
from jaxsurr._evaluation.fused import call, value_and_jacobian
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.outputs import Outputs

_LEAST_ROUNDINGS = 4  # the least step, in roundings of x, so that the point does move
_EDGE_MARGIN = 0.9  # of the distance to an edge, on which models are often singular
_RANGE_SHARE = 0.45  # of the input's range; below a half, one direction always fits
_PILOT_POINTS = 12  # at which the noise and the spread are measured, by three runs each
_PILOT_STEP = 0.03  # short enough that a second difference is mostly noise

# The median size of a second difference of independent normal noise, in standard deviations.
_MEDIAN_BEND = 0.6745 * math.sqrt(6)


def _directions(layout: Directional, key: PRNGKeyArray, n: int) -> Float[Array, "count d n"]:
    """Fresh directions for each of `n` points, scaled to unit variance."""
    kind, half = layout.perturbation, layout.count // 2
    counts = (half, layout.count - half) if layout.halves else (layout.count,)

    def at_one_point(key: PRNGKeyArray) -> Array:
        pairs = zip(jax.random.split(key, len(counts)), counts, strict=True)
        return jnp.concatenate(
            [perturbations.draw(kind, k, c, layout.d, layout.order) for k, c in pairs]
        )

    drawn = jax.vmap(at_one_point, out_axes=-1)(jax.random.split(key, n))
    return drawn / math.sqrt(perturbations.variance(kind, layout.d))


@eqx.filter_jit
def place(
    layouts: Sequence[Layout],
    inputs: JointLaw,
    scramble: UInt32[Array, "6 coordinates"],
    key: PRNGKeyArray | None,
    n: int,
    steps: Steps,
) -> tuple[Sites, ...]:
    """`n` sites for each layout, from its own coordinates of one net, with every run in range.

    `inputs` all vary. `key` draws the directions, and is not needed by layouts that have none.
    """
    d, net, found = inputs.dim, latin_net(scramble, n), []
    low, high = jax.lax.stop_gradient((inputs.low[:, None], inputs.high[:, None]))
    for k, layout in enumerate(layouts):
        u, rank, coin = (part[k * d : (k + 1) * d] for part in net)
        x = inputs.quantile(u.T).T
        at = jax.lax.stop_gradient(x)
        scale = inputs.local_scale(at.T).T if steps.scale is None else steps.scale[:, None]
        size = jnp.maximum(
            steps.factor * scale, _LEAST_ROUNDINGS * jnp.finfo(x.dtype).eps * jnp.abs(at)
        )
        size, directions = jax.lax.stop_gradient(size), None
        if isinstance(layout, Directional):
            assert key is not None
            directions = _directions(layout, jax.random.fold_in(key, k), n)
            size *= layout.width * math.sqrt(perturbations.variance(layout.perturbation, d))
            reach = max(map(abs, layout.nodes)) * jnp.abs(directions).max(0)
            step = jnp.minimum(size, _EDGE_MARGIN * jnp.minimum(at - low, high - at) / reach)
        else:
            size = jnp.minimum(size, _RANGE_SHARE * (high - low))
            up = (at + size < high) & (coin | (at - size <= low))
            step = (at + jnp.where(up, size, -size)) - at  # exactly the step that will be taken
        if isinstance(layout, Shrunk):
            assert key is not None
            directions = layout.draw(key, n)
        found.append(Sites(x, rank, step, directions))
    return tuple(found)


def _with_fixed_inputs(inputs: JointLaw, points: Array) -> Float[Array, "runs d n"]:
    if points.shape[1] == inputs.dim:
        return points
    return inputs.complete(points.swapaxes(1, 2)).swapaxes(1, 2)


def full_points(inputs: JointLaw, layout: Layout, sites: Sites) -> Float[Array, "runs d n"]:
    """The layout's runs, with the fixed inputs put in."""
    return _with_fixed_inputs(inputs, layout.points(sites))


def measure(
    f: Model, inputs: JointLaw, layout: Layout, sites: Sites, drop: bool, mesh: Mesh | None
) -> Float[Array, "*output rows n"]:
    """The values that `layout.reduce` takes."""
    if type(layout) is not Autodiff:
        values = evaluator(f).at_columns(
            lambda part: full_points(inputs, layout, part), sites, drop=drop, mesh=mesh
        )
        if isinstance(layout, Given):  # its one run has the value, and a slope in every input
            return values[..., 0, :][..., np.array([0, *(1 + j for j in inputs.free)]), :]
        return values
    model, larger = evaluator(f).jax_function(), list_subsets(layout.d, layout.order)[layout.d :]

    def function(x: Array) -> Array:
        return call(model, inputs.complete(x))

    def rows(x: Array) -> Array:
        value, jacobian = value_and_jacobian(function, x)
        higher = [exact_partials(function, x, larger)] if larger else []
        return jnp.concatenate([value[..., None], jacobian, *higher], axis=-1)

    chunk = chunk_size(layout.subset_count * (layout.d if larger else 1))
    return map_columns(jax.vmap(rows, -1, -1), sites.x, chunk, mesh)


def count_failures(
    inputs: JointLaw,
    layouts: Sequence[Layout],
    sites: Sequence[Sites],
    values: Sequence[Float[Array, "outputs rows n"]],
) -> tuple[Int[Array, ""], Float[Array, " d"], Bool[Array, " n"]]:
    """The number of failed runs, one of their points, and which sites have none."""
    values, n = jax.lax.stop_gradient(values), values[0].shape[-1]
    # One sum shows that nothing failed, at a tenth of the cost of looking.
    return jax.lax.cond(
        jnp.isfinite(sum(rows.sum() for rows in values)),
        lambda: (jnp.zeros((), jnp.int32), jnp.full(inputs.dim, jnp.nan, float), jnp.ones(n, bool)),
        lambda: _find_failures(inputs, layouts, sites, values),
    )


def _find_failures(
    inputs: JointLaw, layouts: Sequence[Layout], sites: Sequence[Sites], values: Sequence[Array]
) -> tuple[Array, Array, Array]:
    counts, point, works = [], jnp.full(inputs.dim, jnp.nan), jnp.array(True)
    for layout, where, rows in zip(layouts, sites, values, strict=True):
        bad = ~jax.vmap(finite_rows, 1)(rows.swapaxes(0, 2))
        if isinstance(layout, Autodiff):  # its rows all come from one run
            bad = bad.any(0, keepdims=True)
        # Sums and maxima of floats are far quicker than `argmax`, to compile and to run.
        marks = jnp.where(bad, jnp.arange(1, len(bad) + 1, dtype=float)[:, None], 0).max(0)
        column = (
            jnp.where(marks > 0, jnp.arange(len(marks), dtype=float), 0).max().astype(jnp.int32)
        )
        row = marks[column].astype(jnp.int32) - 1
        one = jax.tree.map(lambda a, column=column: a[..., column, None], where)
        point = jnp.where(row >= 0, full_points(inputs, layout, one)[row, :, 0], point)
        counts.append(bad.sum(dtype=float).astype(jnp.int32))
        works &= marks == 0
    return sum(counts[1:], counts[0]), jax.lax.stop_gradient(point), works


def pilot_runs(scheme: Scheme) -> int:
    """The runs that go into sizing the step for noise."""
    return 3 * _PILOT_POINTS if scheme.noise is not None and scheme.step is None else 0


def _noise_ratio(
    f: Model, inputs: JointLaw, scheme: Scheme, key: PRNGKeyArray, drop: bool
) -> Array:
    """The output's noise over its spread, from three runs in a line at each of a few points."""
    varying = inputs.varying()
    scramble, steps = draw_scramble(key, varying.dim), Steps(_PILOT_STEP, None)
    (sites,) = place([Coordinate(varying.dim, 1)], varying, scramble, None, _PILOT_POINTS, steps)

    def line(part: Sites) -> Array:
        points = jnp.stack([part.x, part.x + part.step / 2, part.x + part.step])
        return _with_fixed_inputs(inputs, points)

    y = jax.lax.stop_gradient(evaluator(f).at_columns(line, sites, drop=drop))
    if isinstance(scheme.noise, str):
        bends = jnp.abs(y[..., 0, :] - 2 * y[..., 1, :] + y[..., 2, :])
        noise = jnp.nanmedian(bends, axis=-1) / _MEDIAN_BEND
    else:
        noise = jnp.asarray(scheme.noise, y.dtype)
    ratio = noise / jnp.nanstd(y[..., 0, :], axis=-1)
    return jnp.where(jnp.isfinite(ratio), ratio, 0).max()


def precision(f: Model, d: int) -> float:
    """The relative rounding error of the model's output."""
    return float(
        max(jnp.finfo(evaluator(f).output_type(d).dtype).eps, jnp.finfo(jnp.result_type(float)).eps)
    )


def digits_ratio(digits: int | None) -> float:
    """The noise over the spread of results with so many digits, one of which may be an offset."""
    if digits is None:
        return 0.0
    if not isinstance(digits, int | np.integer) or digits < 1:
        raise ValueError(f"digits must be a number of significant digits, not {digits!r}.")
    return 10.0 ** (1 - int(digits))


def steps_for_model(
    f: Model,
    inputs: JointLaw,
    scheme: Scheme,
    order: int,
    ratio: float,
    key: PRNGKeyArray,
    drop: bool,
) -> Steps:
    """Steps for this model's precision, and for its noise if the scheme speaks of any."""
    noise: Scalar = ratio
    if pilot_runs(scheme):
        noise = jnp.maximum(
            ratio, _noise_ratio(f, inputs, scheme, jax.random.fold_in(key, 1), drop)
        )
    return choose_steps(scheme, inputs, order, precision(f, inputs.dim), noise)


def as_rows(
    inputs: JointLaw, layout: Layout, sites: Sites, values: Array | None = None
) -> tuple[Float[Array, "rows d"], PyTree]:
    """The runs one a row, those of a site together, and their values likewise."""
    points = jnp.moveaxis(full_points(inputs, layout, sites), -1, 0).reshape(-1, inputs.dim)
    if values is None:
        return points, None
    rows = jnp.moveaxis(values[..., : layout.runs, :], (-1, -2), (0, 1))
    return points, rows.reshape(len(points), *values.shape[:-2])


def gradient_notes(
    inputs: JointLaw,
    outputs: Outputs,
    x: Float[EitherArray, "d n"],
    values: Float[EitherArray, "*output rows n"],
) -> tuple[str, ...]:
    """`disagreement_notes` for the concrete sites and values of the layout `Given`."""
    rows = np.moveaxis(np.asarray(values), -1, 0)
    return disagreement_notes(inputs.varying(), outputs, x.T, rows[..., 0], rows[..., 1:])
