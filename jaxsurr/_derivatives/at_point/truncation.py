"""A second opinion on the truncation error of a ladder with only two stages.

Such a ladder sees Taylor terms 1 to 4, and guesses the next from the scale. But where terms 3 and 4
are small by chance, the scale comes out too long, and with it the step: the guess is then too low
just when it matters.
"""

import numpy as np
from jaxtyping import Array, Float

from jaxsurr._derivatives.at_point import probes
from jaxsurr._derivatives.at_point.allocation import Allocation
from jaxsurr._derivatives.at_point.arrays import namespace
from jaxsurr._derivatives.at_point.lines import LineValues
from jaxsurr._derivatives.at_point.tuning import ERRORS, PROBES

# On the nodes 0, ±1 and ±2, Taylor term `k` is estimated with a bias of 4 times term `k + 4`.
_BIAS = 4


def _terms(runs: LineValues, rows: slice, centre: Array, noise: Array) -> tuple[Array, Array]:
    """Taylor terms 1 to 4 on some lines, and their noise. Lines that lost a run give NaN."""
    changes, failed = probes.centred_changes(runs.values[rows], centre)
    xp, weights = namespace(changes), probes.TAYLOR_WEIGHTS[0].copy()
    terms = (xp.asarray(weights)[None, :, :, None] * changes[:, None]).sum(axis=2)
    gain = np.sqrt((weights**2).sum(axis=1) + weights.sum(axis=1) ** 2)
    return xp.where(failed[:, None, None], np.nan, terms), xp.asarray(gain)[None, :, None] * noise


def _from_two_steps(
    design: LineValues, axes: LineValues, order: int, centre: Array, noise: Array
) -> Float[Array, "d o"]:
    """The bias along each axis, from the gap to the axes probe's estimate at another step."""
    xp, block = namespace(centre), design.lines.directions.block
    own, own_noise = _terms(design, slice(block.dense, block.dense + block.d), centre, noise)
    other, _ = _terms(axes, slice(block.d), centre, noise)
    step, k = design.lines.step[0, :, None], order - 1
    ratio = step / axes.lines.step[0, :, None]
    gap = xp.abs(own[:, k] - other[:, k] * ratio**order)
    gap = gap - ERRORS.noise_in_bend * own_noise[:, k] * xp.hypot(1, ratio**order)
    # Each bias goes as the fourth power of its step, so the longer step has nearly all of the gap.
    bias = order * gap * xp.minimum(ratio, 1) ** 4 / step
    if order == 2:
        bias = bias / step
    if design.lines.inward is None or axes.lines.inward is None:
        return bias
    is_central = (design.lines.sides() == 0) & (axes.lines.sides() == 0)
    return xp.where(is_central[:, None], bias, 0)


def _from_own_lines(design: LineValues, centre: Array, noise: Array) -> Float[Array, "d o"]:
    """The bias of a gradient from lines that move every input, and so bend sooner than the axes."""
    xp, block = namespace(centre), design.lines.directions.block
    terms, term_noise = _terms(design, slice(block.dense), centre, noise)
    sizes = probes.safe_rms(terms)[None]
    floor = PROBES.significant * term_noise
    radius, bends = probes.taylor_radius(sizes, floor)
    _, _, third, fourth = xp.where(sizes > floor, sizes, 0)[0]
    rate = xp.where(bends[0], 1 / radius[0], 0).clip(max=1)
    # The entries share out the lines' bias, and any one of them may get most of it.
    bias = _BIAS * rate * xp.maximum(fourth, rate * third)
    return xp.where(design.lines.sides()[0] == 0, bias, 0) / design.lines.step[0, :, None]


def least_errors(
    allocation: Allocation, runs: list[LineValues], design: LineValues, centre: Array, noise: Array
) -> Float[Array, "d o"] | None:
    """Lower limits for the errors of a gradient, or of a Hessian's diagonal; NaN where unknown.

    `runs` are the probes. The result is `None` for a design that needs or allows no such check.
    """
    request, block, rule = allocation.request, allocation.block, allocation.rule
    if request.stencil is not None or not request.is_noiseless or request.for_optimiser:
        return None
    if (
        rule.stages != 2
        or rule.moves != probes.SCALE_NODES.shape[1]
        or not allocation.shares_centre
    ):
        return None
    if 1 not in request.orders and request.task != "hessian":
        return None
    if block.depth and allocation.probes.axes:
        axes = runs[int(allocation.probes.noise > 0)]
        return _from_two_steps(design, axes, 2 if request.task == "hessian" else 1, centre, noise)
    if not block.depth and not allocation.probes.lines:
        return _from_own_lines(design, centre, noise)
    return None
