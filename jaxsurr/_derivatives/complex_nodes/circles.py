"""Derivatives of order 2 and up, from nodes on a circle in the complex plane.

With `L` nodes `b` evenly spaced on the unit circle, the weights `b**-k / L` of equation (2) cancel
every power but `k, k + L, ...`. This is Cauchy's integral by the trapezoid rule (Lyness and Moler,
1967). A real model has conjugate values at conjugate nodes, so only the upper half is run. The
other Fourier coefficients of the same runs show how fast the series falls, which sets the radius
and the error; Fornberg (1981) searches for a radius in the same way.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._core.checks import check_runs, is_traced
from jaxsurr._core.subsets import subsets_of_size
from jaxsurr._derivatives.arguments import Call, Problem
from jaxsurr._derivatives.at_point.budget import allocate, check_size
from jaxsurr._derivatives.at_point.directions import DirectionBlock, Directions, along_axes
from jaxsurr._derivatives.at_point.errors import ROUNDING_NOISE
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.probes import safe_rms
from jaxsurr._derivatives.at_point.steps import (
    BOUND_MARGIN,
    ROUND_UP,
    STEP_BITS,
    Neighbourhood,
    leading_bits,
)
from jaxsurr._derivatives.batches import LineValues
from jaxsurr._derivatives.complex_nodes.runs import ComplexRuns
from jaxsurr._derivatives.estimator import inclusion_exclusion, stencil_sum
from jaxsurr._designs import walsh

# Nodes are counted on the upper half. A change to a count or a radius moves the points of a call.
_PROBE_NODES = 4  # which show eight Taylor terms
_DEFAULT_NODES = 8  # the radius is then a sixth of the scale in float64; more gain little
_MOST_NODES = 16
_MOST_PROBED_LINES = 4
_PROBE_RADIUS = 0.25  # of the scale: the eighth term then shows even in float32
_WIDEST = 2.5  # times the scale that was expected: the most that one probe may find
_FASTEST = 0.5  # radius over scale, past which terms fall too slowly to extrapolate
# On the best radius. Too wide a circle costs as the power `L` of the excess, and too narrow a
# one only as the order, and the probes see few of the lines.
_CAUTION = 0.6
_SIGNIFICANT = 3  # times the noise in a term, above which it shows
# A series that converges falls by more than this over its last few terms.
_LEAST_FALL = 0.4
_CLEAR = 30  # times the noise, before terms that do not fall count as a singularity
_BACKING_OFF = 4  # the radius over the scale that is assumed if it held a singularity
_FASTEST_RISE = 2  # of the last terms: a series with gaps must not inflate the error


class CirclePlan(NamedTuple):
    """The runs of one estimate: `f(x)`, the probes that fit, and `nodes` on each row of `block`."""

    block: DirectionBlock
    nodes: int
    probes_noise: bool
    probes_axes: bool
    probed_lines: int


def _smallest_block(problem: Problem) -> DirectionBlock:
    """Orthogonal signs or coordinates, whichever separate the derivatives in fewer lines."""
    d, order = problem.d, problem.order
    block = DirectionBlock("coordinate", d, depth=order)
    if problem.task == "hessian":
        return block
    try:
        rows = 2 ** walsh.labels(d, order, True)[1]
    except ValueError:
        return block
    if rows >= block.size:
        return block
    return DirectionBlock("orthogonal", d, rows, order=order, mirrored=True)


@functools.lru_cache(maxsize=256)
def plan_circles(problem: Problem) -> CirclePlan:
    """Divide the budget, which is by default that of real nodes."""
    block, each = _smallest_block(problem), _PROBE_NODES
    nodes = max(each, problem.order // 2 + 2)  # so that some terms show beyond the one wanted
    least, most_nodes = 1 + nodes * block.size, _MOST_NODES
    if problem.runs is None:
        plain = dataclasses.replace(problem, has_step=False, has_scale=False, bounded=False)
        runs, most_nodes = max(allocate(plain).runs, least), _DEFAULT_NODES
    else:
        runs = check_runs(problem.runs, least, f"complex nodes at order {problem.order}")
    spare = runs - least
    lines = int(not problem.has_step and spare >= each)
    spare = spare - each * lines
    axes = not (problem.has_step or problem.has_scale) and spare >= each * problem.d
    spare = spare - each * problem.d * axes
    noise = spare >= each
    spare = spare - each * noise
    more = min(spare // block.size, max(most_nodes - nodes, 0))
    spare = spare - more * block.size
    if lines:
        more_lines = min(spare // each, _MOST_PROBED_LINES - 1, max(block.dense, 2) - 1)
        lines, spare = lines + more_lines, spare - each * more_lines
    check_size(problem, runs - spare)
    return CirclePlan(block, nodes + more, noise, axes, lines)


def half_circle(count: int) -> Complex[np.ndarray, " count"]:
    """The upper half of `L = 2 * count` nodes, of which none is real."""
    return np.exp(1j * np.pi * (np.arange(count) + 0.5) / count)


def circle_weights(count: int) -> Float[np.ndarray, "terms parts"]:
    """The weights of Taylor terms 1 to `L`, on each node's real and then imaginary change.

    Since `b**L = -1`, term `L` is `f(x)` less the mean over the circle.
    """
    weights = half_circle(count) ** -np.arange(1, 2 * count + 1)[:, None] / count
    return np.stack([weights.real, -weights.imag], axis=-1).reshape(2 * count, -1)


class Series(NamedTuple):
    """The Taylor terms 1 to `L` along some lines, at the radius of their circles."""

    terms: Float[Array, "rows o L"]
    # The standard deviation of the noise in a term.
    noise: Float[Array, "rows o"]

    @property
    def sizes(self) -> Float[Array, "rows o L"]:
        return xp.abs(stop_gradient(self.terms))

    def pooled(self) -> "Series":
        """One series of typical sizes, for lines that all move every input."""
        return Series(safe_rms(self.sizes)[None], safe_rms(self.noise)[None])

    def pair(self, last: int) -> Float[Array, "rows o"]:
        """The larger of two successive terms, since a line may have only odd or even ones."""
        return self.sizes[..., last - 2 : last].max(axis=-1)

    def tail(self) -> Float[Array, "rows o"]:
        """The last terms, as far as they stand out of the noise."""
        tail = self.pair(self.terms.shape[-1])
        return xp.where(tail > _SIGNIFICANT * self.noise, tail, 0)

    def diverges(self) -> Bool[Array, "rows o"]:
        """Whether the last terms fail to fall.

        They also hold the powers -1, -2, ..., which only a singularity inside the circle or a
        model that is not analytic can give.
        """
        tail, before = self.tail(), self.sizes[..., -6:-2].max(axis=-1)
        return (tail > _LEAST_FALL * before) & (tail > _CLEAR * self.noise)

    def bias(self, order: int) -> Float[Array, "rows o"]:
        """Term `L + order`, which the weights cannot tell from term `order`."""
        before = xp.maximum(self.pair(self.terms.shape[-1] - 2), self.noise)
        rate = xp.sqrt(self.tail() / before).clip(max=_FASTEST_RISE)
        return self.tail() * rate**order


class _Circles:
    """Runs circles about `x`, and reads them."""

    def __init__(self, runs: ComplexRuns, plan: CirclePlan) -> None:
        self.runs, self.plan, self.problem = runs, plan, runs.call.problem
        self.axes, (self.least, self.likely, _) = along_axes(plan.block.d), runs.near.scales
        self.centre = runs.run(self.axes, np.array([0j]), self.likely, rows=1)[0, 0]
        runs.depend_on_last_runs()
        self.near = near = runs.near
        # The noise of one run, as far as it has been measured.
        self.noise = xp.zeros(len(self.centre))
        self.tiny_radius = near.eps**0.5 * self.least
        # The outputs that are not analytic even on a tiny circle.
        self.is_hopeless = xp.zeros(len(self.centre), bool)
        # The degree of the first term that spoils the estimate, and its best radius over the scale.
        self.degree = self.problem.order + 2 * plan.nodes
        self.share = min(near.eps ** (1 / self.degree), _FASTEST)

    def dense(self, signs: Array) -> Directions:
        """Lines that move every input. The first goes along `signs`."""
        block = self.plan.block
        if not block.dense:
            block = DirectionBlock("orthogonal", block.d, dense=self.plan.probed_lines or 1)
        return Directions(block, 1, signs[None], xp.zeros(4, np.uint32))

    def fit(self, radius: Array) -> Array:
        """About this radius, within the bounds. Few bits are kept, so that points seldom move."""
        room = BOUND_MARGIN * self.near.room
        return leading_bits(xp.minimum(ROUND_UP * radius, room), STEP_BITS)

    def run(
        self, directions: Directions, count: int, radius: Array, rows: int | None = None
    ) -> Series:
        """The series along all the lines, or along the first few."""
        near, values = self.near, self.runs.run(directions, half_circle(count), radius, rows)
        changes = xp.moveaxis(values - self.centre * np.array([1, 0]), 2, 1)
        terms = stencil_sum(circle_weights(count), changes.reshape(len(values), -1, 2 * count), 2)
        # Rounding: of the output, and of terms in it that are as large as it varies over a scale.
        steps = xp.where(radius > 0, xp.abs(near.x) / radius, 0).clip(1 / self.share)
        steps = steps[:, None] if directions.block.is_axes else steps.mean()
        sizes = stop_gradient(xp.abs(values).max(axis=(1, 3)) + xp.abs(terms[..., 0]) * steps)
        noise = xp.maximum(ROUNDING_NOISE * near.eps * sizes, self.noise)
        return Series(terms, noise / math.sqrt(count) + near.tiny)

    def probe_noise(self) -> None:
        """On a tiny circle, terms 4 to 6 hold nothing but noise."""
        radius, count = self.fit(self.tiny_radius), _PROBE_NODES
        probe = self.run(self.dense(xp.ones_like(radius)), count, radius, 1)
        noise = safe_rms(probe.sizes[0, :, 3:6].T)
        self.noise = xp.where(xp.isfinite(noise), noise, 0) * math.sqrt(count)
        # Terms that cancel can round a real part away, and leave the imaginary part whole.
        steps = xp.where(radius > 0, self.likely / radius, 0).max()
        noise = xp.maximum(probe.noise, noise) + self.near.eps * steps * probe.pair(2)
        self.is_hopeless = Series(probe.terms, noise).diverges()[0]

    def scale_over_radius(self, probe: Series) -> tuple[Array, Bool[Array, " rows"]]:
        """For each line of a probe, the scale that it shows; and whether it held a singularity."""
        tail, last = probe.tail(), probe.terms.shape[-1]
        rate = (tail / xp.maximum(probe.pair(last - 4), probe.noise)) ** 0.25
        # The radius at which the first term left out is as small as the noise.
        best = (probe.noise / tail) ** (1 / self.degree) * rate ** (last / self.degree - 1)
        best = xp.where(tail > 0, xp.minimum(best, _FASTEST / rate), np.inf).min(axis=1)
        is_singular = (probe.diverges() | ~xp.isfinite(probe.sizes).all(axis=-1)).any(axis=1)
        found = xp.minimum(best / self.share, _WIDEST / _PROBE_RADIUS)
        return xp.where(is_singular, 1 / _BACKING_OFF, found), is_singular

    def probe_axes(self) -> tuple[Array, Array]:
        """Each input's scale, and the sign of its slope."""
        scale = self.likely
        while True:
            radius = self.fit(_PROBE_RADIUS * scale)
            probe = self.run(self.axes, _PROBE_NODES, radius)
            factor, is_singular = self.scale_over_radius(probe)
            found = xp.where(radius > 0, radius * factor, scale)
            found = xp.where(is_singular, xp.minimum(found, self.least), found)
            if not self.should_retry(is_singular, radius):
                return found, xp.where(stop_gradient(probe.terms[:, 0, 0]) < 0, -1.0, 1.0)
            scale = xp.where(is_singular, found, scale)

    def should_retry(self, is_singular: Bool[Array, " #d"], radius: Array) -> bool:
        """Whether to try narrower circles, as only a plain call with no budget can."""
        if is_traced(is_singular) or self.problem.runs is not None or self.problem.has_step:
            return False
        is_singular = is_singular & (radius > 0)
        if not is_singular.any() or self.is_hopeless.any() or not xp.isfinite(self.centre).all():
            return False
        # On a still narrower circle, what is not analytic would only sink into the rounding.
        if (is_singular & (radius < self.tiny_radius * _BACKING_OFF**2)).any():
            self.is_hopeless = xp.ones_like(self.is_hopeless)
        return not self.is_hopeless.any()

    def choose_radius(self) -> tuple[Array, Array]:
        """The radius in each input, and the signs of the first line."""
        near, plan, block = self.near, self.plan, self.plan.block
        scale, signs = self.likely, xp.ones_like(self.likely)
        if near.step is not None:
            return xp.minimum(near.step, BOUND_MARGIN * near.room), signs
        if plan.probes_axes:
            scale, signs = self.probe_axes()
        moved = block.d if block.dense else min(block.depth, block.d)
        # Between a sum of separate terms and a function of a sum.
        factor = moved**-0.5
        if plan.probed_lines:
            # Along the signs of the slopes, a function of a sum bends soonest.
            radius = self.fit(_PROBE_RADIUS * scale / math.sqrt(block.d))
            probe = self.run(self.dense(signs), _PROBE_NODES, radius, plan.probed_lines)
            found = self.scale_over_radius(probe)[0].min() * (radius / scale).max()
            factor = xp.minimum(
                found * math.sqrt(block.d / moved), 1 if plan.probes_axes else np.inf
            )
        return self.fit(_CAUTION * self.share * factor * scale), signs


