"""Checking an estimate, and making it again at shorter steps if the check fails and runs allow.

An estimate with no symptom makes no further run. One with a symptom that cannot be followed up, for
want of runs or under `jit`, gets an infinite error.
"""

import dataclasses

import numpy as np
from jaxtyping import Array, Bool

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_traced
from jaxsurr._derivatives.at_point.allocation import ROUND_RUNS, Allocation, ProbeRounds
from jaxsurr._derivatives.at_point.arguments import Operands, Problem
from jaxsurr._derivatives.at_point.budget import MAX_RUNS, allocate
from jaxsurr._derivatives.at_point.descent import RUNG_REACH, RUNG_RUNS, Descent, descend
from jaxsurr._derivatives.at_point.engine import Probed, draw_directions, run_probes
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.lines import LineValues, Runner, StencilLines
from jaxsurr._derivatives.at_point.probes import NOISE_NODES
from jaxsurr._derivatives.at_point.reduce import FinishedRuns
from jaxsurr._derivatives.at_point.symptoms import (
    CloseRange,
    Examination,
    as_table,
    by_entry,
    is_design_futile,
    is_swamped,
    read_close_range,
)
from jaxsurr._derivatives.at_point.tuning import DESCENT, SYMPTOMS

Outcome = tuple[FinishedRuns, Estimate]


def _conclude(
    runs: FinishedRuns, estimate: Estimate, doubtful: Bool[EitherArray, "o entries"]
) -> Outcome:
    """The outcome in which the doubtful entries have an infinite error."""
    error = xp.where(doubtful.reshape(estimate.error.shape), np.inf, estimate.error)
    estimate = dataclasses.replace(estimate, error=error, unresolved=doubtful.any())
    return runs, dataclasses.replace(estimate, _swamped=is_swamped(runs, estimate))


def _spare_runs(probed: Probed, made: list[LineValues]) -> int:
    """The runs left after those made, or 0 if the estimate is not one that can be made again."""
    allocation = probed.allocation
    if probed.centres is None or is_traced(probed.centres):
        return 0
    if not allocation.block.is_complete or not np.isfinite(probed.centres).all():
        return 0
    if not all(np.isfinite(runs.values).all() for runs in made):
        return 0
    budget = allocation.problem.runs or MAX_RUNS
    return budget - len(probed.centres) - sum(runs.runs for runs in made)


def _repeated_design(probed: Probed) -> Allocation:
    """The design that is run at the shorter steps: that of a call with no budget."""
    design = allocate(dataclasses.replace(probed.allocation.problem, runs=None))
    # The probes of the scale were made at steps that proved too long, and are not consulted.
    return dataclasses.replace(design, probes=ProbeRounds(noise=1))


def _runs_for_descent(probed: Probed, made: list[LineValues]) -> int:
    """The spare runs less those of two designs, or 0 if too few would be left."""
    spare = _spare_runs(probed, made)
    least = RUNG_RUNS * (DESCENT.usual_rungs * probed.allocation.block.d + DESCENT.extra_rungs)
    if spare < least:
        return 0
    design = _repeated_design(probed)
    spare = spare - 2 * design.block.size * design.runs_per_row
    return spare if spare >= least else 0


def _descend(probed: Probed, made: list[LineValues]) -> Descent:
    """Descend from just inside the furthest nodes so far, where the model is known to run."""
    every = [probed.lines, *(runs.lines for runs in made)]
    reach = np.max([lines.step.max(axis=0) * np.abs(lines.nodes).max() for lines in every], axis=0)
    reach = np.minimum(reach, probed.calibration.limit)
    return descend(probed, DESCENT.first * reach / RUNG_REACH, _runs_for_descent(probed, made))


def _run_again(
    probed: Probed, made: list[LineValues], step: EitherArray, noise: EitherArray
) -> FinishedRuns:
    """The runs of the repeated design at about this step, with those made before as its probes."""
    design = _repeated_design(probed)
    rule, directions = design.rule, draw_directions(probed.operands, design)[0][-1]
    fitted, inward = probed.limits.fit(
        step[None], design.block, rule.reach, rule.grain, design.problem.order
    )
    nodes = rule.nodes[:, int(design.shares_centre) :].copy()
    lines = dataclasses.replace(
        probed.lines, directions=directions, nodes=nodes, step=fitted, inward=inward
    )
    # The scale at which the fifth Taylor term is rounding beside the first, as it is on the rungs.
    scale = np.where(step > 0, step, 1) / probed.eps**0.25
    known = probed.calibration._replace(
        noise=noise, scale=scale, amplitude=np.zeros((1, noise.size))
    )
    again = dataclasses.replace(
        probed, allocation=design, probes=made, calibration=known, lines=lines
    )
    return again.run_design()


