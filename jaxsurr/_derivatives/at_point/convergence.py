"""Checking an estimate, and making it again at shorter steps if the check fails and runs allow.

An estimate with no symptom makes no further run. One with a symptom that cannot be followed up, for
want of runs or under `jit`, gets an infinite error.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Bool

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_traced
from jaxsurr._derivatives.arguments import Call
from jaxsurr._derivatives.at_point.allocation import ROUND_RUNS, Allocation, ProbeRounds
from jaxsurr._derivatives.at_point.budget import MAX_RUNS, allocate
from jaxsurr._derivatives.at_point.descent import (
    LEAST_SPACINGS,
    RUNG_RATIO,
    RUNG_REACH,
    RUNG_RUNS,
    Descent,
    descend,
)
from jaxsurr._derivatives.at_point.engine import Probed, design_lines, draw_directions, run_probes
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.probes import NOISE_NODES
from jaxsurr._derivatives.at_point.reduce import reduce_design
from jaxsurr._derivatives.at_point.steps import Neighbourhood
from jaxsurr._derivatives.at_point.symptoms import (
    CLEAR,
    COVERED,
    CloseRange,
    Examination,
    by_entry,
    is_design_futile,
    is_swamped,
    read_close_range,
)
from jaxsurr._derivatives.batches import LineValues

_FIRST_RUNG = 0.5**0.5  # of the longest reach so far; irrational, as its steps are dyadic
_DESIGN_RATIO = (3 + 5**0.5) / 2  # between designs: small, as the second is the noisier
_MOST_DESIGNS = 8
# A budget must leave this many rungs for every input, and some more for a difficult one.
_USUAL_RUNGS = 3
_EXTRA_RUNGS = 5
_CLOSER = math.pi * 1e-6  # the step of a second look at noise, over that of the first
_ORDER_GAIN = 3  # on the step, for each order past 2: about eps**(-1 / 30)
_GAP_SHARE = 0.5  # of the gap between two designs, as the least error of the better

Outcome = tuple[list[LineValues], Estimate]


def with_real_nodes(call: Call, near: Neighbourhood) -> Outcome:
    """The paper's estimator: probe the model, run the design, reduce it, and check the result."""
    probed, problem = run_probes(call, near), call.problem
    # An optimiser has no use for an error, and a given step is the user's choice. For one key a
    # stochastic model may well be rough, though its mean is smooth.
    if problem.for_optimiser or problem.has_step or problem.keyed:
        design = probed.run_design()
        return [*probed.runs_at_x, *probed.probes, design], reduce_design(probed, design)
    close = None
    if probed.allocation.probes.noise:
        close = read_close_range(probed, probed.probes[0])
        # A limited budget is better spent on a descent than on a design that is sure to fail.
        can_tell = problem.runs and probed.allocation.probes.axes and _spare_runs(probed)
        if can_tell and is_design_futile(probed, close) and _runs_for_descent(probed):
            return _estimate_again(probed, _descend(probed), close)
    return _check(probed, probed.run_design(), close)


def _check(probed: Probed, design: LineValues, close: CloseRange | None) -> Outcome:
    """The design's estimate, or a better one if it has symptoms and runs are left."""
    estimate, problem = reduce_design(probed, design), probed.call.problem
    examination = Examination(probed, design, estimate)
    contradicted, is_poor = examination.saturated(), False
    if close is not None:
        wrong, poor = examination.against(close)
        contradicted, is_poor = contradicted | wrong | close.has_feature, poor.any()
    drowned, noisy = examination.undeclared_noise()
    doubtful, so_far = contradicted | drowned, probed.after(design)
    if _spare_runs(so_far) < ROUND_RUNS:
        return _conclude(probed, design, estimate, by_entry(doubtful, problem))

    further = []
    if close is not None and (drowned | noisy).any() and not contradicted.any():
        further.append(_look_closer(probed))
        close, so_far = read_close_range(probed, further[0]), so_far.after(*further)
        # True noise is still there on the shorter line. Anything else is the model's own shape.
        is_gone = (CLEAR * close.residual < probed.calibration.noise) & ~close.has_repeats
        is_shape = is_gone | close.has_jump | close.has_feature | examination.against(close)[0]
        doubtful = contradicted | (is_shape & (drowned | noisy))
    if (doubtful.any() or is_poor or is_swamped(probed, estimate)) and _runs_for_descent(so_far):
        descent = _descend(so_far)
        if contradicted.any() or not descent.is_rounded:
            return _estimate_again(so_far, descent, close)
        # The output moves in steps, which the first estimate rightly took for noise.
        further, doubtful = [*further, *descent.rungs], contradicted
    if further:
        probed = probed.after(*further)
        estimate = reduce_design(probed, design)
    return _conclude(probed, design, estimate, by_entry(doubtful, problem))


def _conclude(
    probed: Probed, design: LineValues, estimate: Estimate, doubtful: Bool[EitherArray, "entries o"]
) -> Outcome:
    """The outcome in which the doubtful entries have an infinite error."""
    error = xp.where(doubtful, np.inf, estimate.error)
    estimate = dataclasses.replace(estimate, error=error, unresolved=doubtful.any())
    estimate = dataclasses.replace(estimate, _swamped=is_swamped(probed, estimate))
    return [*probed.runs_at_x, *probed.probes, design], estimate


