"""`screen` and `screen_gradients`: the paper's indices from a model, or from given gradients."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxsurr._backend.compiling import call_compiled
from jaxsurr._backend.precision import in_float64, in_precision_of
from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import check_key, is_traced
from jaxsurr._core.waiting import waiting
from jaxsurr._derivatives.at_sample.field import Autodiff, Given, Sites
from jaxsurr._derivatives.at_sample.layouts import Steps
from jaxsurr._derivatives.at_sample.sampling import (
    digits_ratio,
    gradient_notes,
    measure,
    place,
    precision,
    steps_for_model,
)
from jaxsurr._designs.scheme import Scheme, as_scheme
from jaxsurr._evaluation.chunks import check_mesh
from jaxsurr._evaluation.disagreement import CHECKED_RUNS
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.failures import apply_failure_policy, check_policy, failure_notes
from jaxsurr._inputs.data import given_data
from jaxsurr._inputs.doubts import doubts_about
from jaxsurr._inputs.inputs import Inputs, joint_law
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.outputs import Outputs, Part
from jaxsurr._screening.block import BlockSummary, reduce_block
from jaxsurr._screening.combine import combine
from jaxsurr._screening.design import (
    MAX_BLOCK_NUMBERS,
    MIN_POINTS,
    ScreenSettings,
    check_statistics,
    choose_settings,
)
from jaxsurr._screening.plan import ScreenPlan, draw_plan, reduce_plan, with_notes
from jaxsurr._screening.result import Screening

_HELD_VALUES = 2**22  # a JAX model's results are held up to this many, in case some fail

# The sites and the values of each layout, as far as they are kept for a look at the single runs.
_Held = tuple[tuple[Sites, ...] | None, tuple[Array, ...] | None]
# A few points of each block with their values and gradients, if those are given and may be wrong.
_Sample = tuple[Array, Array] | None


def _screen(
    f: Model,
    inputs: JointLaw,
    key: PRNGKeyArray,
    settings: ScreenSettings,
    scheme: Scheme,
    ratio: float,
    drop: bool,
    mesh: Mesh | None,
) -> tuple[Screening, Steps, Outputs, _Held, _Sample]:
    """The result, the steps, the outputs' structure, and what the blocks hold of their runs."""

    def check(outputs: Outputs) -> None:
        numbers = settings.block_numbers * outputs.size
        if not 0 < numbers <= MAX_BLOCK_NUMBERS:
            raise ValueError(
                f"Outputs of shape {outputs.shape} make {numbers:,} numbers in a block of "
                f"{settings.n:,} points; there must be from 1 to {MAX_BLOCK_NUMBERS:,}. Screen "
                "fewer outputs at a time."
            )

    given = isinstance(settings.layouts[0], Given)
    f, _, outputs, _ = evaluator(f).bind(inputs, check, "A screening", given)
    model, varying = evaluator(f), inputs.varying()
    hold = settings.block_numbers * outputs().size * settings.blocks <= _HELD_VALUES
    steps = steps_for_model(f, inputs, scheme, settings.layouts[0].order, ratio, key, drop)

    def block(
        drawn: tuple[Array, Array | None], mesh: Mesh | None
    ) -> tuple[BlockSummary, _Held, _Sample]:
        sites = place(settings.layouts, varying, *drawn, settings.n, steps)
        pairs = zip(settings.layouts, sites, strict=True)
        values = tuple(measure(f, inputs, *pair, drop, mesh) for pair in pairs)
        summary = reduce_block(settings, inputs, sites, values, drop)
        sample, count = None, -(-CHECKED_RUNS // settings.blocks)
        if given:
            sample = sites[0].x[:, :count], values[0][..., :count]
        if model.on_host:
            return summary, (sites, values), sample
        # Only a failure needs the sites, and they can be drawn again.
        return summary, (None, values if hold else None), sample

    blocks, held, sample = model.map_blocks(block, settings.draw(key), mesh)
    result = combine(settings, inputs, blocks, outputs(), precision(f, inputs.dim))
    return result, steps, outputs(), held, sample


def _review(
    result: Screening, plan: ScreenPlan, values: tuple[Array, ...], outputs: Outputs, drop: bool
) -> tuple[Screening, tuple[Array, Array]]:
    """The result without failed runs, and the points and values one a row."""
    if not drop and int(result.failed):
        result = call_compiled(reduce_plan, plan, values, outputs, True)
    return result, plan.rows(values)


def screen(
    f: Model,
    inputs: Inputs,
    *,
    key: PRNGKeyArray,
    runs: int,
    method: str = "plugin",
    derivatives: str | None = "estimate",
    order: int = 1,
    scheme: Scheme | None = None,
    directions: int | None = None,
    digits: int | None = None,
    weight: str = "stein",
    statistic: str = "corrected",
    on_failure: str = "raise",
    mesh: Mesh | None = None,
) -> Screening:
    """Main indices and upper bounds on total indices, from derivatives at Sobol' points.

    No form is assumed for the model but that it is continuous, and the cost is linear in the
    number of inputs. An input whose bound is small can be fixed.

    Args:
        f: The model, as for `sobol`. It cannot be stochastic.
        inputs: The inputs' distributions.
        key: A JAX PRNG key, which scrambles the points.
        runs: The budget of model runs. By default a point takes `d + 1`, and 8 points are needed.
        method: `"plugin"` gets a whole gradient at each point and uses all pairs of points.
            `"direct"` takes three noisy estimates a pair of points, whatever `d` is; it needs far
            more runs for the same accuracy.
        derivatives: `"estimate"` or `None` for differences; `"autodiff"`; or `"given"`, if the
            model returns `(value, gradient)`. A value with its derivatives is one run.
        order: Above 1, also the interactions of up to this many inputs, and their bounds.
        scheme: How to difference. By default each input takes a small one-sided step in turn. A
            stencil or a perturbation selects the paper's estimator; `noise` widens the steps.
            With `sparse=True`, many inputs are ranked from fewer runs than there are inputs.
        directions: The paper's `N0`, directions in each estimate of a gradient. By default one
            orthogonal block, or `2 d` independent directions; 1 for the direct method.
        digits: How many significant digits the model's results keep, if they are rounded.
        weight: In the bound, the `"stein"` kernel, or the `"paper"`'s `F (1 - F) / (2 density^2)`.
            They agree for uniform inputs; the paper's has no finite mean for normal ones.
        statistic: `"corrected"`, or the `"paper"`'s U-statistic and squared gradient, which are
            biased on Sobol' points and with noisy gradients.
        on_failure: `"raise"` or `"drop"`, for runs that give NaN or infinity.
        mesh: Devices to share the work among.

    Returns:
        The indices, with 95% intervals and any warnings.

    Examples:
        >>> import jax, jaxsurr as js
        >>> inputs = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}
        >>> result = js.screen(lambda x: x[0] + 2 * x[1], inputs, key=jax.random.key(0), runs=1024)
        >>> [round(bound, 1) for bound in result.total_bound.tolist()]
        [0.2, 0.8, 0.0]
    """
    law, key, scheme = joint_law(inputs), check_key(key), as_scheme(scheme)
    drop = check_policy(on_failure)
    check_mesh(mesh)
    settings = choose_settings(
        law,
        runs,
        scheme,
        method=method,
        derivatives=derivatives,
        order=order,
        weight=weight,
        statistic=statistic,
        directions=directions,
    )
    arguments = law, key, settings, scheme, digits_ratio(digits), drop, mesh
    with evaluator(f).keeping_runs():
        with waiting(f"Screening with {settings.runs:,} runs"):
            result, steps, outputs, (sites, values), sample = evaluator(f).run(_screen, *arguments)
        if is_traced(result):
            return apply_failure_policy(result, on_failure)
        finished, notes, plan = (None, None), (), None
        if sample is not None:
            x, rows = (np.concatenate(np.asarray(blocks), axis=-1) for blocks in sample)
            notes = gradient_notes(law, outputs, x, rows)
        may_round = sites is not None and sample is None  # a black box, whose differences are taken
        if values is not None and sites is not None:
            plan = ScreenPlan(law, settings, sites)
            result, finished = in_float64(_review, result, plan, values, outputs, drop)
        elif values is not None and int(result.failed):
            plan = call_compiled(draw_plan, law, settings, key, steps)
            result, finished = _review(result, plan, values, outputs, drop)
        if finished[0] is not None:
            notes = failure_notes(law, *finished) + notes
        result = with_notes(result, notes, plan if may_round else None, finished[1])
        return apply_failure_policy(result, on_failure, lambda: finished)


def _screen_given(
    settings: ScreenSettings, inputs: JointLaw, data: tuple[EitherArray, ...], eps: float
) -> Screening:
    """Reduce given points, values and gradients, of relative precision `eps`, as one block."""
    x, y, gradients = (jnp.asarray(a, float) for a in data)
    x = inputs.narrow(x).T
    rank = jnp.argsort(jnp.argsort(x, axis=1), axis=1).astype(jnp.int32)
    values = jnp.moveaxis(jnp.concatenate([y[..., None], inputs.narrow(gradients)], axis=-1), 0, -1)
    block = reduce_block(settings, inputs, (Sites(x, rank, x, None),), (values,), True)
    return combine(settings, inputs, jax.tree.map(lambda a: a[None], block), Part(y.shape[1:]), eps)


def screen_gradients(
    inputs: Inputs,
    x: ArrayLike,
    y: ArrayLike,
    gradients: ArrayLike,
    *,
    weight: str = "stein",
    statistic: str = "corrected",
    on_failure: str = "raise",
) -> Screening:
    """The plug-in indices of `screen`, from values and gradients that you already have.

    The intervals take the points to be independent draws, and so are cautious for Sobol' points.

    Args:
        inputs: The distributions that `x` was drawn from.
        x: Points of shape `(n, d)`, or a data frame with the inputs' names as columns.
        y: The results, of shape `(n, *output)`.
        gradients: Their derivatives, of shape `(n, *output, d)`, or a data frame like `x`.
        weight: As in `screen`.
        statistic: As in `screen`.
        on_failure: `"raise"` or `"drop"`, for rows with NaN or infinity.

    Returns:
        The indices. Data in float64 are analysed in float64, whatever JAX's setting.

    Examples:
        >>> import jaxsurr as js, numpy as np
        >>> x = np.random.default_rng(0).random((1000, 2))
        >>> y, gradients = x[:, 0] + 2 * x[:, 1], np.tile([1.0, 2.0], (1000, 1))
        >>> result = js.screen_gradients({"a": (0, 1), "b": (0, 1)}, x, y, gradients)
        >>> [round(share, 1) for share in result.main.tolist()]
        [0.2, 0.8]
    """
    check_policy(on_failure)
    law, uncorrected = joint_law(inputs), check_statistics(weight, statistic)
    law.require("Screening")
    if gradients is None:
        raise TypeError("screen_gradients needs gradients: for values alone, use js.fit.")
    dtype = np.float64
    if getattr(y, "dtype", None) == np.float32:
        dtype = np.float32
    data = given_data(law, x, y, gradients)
    n = len(data[0])
    if n < MIN_POINTS:
        raise ValueError(f"{n} points are too few for screening: the minimum is {MIN_POINTS}.")
    settings = ScreenSettings(
        (Autodiff(law.varying().dim, 1),), n, 1, 1, weight, uncorrected, given=True
    )

    def reduce(law: JointLaw, data: tuple[EitherArray, ...]) -> Screening:
        eps = float(jnp.finfo(jax.dtypes.canonicalize_dtype(dtype)).eps)
        return call_compiled(_screen_given, settings, law, data, eps)

    with waiting("Screening"):
        result = in_precision_of(dtype, reduce, law, data)
    notes = doubts_about(law, data[0])
    if not is_traced(data):
        notes = failure_notes(law, *data[:2]) + notes
    return apply_failure_policy(with_notes(result, notes), on_failure, lambda: data[:2])
