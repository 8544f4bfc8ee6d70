"""A screening of named outputs. Each is reduced apart, so it has an aggregate of its own."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp

from jaxsurr._backend.precision import in_float64
from jaxsurr._evaluation.failures import fail_together, failure_notes
from jaxsurr._evaluation.rounding import rounding_notes
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.by_output import ByOutput, outputs_of, whole_of
from jaxsurr._names.outputs import Group, Outputs, Part, places, split
from jaxsurr._screening.block import BlockSummary, reduce_block
from jaxsurr._screening.combine import combine
from jaxsurr._screening.design import ScreenSettings
from jaxsurr._screening.plan import ScreenPlan, screen_reduce
from jaxsurr._screening.result import Screening


def _labelled(result: Screening, part: Part) -> Screening:
    return result if part.axis is None else dataclasses.replace(result, _axis=part.axis)


def _join(outputs: Group, whole: Screening, each: Sequence[Screening]) -> Screening:
    labelled = tuple(map(_labelled, each, outputs.parts.values()))
    return cast(Screening, ByOutput(outputs, labelled, whole))


def combine_outputs(
    settings: ScreenSettings, inputs: JointLaw, blocks: BlockSummary, outputs: Outputs, eps: float
) -> Screening:
    """As `combine`, for outputs of any structure."""
    whole = combine(settings, inputs, blocks, outputs.shape, eps)
    if isinstance(outputs, Part):
        return _labelled(whole, outputs)
    each = []
    for part, place in zip(outputs.parts.values(), places(outputs).values(), strict=True):
        own = jax.tree.map(lambda a, place=place: a[:, place], blocks[:3])
        each.append(
            combine(settings, inputs, BlockSummary._make(own + blocks[3:]), part.shape, eps)
        )
    return _join(outputs, whole, each)


def reduce_blocks(plan: ScreenPlan, values: tuple[Any, ...], outputs: Outputs) -> Screening:
    """As `reduce_plan` without the failed runs, for outputs of any structure."""
    settings, inputs = plan.settings, plan.inputs
    blocks = jax.lax.map(
        lambda b: reduce_block(settings, inputs, b[0], b[1], True), (plan.sites, values)
    )
    return combine_outputs(settings, inputs, blocks, outputs, float(jnp.finfo(values[0].dtype).eps))


def reduce_outputs(plan: ScreenPlan, values: Any, outputs: Outputs, drop: bool) -> Screening:
    """As `screen_reduce`, for outputs of any structure."""
    whole = screen_reduce(plan, values, drop)
    if isinstance(outputs, Part):
        return _labelled(whole, outputs)
    parts = split(outputs, fail_together(values))
    return _join(outputs, whole, [screen_reduce(plan, part, drop) for part in parts])


def with_notes(
    result: Screening, plan: ScreenPlan, points: Any, values: Any, may_round: bool
) -> Screening:
    """The result with what the runs show of failures, and of rounding if they `may_round`."""
    on_points = failure_notes(plan.inputs, points, values)
    share = functools.partial(in_float64, plan.noise_share)

    def noted(one: Screening, own: Any) -> Screening:
        on_rounding = rounding_notes(own, share) if may_round else ()
        return dataclasses.replace(one, _notes=on_rounding, _point_notes=on_points)

    if not isinstance(result, ByOutput):
        return noted(result, values)
    outputs = outputs_of(result)
    each = list(map(noted, result.values(), split(outputs, values)))
    return _join(outputs, noted(whole_of(result), values), each)
