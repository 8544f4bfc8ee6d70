"""A screening whose points are all drawn, so that they can be run elsewhere or stored."""

import dataclasses
import functools
from typing import Any, TypedDict, Unpack, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxsurr._backend.compiling import call_compiled
from jaxsurr._backend.precision import in_float64
from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import check_key
from jaxsurr._derivatives.at_sample.field import Sites
from jaxsurr._derivatives.at_sample.layouts import Steps, choose_steps
from jaxsurr._derivatives.at_sample.sampling import as_rows, digits_ratio, place
from jaxsurr._designs.scheme import Scheme, as_scheme
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.by_output import ByOutput, outputs_of, whole_of
from jaxsurr._names.outputs import Outputs, split
from jaxsurr._screening.block import reduce_block, root_of_weight
from jaxsurr._screening.combine import combine
from jaxsurr._screening.design import ScreenSettings, choose_settings
from jaxsurr._screening.result import Screening
from jaxsurr._screening.rounding import rounding_notes


class DesignOptions(TypedDict, total=False):
    """The options of `screen` that shape its design."""

    digits: int | None
    method: str
    order: int
    scheme: Scheme | None
    weight: str
    statistic: str
    directions: int | None


class ScreenPlan(eqx.Module):
    """The points, steps and directions of every block, stacked on a leading axis."""

    inputs: JointLaw
    settings: ScreenSettings = eqx.field(static=True)
    sites: tuple[Sites, ...]

    @property
    def runs(self) -> int:
        return self.settings.runs

    @eqx.filter_jit
    def rows(self, values: tuple[Array | None, ...]) -> tuple[Float[Array, "runs d"], Array]:
        """The points one a row, and each layout's `values` in the same order."""

        def block(
            sites: tuple[Sites, ...], values: tuple[Array | None, ...]
        ) -> tuple[Array, Array]:
            parts = zip(self.settings.layouts, sites, values, strict=True)
            rows = [as_rows(self.inputs, *part) for part in parts]
            return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *rows)

        found = jax.vmap(block)(self.sites, values)
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), found)

    def points(self) -> Float[Array, "runs d"]:
        return self.rows((None,) * len(self.sites))[0]

    def noise_share(self, noise: float) -> float:
        """The most that noise, in standard deviations of the output, adds to any input's bound."""
        first = jax.tree.map(lambda a: jnp.asarray(a[0]), self.sites[0])
        root = root_of_weight(self.settings, self.inputs.varying(), first.x)
        return 2 * noise**2 * float(jnp.median((root / first.step) ** 2, axis=1).max())


def draw_plan(
    inputs: JointLaw, settings: ScreenSettings, key: PRNGKeyArray, steps: Steps
) -> ScreenPlan:
    """The sites that `screen` visits with this key."""
    varying = inputs.varying()
    sites = jax.lax.map(
        lambda drawn: place(settings.layouts, varying, drawn[0], drawn[1], settings.n, steps),
        settings.draw(key),
    )
    return ScreenPlan(inputs, settings, sites)


def screen_design(
    inputs: JointLaw, key: PRNGKeyArray, runs: int, **options: Unpack[DesignOptions]
) -> ScreenPlan:
    """The design of `screen`, with its options."""
    rest: dict[str, Any] = dict(options)
    scheme, digits = as_scheme(rest.pop("scheme", None)), rest.pop("digits", None)
    if scheme.noise is not None:
        raise ValueError(
            "Sizing steps for Scheme(noise=...) takes runs before the design, which a plan cannot "
            "have: pass digits= (how many significant digits of a result are sound), or a step."
        )
    if scheme.sparse:
        raise ValueError("A plan cannot store a sparse screening: use js.screen on a js.blackbox.")
    settings = choose_settings(inputs, runs, scheme, **rest)
    eps = float(jnp.finfo(jnp.result_type(float)).eps)
    steps = choose_steps(scheme, inputs, settings.layouts[0].order, eps, digits_ratio(digits))
    return call_compiled(draw_plan, inputs, settings, check_key(key), steps)


def reduce_plan(
    plan: ScreenPlan,
    values: tuple[Float[Array, "blocks *output rows n"], ...],
    outputs: Outputs,
    drop: bool,
) -> Screening:
    """The result from each layout's values in every block."""
    blocks = jax.lax.map(
        lambda both: reduce_block(plan.settings, plan.inputs, both[0], both[1], drop),
        (plan.sites, values),
    )
    eps = float(jnp.finfo(values[0].dtype).eps)
    return combine(plan.settings, plan.inputs, blocks, outputs, eps)


def screen_reduce(plan: ScreenPlan, values: ArrayLike, outputs: Outputs, drop: bool) -> Screening:
    """The result from the values at `plan.points()`, before the policy on failures."""
    settings, parts, start = plan.settings, [], 0
    blocks = jnp.asarray(values, float).reshape(settings.blocks, -1, *outputs.shape)
    for layout in settings.layouts:
        rows = blocks[:, start : start + layout.runs * settings.n]
        start += rows.shape[1]
        by_site = rows.reshape(settings.blocks, settings.n, layout.runs, *outputs.shape)
        parts.append(jnp.moveaxis(by_site, (1, 2), (-1, -2)))
    return call_compiled(reduce_plan, plan, tuple(parts), outputs, drop)


def with_notes(
    result: Screening,
    notes: tuple[str, ...],
    plan: ScreenPlan | None = None,
    values: EitherArray | None = None,
) -> Screening:
    """The result with these sentences on its runs, and any on the rounding of a plan's `values`."""
    if isinstance(result, ByOutput):
        outputs = outputs_of(result)
        parts = [None] * len(result) if values is None else split(outputs, values)
        pairs = zip([whole_of(result), *result.values()], [values, *parts], strict=True)
        whole, *each = (with_notes(one, notes, plan, own) for one, own in pairs)
        return cast(Screening, ByOutput(outputs, tuple(each), whole))
    rounding = ()
    if plan is not None and values is not None:
        rounding = rounding_notes(
            np.asarray(values), functools.partial(in_float64, plan.noise_share)
        )
    return dataclasses.replace(result, _notes=rounding, _point_notes=notes)