def _look_closer(probed: Probed) -> LineValues:
    """One more line of the noise probe, far shorter than its first."""
    first, near = probed.probes[0].lines, probed.near
    shortest = np.minimum(LEAST_SPACINGS * near.spacing(0), first.step[0] / RUNG_RATIO)
    wanted = np.maximum(_CLOSER * first.step[0], shortest)[None]
    lines = near.lines(first.directions, NOISE_NODES, wanted, grain=1, order=1)
    return probed.call.runner.on(lines, np.arange(1))


def _spare_runs(probed: Probed) -> int:
    """The runs that are left, or 0 if the estimate is not one that can be made again."""
    if probed.centres is None or is_traced(probed.centres):
        return 0
    if not probed.allocation.block.is_complete:
        return 0
    if not all(np.isfinite(runs.values).all() for runs in (*probed.runs_at_x, *probed.probes)):
        return 0
    return (probed.call.problem.runs or MAX_RUNS) - probed.runs


def _repeated_design(probed: Probed) -> Allocation:
    """The design that is run at the shorter steps: that of a call with no budget."""
    design = allocate(dataclasses.replace(probed.allocation.problem, runs=None))
    # The probes of the scale were made at steps that proved too long, and are not consulted.
    return dataclasses.replace(design, probes=ProbeRounds(noise=1))


def _runs_for_descent(probed: Probed) -> int:
    """The spare runs less those of two designs, or 0 if too few would be left."""
    spare = _spare_runs(probed)
    least = RUNG_RUNS * (_USUAL_RUNGS * probed.allocation.block.d + _EXTRA_RUNGS)
    if spare < least:
        return 0
    design = _repeated_design(probed)
    spare = spare - 2 * design.block.size * design.runs_per_row
    return spare if spare >= least else 0


def _descend(probed: Probed) -> Descent:
    """Descend from just inside the furthest nodes so far, where the model is known to run."""
    every = [probed.lines, *(runs.lines for runs in probed.probes)]
    reach = np.max([lines.step.max(axis=0) * np.abs(lines.nodes).max() for lines in every], axis=0)
    reach = np.minimum(reach, probed.calibration.limit)
    return descend(probed, _FIRST_RUNG * reach / RUNG_REACH, _runs_for_descent(probed))


def _at_step(probed: Probed, step: np.ndarray, noise: EitherArray) -> Probed:
    """The estimate with the repeated design laid out at about this step."""
    allocation = _repeated_design(probed)
    directions = draw_directions(probed.call, allocation)[0][-1]
    lines = design_lines(probed.near, allocation, directions, step[None])
    # The scale at which the fifth Taylor term is rounding beside the first, as it is on the rungs.
    scale = np.where(step > 0, step, 1) / probed.near.eps**0.25
    amplitude = np.zeros((1, noise.size))
    known = probed.calibration._replace(noise=noise, scale=scale, amplitude=amplitude)
    return dataclasses.replace(probed, allocation=allocation, calibration=known, lines=lines)


def _estimate_again(probed: Probed, descent: Descent, close: CloseRange | None) -> Outcome:
    """Repeat the design from the descent's steps, ever shorter, until two in a row agree.

    The axes do not show a feature that takes several inputs to reach, which these designs do.
    """
    problem, reach = probed.call.problem, _repeated_design(probed).rule.reach
    longest = descent.rungs[0].lines.step[0]
    step = np.minimum(descent.step * _ORDER_GAIN ** max(problem.order - 2, 0), longest)
    step = step * min(RUNG_REACH / reach, 1)
    unsettled = by_entry(descent.unsettled, problem)

    probed = _at_step(probed.after(*descent.rungs), step, descent.noise)
    design = probed.run_design()
    estimate, doubtful = reduce_design(probed, design), np.ones_like(unsettled)
    for _ in range(_MOST_DESIGNS - 1):
        if unsettled.all() or _spare_runs(probed.after(design)) < design.runs:
            break
        longer, is_saturated = estimate, Examination(probed, design, estimate).saturated()
        is_far_too_long = (is_saturated & ~descent.unsettled).any()
        step = step / (RUNG_RATIO if is_far_too_long else _DESIGN_RATIO)
        probed = _at_step(probed.after(design), step, descent.noise)
        design = probed.run_design()
        estimate = reduce_design(probed, design)
        gap = np.abs(estimate.value - longer.value)
        disagrees = gap > COVERED * (estimate.error + longer.error)
        doubtful = disagrees | by_entry(is_saturated, problem)
        if not (doubtful & ~unsettled).any():
            value = np.where(longer.error < estimate.error, longer.value, estimate.value)
            error = np.maximum(np.minimum(longer.error, estimate.error), _GAP_SHARE * gap)
            estimate = dataclasses.replace(estimate, value=value, error=error)
            break

    # A feature that is 0 both at `x` and far from it escapes the rungs, but not a shorter line.
    if close is not None and (NOISE_NODES.max() * np.abs(close.move) <= descent.step).all():
        is_wrong, _ = Examination(probed, design, estimate).against(close)
        doubtful = doubtful | (is_wrong & ~unsettled.any(axis=0))
    return _conclude(probed, design, estimate, doubtful | unsettled)
