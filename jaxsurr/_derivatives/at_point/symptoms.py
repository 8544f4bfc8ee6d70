"""Signs, in the runs already made, that the steps were too long for the model.

An error estimate assumes that the lines resolve the model. These tests do not, and need no further
run, so they also work under `jit`. A failed run is NaN here, and so shows no symptom.

The line of the noise probe has uneven nodes, thousands of times closer to `x` than a design's. So
at this *close range* it resolves peaks and waves that the design steps over.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurr._backend.arrays import constant, xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._backend.types import EitherArray
from jaxsurr._core.subsets import subsets_of_size
from jaxsurr._derivatives.arguments import Problem
from jaxsurr._derivatives.at_point.engine import Probed
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.probes import (
    NOISE_NODES,
    RESIDUAL_WEIGHTS,
    TAYLOR_WEIGHTS,
    apply_weights,
    centred_changes,
    residual_basis,
    safe_rms,
    taylor_radius,
)
from jaxsurr._derivatives.at_point.steps import ONLY_ROUNDING
from jaxsurr._derivatives.batches import LineValues, points_of
from jaxsurr._designs import walsh

# A false alarm costs runs or a warning, so each threshold is far out in its tail.
COVERED = 3  # stated errors, within which the truth is promised
_SIGNIFICANT = 10  # times a noise that has only 5 degrees of freedom: 2 in 10,000
CLEAR = 30  # times the noise, for a test that is made on every line
_MATERIAL = 30  # times eps**0.5 of the change; a smaller mismatch may be rounding
_POOR = 0.01  # a relative mismatch that shorter steps should mend, though it is covered
# The share by which the inner nodes may pass the parabola through the outer ones. A hinge at
# `x` gives 0.35. A smooth model gives up to 3 times the step over the scale, which is doubled.
_SATURATED = 0.1
_SATURATED_PER_STEP = 6
_ABOVE_ROUNDING = 1e3  # times eps of the values: more than cancellation usually costs
EXPLAINED = 1e-3  # of a residual, left by a shape; noise does that once in 1e8 times
# Undeclared noise may be a wave that no run resolves.
_LOUD = 1e-5  # of the values: above the tolerance of a usual solver
_LOUD_PER_STEP = 100  # times the squared relative step: what a minimum's bend may give
_DROWNING = 0.02  # of the lines' mean range: the estimate has under two digits
_NOTICEABLE = 1e-3  # of one axis' range: worth eight runs to tell noise from a wave
_SWAMPING = 0.01  # of the geometric mean of two diagonal entries: a correlation's error
_NOISY_SWAMPING = 1 / 3  # with noise or in float32: three errors then reach that mean
_JUMPED_OVER = 0.1  # relative mismatch from which the axes probe has missed the slope


def _quartic_weights(nodes: np.ndarray) -> np.ndarray:
    """The weights of Taylor terms 1 to 4, fitted to the centre and the nodes by least squares."""
    return np.linalg.pinv(np.append(0, nodes)[:, None] ** np.arange(5))[1:, 1:]


def _shape_residuals() -> Float[np.ndarray, "shapes 4 nodes"]:
    """Residual weights beside a spike at `x`, a kink on each side, and a jump on each side.

    A kink or jump lies anywhere between `x` and the second node, so the first is left free.
    """
    nodes = NOISE_NODES[0]
    t = np.append(0, nodes)
    spike, kinks, jumps = residual_basis(nodes, 3, t == 0), [], []
    for outward in (t, -t):
        first = outward[outward > 0].min()
        free, beyond = outward == first, outward > first
        kinks.append(residual_basis(nodes, 2, free, beyond, beyond * t))
        jumps.append(residual_basis(nodes, 2, free, beyond, t == 0))
    return np.stack([np.pad(w, ((0, 4 - len(w)), (0, 0))) for w in (spike, *kinks, *jumps)])


_QUARTIC_WEIGHTS = np.stack([_quartic_weights(nodes) for nodes in NOISE_NODES])
_SHAPE_RESIDUALS = _shape_residuals()


class CloseRange(NamedTuple):
    """The model along one short line. If a run failed there, `terms` are NaN."""

    # One step of the line, in each input.
    move: Float[Array, " d"]
    # The Taylor terms 1 to 4 at that step, and the standard deviation of the noise in them.
    terms: Float[Array, "4 o"]
    term_noise: Float[Array, "4 o"]
    # The noise of one run, as this line alone shows it.
    residual: Float[Array, " o"]
    # Whether that is in truth a spike or a kink, or a jump; and whether neighbours are equal.
    has_feature: Bool[Array, " o"]
    has_jump: Bool[Array, " o"]
    has_repeats: Bool[Array, " o"]


def read_close_range(probed: Probed, probe: LineValues) -> CloseRange:
    """Read the first line of a noise probe."""
    lines, centre, noise = probe.lines, probed.calibration.centre, probed.calibration.noise
    move = xp.asarray(points_of(lines, xp.zeros((), int)))[-1] - lines.x
    if lines.subset is not None:
        move = move[np.array(lines.subset)]
    changes, failed = centred_changes(probe.values[:1], centre)
    terms, gain = apply_weights(_QUARTIC_WEIGHTS, lines, changes)
    residual = safe_rms(apply_weights(RESIDUAL_WEIGHTS, lines, changes)[0][0])
    rounding = probed.near.eps * (xp.abs(centre) + xp.abs(changes[0]).max(axis=0))

    left = xp.abs((constant(_SHAPE_RESIDUALS)[..., None] * changes[0]).sum(axis=2)).max(axis=1)
    can_tell = (residual > _ABOVE_ROUNDING * rounding) & ~failed[0]
    fits = (left < EXPLAINED * residual) & can_tell & (lines.sides()[0] == 0)
    # A jump is no feature, since one step of a rounded output looks the same.
    has_jump = fits[3:].any(axis=0)
    return CloseRange(
        move=stop_gradient(move) / NOISE_NODES[0, -1].item(),
        terms=xp.where(failed[0], np.nan, terms[0]),
        term_noise=gain[0] * xp.maximum(xp.maximum(noise, residual), rounding),
        residual=residual,
        has_feature=fits[0] | (fits[1:3].any(axis=0) & ~has_jump),
        has_jump=has_jump,
        has_repeats=(changes[0, 1:] == changes[0, :-1]).any(axis=0),
    )


def is_design_futile(probed: Probed, close: CloseRange) -> bool:
    """Whether the noise and axes probes show that the design would step over a feature."""
    if close.has_feature.any():
        return True
    axes, design = probed.probes[1], probed.lines
    lines = axes.lines
    changes, _ = centred_changes(axes.values[: len(close.move)], probed.calibration.centre)
    slopes = apply_weights(TAYLOR_WEIGHTS, lines, changes)[0][:, 0]
    if lines.inward is not None:
        slopes = slopes * np.where(lines.inward[0] < 0, -1, 1)[:, None]
    moves = close.move != 0
    parts = (slopes * (close.move / lines.step[0])[:, None])[moves]
    floor = CLEAR * close.term_noise
    allowed = floor[0] + _JUMPED_OVER * np.abs(parts).sum(axis=0)
    is_missed = np.abs(parts.sum(axis=0) - close.terms[0]) > allowed

    # Which input bends is not known, so the closest nodes of all must lie beyond the bend.
    radius, bends = taylor_radius(xp.abs(close.terms)[None], floor[None])
    inner = design.step.min(axis=0) * np.abs(design.nodes).min()
    closest = (inner / np.abs(close.move))[moves].min(initial=np.inf)
    return bool((is_missed & bends[0] & (radius[0] < closest)).any())


def by_entry(flags: Bool[EitherArray, "d o"], problem: Problem) -> Bool[Array, "entries o"]:
    """For each derivative, whether any of its inputs is flagged."""
    parts = [
        flags[subsets_of_size(problem.d, k)].any(axis=1) for k in problem.orders if k <= problem.d
    ]
    if problem.task == "hessian":
        parts.insert(0, flags)
    return xp.concatenate(parts)


def is_swamped(probed: Probed, estimate: Estimate) -> Bool[Array, ""]:
    """Whether an error off a Hessian's diagonal is large beside that, and beside its errors.

    A sampled one is exempt: a large error off the diagonal is the stated price of its budget.
    """
    block = probed.allocation.block
    if probed.call.problem.task != "hessian" or not block.is_complete or block.d == 1:
        return xp.asarray(False)
    size, error = stop_gradient((xp.abs(estimate.value), estimate.error))
    d, pairs = block.d, subsets_of_size(block.d, 2)
    beside = xp.maximum(xp.sqrt(size[pairs]).prod(axis=1), size[d:])
    on_diagonal = (error[pairs] / size[pairs]).max(axis=1)
    is_exact = probed.calibration.ratio < ONLY_ROUNDING
    least = xp.where(is_exact, _SWAMPING, _NOISY_SWAMPING)
    allowed = xp.maximum(least, CLEAR * on_diagonal)
    return (xp.isfinite(error[d:]) & (error[d:] > allowed * beside)).any()


class Examination:
    """The first block of a design, and the estimate that it gave, ready for each test."""

    def __init__(self, probed: Probed, design: LineValues, estimate: Estimate) -> None:
        self._allocation, self._lines, self._eps = probed.allocation, probed.lines, probed.near.eps
        self._block, self._rule = probed.allocation.block, probed.allocation.rule
        self._value, self._error = stop_gradient((estimate.value, estimate.error))
        values = stop_gradient(probed.stencil_values(design)[0])
        self._values = xp.where(xp.isfinite(values), values, np.nan)
        self._changes = self._values - self._values[:, :1]
        self._noise = estimate.noise.ravel()
        self._axes = slice(self._block.dense, self._block.dense + self._block.d)
        ranges = self._values.max(axis=1) - self._values.min(axis=1)
        self._mean_range = ranges.mean(axis=0)
        self._ranges = ranges[self._axes] if self._block.depth else self._mean_range[None]
        step = self._lines.step[0]
        self._step = xp.where(step > 0, step, np.inf)
        self._relative_step = step * self._block.magnitude / probed.calibration.scale
        self._nothing = xp.zeros(self._noise.shape, bool)

    def _weighted(self, table: Float[np.ndarray, "sides m n"]) -> Float[Array, "rows m o"]:
        """Weighted sums of the changes at each line's innermost `n` nodes."""
        weights = self._lines.by_side(table)
        return (weights[..., None] * self._changes[:, None, : table.shape[-1]]).sum(axis=2)

    def saturated(self) -> Bool[Array, "d o"]:
        """Whether the inner nodes change by more than the parabola through the next ones allows.

        So they do beyond a peak, a wave or a kink. A high power of `x` changes by less.
        """
        block, nodes = self._block, self._rule.nodes
        flags = xp.zeros((block.d, self._noise.size), bool)
        if not self._rule.has_centre or nodes.shape[1] < 5:
            return flags
        powers = nodes[:, 1:5, None] ** np.arange(1, 3)
        parabola = powers[:, :2] @ np.linalg.inv(powers[:, 2:])
        expected = self._weighted(np.pad(parabola, ((0, 0), (0, 0), (3, 0))))
        found = self._changes[:, 1:3]
        sizes = xp.stack([xp.hypot(a[:, 0], a[:, 1]) for a in (found, expected, found - expected)])

        def passes(sizes: Array, relative_step: Array) -> Array:
            inner, outer, miss = sizes
            inner_step = relative_step * np.abs(nodes[:, 1:3]).max().item()
            allowed = _SATURATED + _SATURATED_PER_STEP * inner_step
            return (inner > outer) & (miss > allowed * inner + CLEAR * self._noise)

        if block.depth:
            flags = passes(sizes[:, self._axes], self._relative_step[:, None])
        if block.is_axes:
            return flags
        # One line through several inputs may be flat by chance, so such lines are pooled. If an
        # axis already explains their symptom, the other inputs are not blamed.
        pooled = passes(sizes.mean(axis=1), self._relative_step.max())
        return flags | (pooled & ~flags.any(axis=0))

    def _gradient(self) -> tuple[Float[Array, "d o"], Float[Array, "d o"]] | None:
        """The gradient and its error: as estimated, or else from the innermost nodes."""
        block, lines = self._block, self._lines
        if 1 in self._allocation.problem.orders:
            return self._value[: block.d], self._error[: block.d]
        count = min(self._rule.nodes.shape[1], 5)
        if count < 3 or not (block.depth or block.is_complete):
            return None
        table = np.zeros((len(self._rule.nodes), 2, count))
        for k, n in enumerate((count, count - 2)):
            if n > 1:
                table[:, k, :n] = np.linalg.inv(self._rule.nodes[:, :n, None] ** np.arange(n))[:, 1]
        slopes, rougher = xp.moveaxis(self._weighted(table), 1, 0)
        error = (
            xp.abs(slopes - rougher) + self._noise * np.abs(table[:, 0]).sum(axis=1).max().item()
        )
        if not block.depth:
            columns = walsh.transform(slopes[None, :, None])
            slopes = lines.directions.from_columns(columns, subsets_of_size(block.d, 1))[0, :, 0]
            return slopes / self._step[:, None], error.mean(axis=0) / self._step[:, None]
        slopes = slopes[self._axes]
        if lines.inward is not None:
            slopes = xp.where(lines.inward[0, :, None] < 0, -slopes, slopes)
        return slopes / self._step[:, None], error[self._axes] / self._step[:, None]

    def _predictions(self, move: Array) -> list[tuple[int, Array, Array]]:
        """The Taylor terms over a move that the design implies: each one's order, value, error."""
        found, gradient = [], self._gradient()

        def total(factors: Array, value: Array, error: Array) -> tuple[Array, Array]:
            error = xp.where(factors[:, None] == 0, 0, xp.abs(factors[:, None]) * error)
            return (factors[:, None] * value).sum(axis=0), error.sum(axis=0)

        if gradient is not None:
            found.append((1, *total(move, *gradient)))
        if self._allocation.problem.task == "hessian":
            factors = move**2 / 2
            if len(move) > 1:
                products = move[subsets_of_size(len(move), 2)].prod(axis=1)
                factors = xp.concatenate([factors, products])
            found.append((2, *total(factors, self._value, self._error)))
        return found

    def against(self, close: CloseRange) -> tuple[Bool[Array, " o"], Bool[Array, " o"]]:
        """Whether the runs at close range contradict the estimate, and whether it is poor.

        The error of a poor estimate may hold, but shorter steps would give a far smaller one.
        """
        wrong, poor = self._nothing, self._nothing
        share = xp.abs(close.move) / (2 * self._rule.reach * self._step)
        for order, value, error in self._predictions(close.move):
            term, floor = close.terms[order - 1], _SIGNIFICANT * close.term_noise[order - 1]
            mismatch = xp.abs(term - value) - floor
            typical = (self._ranges * share[:, None] ** order).sum(axis=0)
            material = _MATERIAL * self._eps**0.5 * typical
            wrong = wrong | (mismatch > COVERED * error + material)
            allowed = _POOR + _SATURATED_PER_STEP * self._relative_step.max() ** 2
            poor = poor | ((mismatch > allowed * typical) & (xp.abs(term) > floor))
        return wrong, poor

    def undeclared_noise(self) -> tuple[Bool[Array, " o"], Bool[Array, " o"]]:
        """Whether undeclared noise drowns all other change, and whether it is worth a closer look.

        Such noise may be a wave that is too fast for any run so far.
        """
        allocation, noise = self._allocation, self._noise
        if allocation.problem.noise is not None:
            return self._nothing, self._nothing
        size = xp.abs(self._values).mean(axis=(0, 1))
        is_real = noise > _ABOVE_ROUNDING * self._eps * size
        is_loud = is_real & (noise > _LOUD * size)
        if not allocation.probes.noise:
            # The noise was read from the lines' curvature, which is all there is at a minimum.
            bend = _LOUD_PER_STEP * self._relative_step.max() ** 2 * size
            is_loud = is_loud & (noise > bend)
            if self._rule.has_centre:  # and a minimum of 0 gives no size to compare it with
                is_loud = is_loud & (xp.abs(self._values[0, 0]) > _NOTICEABLE * noise)
        ranges = self._ranges
        is_noticeable = ((ranges > 0) & (noise > _NOTICEABLE * ranges)).any(axis=0)
        is_drowned = is_loud & (noise > _DROWNING * self._mean_range)
        return is_drowned, is_real & is_noticeable