def _partials(
    series: Series, directions: Directions, order: int, with_diagonal: bool
) -> tuple[np.ndarray, Array, Array, Array]:
    """The subsets of one order, their partials and errors in units of the radii, and doubts."""
    block, terms = directions.block, series.terms[..., order - 1]
    subsets = subsets_of_size(block.d, order) if order <= block.d else np.zeros((0, order), int)
    if block.dense:
        value = directions.from_columns(walsh.transform(terms[None, :, None]), subsets)[0, :, 0]
        series = series.pooled()
        error = xp.hypot(series.bias(order), series.noise / math.sqrt(block.dense))
        doubtful = xp.broadcast_to(series.diverges(), value.shape)
        return subsets, value, xp.broadcast_to(error, value.shape), doubtful

    error, doubtful = xp.hypot(series.bias(order), series.noise), series.diverges()
    found = []
    if with_diagonal:
        axes = np.repeat(np.arange(block.d)[:, None], 2, axis=1)
        found.append((axes, 2 * terms[: block.d], 2 * error[: block.d], doubtful[: block.d]))
    if len(subsets):
        over_parts = functools.partial(inclusion_exclusion, d=block.d, size=order, axis=0)
        error = over_parts(error, signed=False) / math.sqrt(order)
        found.append((subsets, over_parts(terms), error, over_parts(doubtful, signed=False) > 0))
    subsets, *rest = zip(*found, strict=True)
    value, error, doubtful = (xp.concatenate(parts) for parts in rest)
    return np.concatenate(subsets), value, error, doubtful


