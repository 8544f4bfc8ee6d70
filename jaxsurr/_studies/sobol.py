"""`sobol`: from a model to its indices, through an emulator."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxsurr._analyses.emulator import Emulator, join_emulated
from jaxsurr._analyses.sobol.model_runs import design_size, further_runs, long_design
from jaxsurr._analyses.sobol.result import SobolIndices, indices_of
from jaxsurr._backend.precision import in_precision_of, is_eager
from jaxsurr._core.checks import check_key, check_runs, is_traced
from jaxsurr._core.waiting import say, waiting
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.fitting import check_method, fit_runs
from jaxsurr._emulators.limits import check_outputs, check_size, most_runs
from jaxsurr._emulators.methods import fitted_kind
from jaxsurr._emulators.running import ModelResults, concatenated, run_model
from jaxsurr._emulators.runs import MIN_RUNS
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.failures import apply_failure_policy, check_policy, find_failures
from jaxsurr._inputs.inputs import Inputs, joint_law
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.outputs import Outputs, Part
from jaxsurr._studies import rounds


def sobol_design(inputs: JointLaw, key: PRNGKeyArray, runs: int) -> Float[Array, "runs d"]:
    """The points that `sobol` runs. A larger budget only adds points."""
    runs = check_runs(runs, MIN_RUNS, "an emulator")
    check_size(inputs, min(runs, most_runs(inputs)))
    return long_design(inputs, check_key(key), runs)


def _reduce_part(
    kind: type[FittedSurrogate], inputs: JointLaw, runs: ModelResults
) -> SobolIndices[Emulator]:
    """The indices of an output that is one number or one array."""
    (part,), first = runs.outputs.parts.values(), most_runs(inputs)
    x, y = runs.x, runs.y

    def fitted(x: Array, y: Array) -> FittedSurrogate:
        provenance = runs.provenance(inputs)
        fit = fit_runs(kind, inputs, x, y, runs.gradients, None, x.dtype, provenance)
        return dataclasses.replace(fit, labels=part.axis)

    if len(x) <= first:
        return indices_of(Emulator(fitted(x, y)))
    emulator = fitted(x[:first], y[:first])
    failed, point = in_precision_of(x.dtype, find_failures, x, y)
    emulator = dataclasses.replace(emulator, runs=len(x), failed=failed, failed_point=point)
    return indices_of(Emulator(emulator), further_runs(inputs, x, y))


def _reduce(
    kind: type[FittedSurrogate], inputs: JointLaw, runs: ModelResults
) -> SobolIndices[Emulator]:
    """The indices from the runs at `sobol_design`, before the policy on failures."""
    each = [_reduce_part(kind, inputs, own) for own in runs.by_output(inputs)]
    return join_emulated(runs.outputs, each)


def _in_rounds(
    kind: type[FittedSurrogate],
    inputs: JointLaw,
    run: Callable[[range], ModelResults],
    budget: int,
    tolerance: float,
    drop: bool,
) -> tuple[SobolIndices, ModelResults]:
    """Add runs until the intervals are within the tolerance. `run` makes rows of the design."""
    size = rounds.first_round(inputs, budget)
    found = run(range(size))
    if is_traced(found.y):  # the model closes over something that is being differentiated
        raise ValueError(rounds.UNDER_JIT)
    while True:
        each = [_reduce_part(kind, inputs, own) for own in found.by_output(inputs)]
        width, name = max(zip(map(rounds.half_width, each), found.outputs.parts, strict=True))
        done, whose = len(found.x), f", of {name!r}" if len(each) > 1 else ""
        say(f"{done:,} runs: the largest half-width is {width:.3g}{whose} (aim: {tolerance:g})")
        if width <= tolerance or (each[0].failed and not drop):
            break
        # Past the emulator's limit the design grows in strides, so a round may add nothing.
        while size < budget and design_size(inputs, size) == done:
            size = rounds.next_round(inputs, size, width, tolerance, budget)
        if design_size(inputs, size) == done:
            break
        found = concatenated([found, run(range(done, size))])
    each = [rounds.with_verdict(result, tolerance) for result in each]
    return join_emulated(found.outputs, each), found


def sobol_reduce(
    inputs: JointLaw,
    points: Array | np.ndarray,
    values: ArrayLike,
    on_failure: str = "raise",
    method: str = "auto",
    outputs: Outputs | None = None,
) -> SobolIndices[Emulator]:
    """The result of `sobol` from the values at its points, with the policy for failures applied."""
    check_policy(on_failure)
    kind = fitted_kind(method)
    check_method(kind, inputs, None)
    values = values if is_traced(values) else np.asarray(values)
    outputs = outputs or Part(np.shape(values)[1:])
    check_outputs(inputs, min(len(points), most_runs(inputs)), False, outputs)
    with waiting("Sobol' indices"):
        result = _reduce(kind, inputs, ModelResults(points, values, None, outputs))  # pyright: ignore[reportArgumentType]
    return apply_failure_policy(result, on_failure, lambda: (points, values))


def sobol(
    f: Model,
    inputs: Inputs,
    *,
    key: PRNGKeyArray,
    runs: int,
    tolerance: float | None = None,
    method: str = "auto",
    derivatives: str | None = None,
    on_failure: str = "raise",
    mesh: Mesh | None = None,
) -> SobolIndices[Emulator]:
    """Main, total, pair, group and Shapley indices, from few runs of a model.

    The model runs at scrambled Sobol' points, an emulator is fitted to the results, and the indices
    are the emulator's. The intervals come from five more fits, each without a fifth of the runs.

    Args:
        f: The model: a JAX function or a `blackbox`. It takes a point `(d,)`, or the inputs by
            name. It returns a number, an array, or outputs by name, as in a dict. If it has a
            parameter `key`, it is stochastic, and each run gets a key of its own.
        inputs: The inputs' distributions. Up to 300 may vary; for more, use `screen`.
        key: A JAX PRNG key, which scrambles the points.
        runs: The budget of model runs, from 10. The emulator takes up to 20,000. Further ones
            correct its main and total indices, by pick-freeze on the model itself.
        tolerance: Add runs in rounds, and stop once every main and total interval has a half-width
            within this, or `runs` is spent. `converged` says which. Not under `jit`.
        method: The emulator: `"auto"`, `"spectral"` or `"process"`, as in `emulate`.
        derivatives: `"autodiff"` fits the gradients too. A value with its gradient is one run.
        on_failure: `"raise"` or `"drop"`, for runs that give NaN or infinity.
        mesh: Devices to share the model runs among.

    Returns:
        The indices with their intervals, and the emulator. Of named outputs, `result[name]` is the
        result of one.
    """
    law, kind = joint_law(inputs), fitted_kind(method)
    check_method(kind, law, None)
    run = functools.partial(
        run_model, f, law, key, runs, derivatives, on_failure, mesh, long_design
    )
    if tolerance is not None:
        tolerance = rounds.check_tolerance(tolerance)
        if not is_eager(f, law, key):
            raise ValueError(rounds.UNDER_JIT)
    with evaluator(f).keeping_runs():
        with waiting("Sobol' indices"):
            if tolerance is None:
                found = run()
                result = _reduce(kind, law, found)
            else:
                budget, drop = check_runs(runs, MIN_RUNS, "an emulator"), check_policy(on_failure)
                result, found = _in_rounds(kind, law, run, budget, tolerance, drop)
        return apply_failure_policy(result, on_failure, lambda: (found.x, found.y))