def _estimate_again(
    probed: Probed, made: list[LineValues], descent: Descent, close: CloseRange | None
) -> Outcome:
    """Repeat the design from the descent's steps, ever shorter, until two in a row agree.

    The axes do not show a feature that takes several inputs to reach, which these designs do.
    """
    problem, reach = probed.allocation.problem, _repeated_design(probed).rule.reach
    longest = descent.rungs[0].lines.step[0]
    step = np.minimum(descent.step * DESCENT.order_gain ** max(problem.order - 2, 0), longest)
    step = step * min(RUNG_REACH / reach, 1)
    unsettled = by_entry(descent.unsettled, problem)

    runs = _run_again(probed, [*made, *descent.rungs], step, descent.noise)
    estimate, doubtful, designs = runs.estimate(), np.ones_like(unsettled), 1
    while designs < DESCENT.most_designs and (doubtful & ~unsettled).any():
        made = [*runs.probes, runs.design]
        if _spare_runs(probed, made) < runs.design.runs:
            break
        longer, is_saturated = estimate, Examination(runs, estimate).saturated()
        step = step / (
            DESCENT.ratio if (is_saturated & ~descent.unsettled).any() else DESCENT.design_ratio
        )
        runs, designs = _run_again(probed, made, step, descent.noise), designs + 1
        estimate = runs.estimate()
        gap = np.abs(estimate.value - longer.value)
        disagrees = as_table(gap > SYMPTOMS.covered * (estimate.error + longer.error))
        doubtful = disagrees | by_entry(is_saturated, problem)
        if not (doubtful & ~unsettled).any():
            value = np.where(longer.error < estimate.error, longer.value, estimate.value)
            error = np.maximum(np.minimum(longer.error, estimate.error), DESCENT.gap_share * gap)
            estimate = dataclasses.replace(estimate, value=value, error=error)

    # A feature that is 0 both at `x` and far from it escapes the rungs, but not a shorter line.
    if close is not None and (NOISE_NODES.max() * np.abs(close.move) <= descent.step).all():
        is_wrong, _ = Examination(runs, estimate).against(close)
        doubtful = doubtful | (is_wrong & ~unsettled.any(axis=1))[:, None]
    return _conclude(runs, estimate, doubtful | unsettled)


def _look_closer(probed: Probed) -> tuple[LineValues, CloseRange]:
    """One more line of the noise probe, far shorter than its first. True noise is still there."""
    first, limits, known = probed.probes[0].lines, probed.limits, probed.calibration
    shortest = np.minimum(DESCENT.least_spacings * limits.spacing(0), first.step[0] / DESCENT.ratio)
    wanted = np.maximum(DESCENT.closer * first.step[0], shortest)[None]
    step, inward = limits.fit(wanted, first.directions.block, NOISE_NODES.max(), grain=1, order=1)
    lines = StencilLines(first.x, first.directions, first.nodes, step, inward, first.subset)
    probe = LineValues(lines, probed.runner.on(lines, np.arange(1)), np.arange(1))
    return probe, read_close_range(probe, known.centre, known.noise, probed.eps)


def _is_more_than_noise(closer: CloseRange, examination: Examination, noise: Array) -> Array:
    """Whether what seemed to be noise proves, on a closer look, to be the model's own shape."""
    has_vanished = (SYMPTOMS.clear * closer.residual < noise) & ~closer.has_repeats
    return has_vanished | closer.has_jump | closer.has_feature | examination.against(closer)[0]


def _follow_up(probed: Probed, runs: FinishedRuns, close: CloseRange | None) -> Outcome:
    """The design's estimate, or a better one if it has symptoms and runs are left."""
    estimate, problem = runs.estimate(), probed.allocation.problem
    examination, made = Examination(runs, estimate), [*runs.probes, runs.design]
    contradicted, drowned, noisy, poor = examination.symptoms(close)
    doubtful = contradicted | drowned
    if _spare_runs(probed, made) < ROUND_RUNS:
        return _conclude(runs, estimate, by_entry(doubtful, problem))

    further, is_improvable = [], poor.any() or is_swamped(runs, estimate)
    if close is not None and (drowned | noisy).any() and not contradicted.any():
        probe, close = _look_closer(probed)
        further = [probe]
        is_shape = _is_more_than_noise(close, examination, probed.calibration.noise)
        doubtful = contradicted | (is_shape & (drowned | noisy))
    if (doubtful.any() or is_improvable) and _runs_for_descent(probed, [*made, *further]):
        descent = _descend(probed, [*made, *further])
        if contradicted.any() or not descent.is_rounded:
            return _estimate_again(probed, [*made, *further], descent, close)
        # The output moves in steps, which the first estimate rightly took for noise.
        further, doubtful = [*further, *descent.rungs], contradicted
    if further:
        runs = dataclasses.replace(runs, probes=[*runs.probes, *further])
        estimate = runs.estimate()
    return _conclude(runs, estimate, by_entry(doubtful, problem))


def _should_skip_design(probed: Probed, close: CloseRange) -> bool:
    """Whether a budget is better spent on a descent, since the design is sure to fail."""
    allocation = probed.allocation
    if allocation.problem.runs is None or not allocation.probes.axes:
        return False
    if _spare_runs(probed, probed.probes) == 0:
        return False
    inner = probed.lines.step.min(axis=0) * np.abs(probed.lines.nodes).min()
    if not is_design_futile(close, probed.probes[1], probed.calibration.centre, inner):
        return False
    return _runs_for_descent(probed, probed.probes) > 0


def with_real_nodes(runner: Runner, operands: Operands, problem: Problem) -> Outcome:
    """The paper's estimator: probe the model, run the design, reduce it, and check the result."""
    probed = run_probes(runner, operands, problem)
    known = probed.calibration
    # An optimiser has no use for an error, and a given step is the user's choice. For one key a
    # stochastic model may well be rough, though its mean is smooth.
    if problem.for_optimiser or problem.has_step or problem.keyed:
        runs = probed.run_design()
        return runs, runs.estimate()
    close = None
    if probed.allocation.probes.noise:
        close = read_close_range(probed.probes[0], known.centre, known.noise, probed.eps)
        if _should_skip_design(probed, close):
            return _estimate_again(probed, probed.probes, _descend(probed, probed.probes), close)
    return _follow_up(probed, probed.run_design(), close)