def with_circles(call: Call, near: Neighbourhood) -> tuple[list[LineValues], Estimate]:
    """Choose a radius, run a circle on every line of a block, and reduce their Taylor terms."""
    runs, problem = ComplexRuns(call, near), call.problem
    plan = plan_circles(problem)
    circles = _Circles(runs, plan)
    if plan.probes_noise:
        circles.probe_noise()
    radius, signs = circles.choose_radius()
    directions = circles.dense(signs) if plan.block.dense else Directions(plan.block, 1)
    series = circles.run(directions, plan.nodes, radius)
    while circles.should_retry(series.diverges().any(), radius):
        radius = radius / _BACKING_OFF**2
        series = circles.run(directions, plan.nodes, radius)
    runs.depend_on_last_runs()

    # Noise that takes half the digits may as well be a feature that no circle resolves.
    size = xp.abs(circles.centre[:, 0]) + series.sizes.max(axis=(0, 2))
    is_hopeless = circles.is_hopeless | (circles.noise > runs.near.eps**0.5 * size)
    found, unit, with_diagonal = [], xp.where(radius > 0, radius, 1), problem.task == "hessian"
    for order in problem.orders:
        subsets, value, error, doubtful = _partials(series, directions, order, with_diagonal)
        for column in subsets.T:  # one radius at a time, since their product could underflow
            value, error = value / unit[column, None], error / unit[column, None]
        cannot_move = (radius == 0)[subsets].any(axis=1)[:, None]
        error = xp.where(cannot_move, np.inf, error + runs.near.eps * xp.abs(value))
        doubtful = (doubtful | is_hopeless) & ~cannot_move
        found.append((xp.where(cannot_move, 0, value), error, doubtful))
    value, error, doubtful = (xp.concatenate(parts) for parts in zip(*found, strict=True))
    noise = safe_rms(series.noise) * math.sqrt(plan.nodes)
    is_flat = (series.terms == 0).all() & (radius > 0).any()
    return runs.conclude(value, error, doubtful, radius, noise, is_flat)
