"""The truncation error of a ladder, and the choice among its candidate estimates.

As in Richardson extrapolation, each candidate's bias shows in its difference from richer ones.
A short ladder cannot see the term that it leaves out, and guesses it from those before. Where they
are small by chance that guess is too low, so `least_errors` gives a second opinion.
"""

import functools

import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurr._backend.arrays import constant, xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._core.subsets import subsets_of_size
from jaxsurr._derivatives.at_point.directions import StencilLines
from jaxsurr._derivatives.at_point.engine import Probed
from jaxsurr._derivatives.at_point.probes import (
    TAYLOR_WEIGHTS,
    TERM_SHOWS,
    centred_changes,
    safe_rms,
    taylor_radius,
)
from jaxsurr._derivatives.at_point.rules import StencilTable, candidate
from jaxsurr._derivatives.batches import LineValues

NOISE_IN_BEND = 2  # standard deviations of noise taken off a curvature before it counts
_SIGNIFICANT = 6.0  # variances of its noise from which a squared difference is bias
_OUTLYING = 16.0  # caps one entry's part in the bias that all entries show together
_FIRST_CORRECTION = 4  # with two stages, the value over this stands for the term before
_SLOWEST_RATE = 0.5  # under 1 / _SLOW_TAIL, so that the second of two stages is preferred
_LATER_RATE = 1.4  # on the rate of terms 1 to 4, as later ones often fall more slowly
_SLOW_TAIL = 1.5  # next to a kink corrections fall slowly, and those left out add up


@functools.cache
def _references(stages: int) -> Int[np.ndarray, "candidates 3"]:
    """For each candidate, three more accurate ones, whose differences from it show its bias.

    The most accurate candidate has none, and is compared with the best of the stage before.
    """
    top, found = stages - 1, []
    for m, p in _grid(stages):
        if p == m:
            other = m + 1 if m < top else m - 1
            found.append([candidate(other, other)] * 3)
        else:
            richer = [(m, p + 1), (m, min(p + 2, m)), (min(m + 1, top), p + 1)]
            found.append([candidate(*each) for each in richer])
    return np.array(found, np.int32)


def _grid(stages: int) -> list[tuple[int, int]]:
    """The arguments of `candidate` for each candidate, in order."""
    return [(m, p) for m in range(stages) for p in range(m + 1)]


def select(
    candidates: Float[Array, "entries c o"],
    rule: StencilTable,
    order: int,
    lines: StencilLines,
    noise: Float[Array, "#entries o"],
) -> tuple[Int[Array, "entries 1 o"], Float[Array, "entries o"], Float[Array, "entries o"]]:
    """The candidate of least error for each entry, the noise in it and its bias.

    `noise` is that of weights of norm 1.
    """
    stages, weights = rule.stages, rule.weights(order)
    top, references = candidate(stages - 1, stages - 1), _references(stages)

    def by_side(table: np.ndarray) -> Array:
        return lines.by_side(table)[..., None]

    # In units of `noise`: the noise of each candidate, and of its gaps to its references.
    own = by_side(np.linalg.norm(weights, axis=-1))
    apart = by_side(np.linalg.norm(weights[:, references] - weights[:, :, None], axis=-1))
    gaps = xp.abs(candidates[:, references] - candidates[:, :, None]) / noise[:, None, None]
    scores = (gaps / apart) ** 2
    # A bias too small to show in one entry can show in all of them together.
    pooled = xp.minimum(scores, _OUTLYING).mean(axis=0, keepdims=True) - 1 - len(scores) ** -0.5
    shown = xp.maximum(xp.where(scores > _SIGNIFICANT, scores, 0), pooled)
    bias = (apart * xp.sqrt(shown)).max(axis=2)

    # The top candidate's bias is the last correction times the rate at which corrections fall.
    if stages > 2:
        earlier = gaps[:, candidate(stages - 3, stages - 3), 0]
    else:
        earlier = xp.abs(candidates[:, 0]) / noise / _FIRST_CORRECTION
    # With two stages, a high rate more often means a value that is near 0 by chance than a series
    # that diverges, and must not make the rougher candidate win.
    slowest = _SLOWEST_RATE if stages == 2 and order > 1 else 1
    rate = (gaps[:, top, 0] / (earlier + own[:, 0])).clip(max=slowest)
    is_top = (np.arange(top + 1) == top)[None, :, None]
    bias = bias * xp.where(is_top, rate[:, None], 1) * _tail(stages)

    chosen = xp.argmin(own**2 + bias**2, axis=1, keepdims=True)
    # A bias may also hide in the noise of the next correction.
    level = xp.sqrt(own**2 + xp.where(is_top, 0, apart[:, :, 0] ** 2 / 2))
    return chosen, noise * pick(level, chosen), noise * pick(bias, chosen)


def _tail(stages: int) -> np.ndarray:
    """The factor on each candidate's bias for the corrections beyond the next one."""
    return np.array([_SLOW_TAIL if p == m else 1.0 for m, p in _grid(stages)])[None, :, None]


def pick(table: Float[Array, "#entries c #o"], chosen: Array) -> Float[Array, "entries o"]:
    """Each entry's chosen candidate."""
    return xp.where(xp.arange(table.shape[1])[None, :, None] == chosen, table, 0).sum(axis=1)


def _terms(runs: LineValues, rows: slice, centre: Array, noise: Array) -> tuple[Array, Array]:
    """Taylor terms 1 to 4 from the nodes ±1 and ±2, and their noise. A failed run gives NaN."""
    changes, failed = centred_changes(runs.values[rows, :4], centre)
    weights = TAYLOR_WEIGHTS[0]
    terms = (constant(weights)[None, :, :, None] * changes[:, None]).sum(axis=2)
    gain = np.sqrt((weights**2).sum(axis=1) + weights.sum(axis=1) ** 2)
    return xp.where(failed[:, None, None], np.nan, terms), xp.asarray(gain)[None, :, None] * noise


def _from_two_steps(
    design: LineValues, axes: LineValues, order: int, centre: Array, noise: Array
) -> Float[Array, "d o"]:
    """The bias along each axis, from the gap to the axes probe's estimate at another step."""
    block = design.lines.directions.block
    own, own_noise = _terms(design, slice(block.dense, block.dense + block.d), centre, noise)
    other, _ = _terms(axes, slice(block.d), centre, noise)
    step, k = design.lines.step[0, :, None], order - 1
    ratio = step / axes.lines.step[0, :, None]
    gap = xp.abs(own[:, k] - other[:, k] * ratio**order)
    gap = gap - NOISE_IN_BEND * own_noise[:, k] * xp.hypot(1, ratio**order)
    # Each bias goes as the fourth power of its step, so the longer step has nearly all of the gap.
    bias = order * gap * xp.minimum(ratio, 1) ** 4 / step
    if order == 2:
        bias = bias / step
    if design.lines.inward is None or axes.lines.inward is None:
        return bias
    is_central = (design.lines.sides() == 0) & (axes.lines.sides() == 0)
    return xp.where(is_central[:, None], bias, 0)


def _from_own_lines(
    design: LineValues, rule: StencilTable, order: int, centre: Array, noise: Array
) -> Float[Array, "subsets o"]:
    """The bias from lines that move every input, and so bend sooner than any probe may have."""
    block = design.lines.directions.block
    if not rule.has_centre:  # the lines' mean, by Richardson's rule, stands in for `f(x)`
        values = stop_gradient(design.values[:, :4]).reshape(len(design.values), 4, -1)
        inner, outer = values.astype(float).reshape(len(values), 2, 2, -1).mean(axis=(0, 2))
        centre = (4 * inner - outer) / 3
    terms, term_noise = _terms(design, slice(block.dense), centre, noise)
    sizes = safe_rms(terms)[None]
    floor = TERM_SHOWS * term_noise
    radius, bends = taylor_radius(sizes, floor)
    _, second, third, fourth = xp.where(sizes > floor, sizes, 0)[0]
    rate, share = xp.where(bends[0], 1 / radius[0], 0), 1.0
    if order > 1:  # the slope says nothing of such derivatives, and a steep one hides the rate
        rate = xp.maximum(rate, xp.where(second > 0, xp.sqrt(fourth / second), 0))
        share = min(2 / block.dense, 1) ** 0.5
    if rule.stages > 2:
        rate = _LATER_RATE * rate
    rate = rate.clip(max=1)
    # The entries share out the lines' bias, and any one of a gradient may get most of it.
    power, factor = (side[0].item() for side in rule.truncation(order, rule.working))
    bias = factor * rate ** (order + int(power) - 4) * xp.maximum(fourth, rate * third) * share
    bias = xp.where(design.lines.sides()[0] == 0, bias, 0)
    for column in subsets_of_size(block.d, order).T:
        bias = bias / design.lines.step[0, column, None]
    return bias


def least_errors(
    probed: Probed, design: LineValues, noise: Array
) -> Float[Array, "entries o"] | None:
    """Lower limits for the errors of the first entries, or of all; NaN where unknown.

    The result is `None` for a design that needs or allows no such check.
    """
    allocation, centre = probed.allocation, probed.calibration.centre
    problem, block, rule = allocation.problem, allocation.block, allocation.rule
    if problem.stencil is not None or not problem.is_noiseless or problem.for_optimiser:
        return None
    if rule.stages == 1 or rule.moves != 2 * rule.stages or rule.has_short_nodes:
        return None
    if allocation.own_keys:
        return None
    is_short = rule.stages == 2 and rule.has_centre
    if not block.depth:
        least = [_from_own_lines(design, rule, order, centre, noise) for order in problem.orders]
        if 1 in problem.orders and (allocation.probes.lines or not is_short):
            least[0] = xp.zeros_like(least[0])  # a gradient has other evidence, or other allowances
        return xp.concatenate(least)
    if is_short and allocation.probes.axes and (1 in problem.orders or problem.task == "hessian"):
        axes = probed.probes[int(allocation.probes.noise > 0)]
        return _from_two_steps(design, axes, 2 if problem.task == "hessian" else 1, centre, noise)
    return None
