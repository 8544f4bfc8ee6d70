"""`sobol`: from a model to its indices, through an emulator."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxsurr._analyses.emulator import Emulator, join_emulated
from jaxsurr._analyses.sobol.model_runs import design_size, further_runs, long_design
from jaxsurr._analyses.sobol.result import SobolIndices, indices_of, with_key, with_sample
from jaxsurr._analyses.sobol.sampled import SampledIndices
from jaxsurr._backend.precision import in_precision_of, is_eager
from jaxsurr._core.checks import check_choice, check_key, check_runs, is_traced
from jaxsurr._core.waiting import waiting
from jaxsurr._emulators import limits
from jaxsurr._emulators.bounds import GivenBounds, read_bounds
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.fitting import check_method, fit_runs
from jaxsurr._emulators.limits import check_outputs, check_size, most_runs
from jaxsurr._emulators.methods import fitted_kind, fitted_kinds
from jaxsurr._emulators.running import ModelResults, concatenated, run_model
from jaxsurr._emulators.runs import MIN_RUNS
from jaxsurr._evaluation.chunks import check_mesh
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.failures import apply_failure_policy, check_policy, find_failures
from jaxsurr._inputs.inputs import Inputs, joint_law
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.by_output import map_results
from jaxsurr._names.outputs import Outputs, Part
from jaxsurr._studies import rounds
from jaxsurr._studies.rounds import Round
from jaxsurr._studies.sampling import Sampler, kind_of, least_runs

# The runs of a cheap model's emulator. Sampling gives the accuracy; these take seconds to fit.
_SHORT_RUNS, _SHORT_RUNS_PER_INPUT = (256, 1024), 5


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
        return dataclasses.replace(fit, labels=part.axis, output_bounds=runs.output_range())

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


def _emulated_rounds(
    kind: type[FittedSurrogate],
    inputs: JointLaw,
    run: Callable[[range], ModelResults],
    budget: int,
    tolerance: float | None,
) -> Iterator[Round[SobolIndices[Emulator]]]:
    """The results of more and more runs; with no tolerance, of all at once.

    `run` makes rows of the design.
    """
    size = budget if tolerance is None else rounds.first_round(inputs, budget)
    found = run(range(size))
    if tolerance is not None and is_traced(found.y):
        raise ValueError(rounds.UNDER_JIT)  # the model closes over something being differentiated
    while True:
        result, done = _reduce(kind, inputs, found), len(found.x)
        yield Round(result, (found.x, found.y))
        if tolerance is None:
            return
        # Past the emulator's limit the design grows in strides, so a round may add nothing.
        while size < budget and design_size(inputs, size) == done:
            size = rounds.next_round(inputs, size, rounds.half_width(result)[0], tolerance, budget)
        if design_size(inputs, size) == done:
            return
        found = concatenated([found, run(range(done, size))])


def _short_fit(inputs: JointLaw) -> int:
    """The runs that the emulator of a cheap model takes: few enough to be fitted in seconds."""
    return int(np.clip(_SHORT_RUNS_PER_INPUT * len(inputs.free), *_SHORT_RUNS))


def _is_cheap(f: Model, inputs: JointLaw, runs: int) -> bool:
    """Whether this is a JAX model that is run so often that a full fit would be the longer wait."""
    if runs <= limits.MAX_RUNS or not (kind := kind_of(f, inputs)).is_pure:
        return False
    return runs - _short_fit(inputs) >= least_runs(inputs, kind)


def _cheap_rounds(
    emulated: Iterator[Round[SobolIndices[Emulator]]],
    sampled: Iterator[Round[SampledIndices]],
    tolerance: float | None,
) -> Iterator[Round[SobolIndices[Emulator]]]:
    """The rounds of a short fit, and then its last result weighed against each of sampling's."""
    last = next(emulated)
    if tolerance is not None:
        yield last
        for last in emulated:
            yield last
    for sample, _ in sampled:
        yield Round(map_results(with_sample, last.result, sample), None)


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
    return apply_failure_policy(result, on_failure, lambda: (points, np.asarray(values)))


def _check_budget_for_many(f: Model, inputs: JointLaw, runs: int) -> None:
    if runs < (least := least_runs(inputs, kind_of(f, inputs))):
        raise ValueError(
            f"An emulator takes up to {limits.MAX_INPUTS} varying inputs, not "
            f"{len(inputs.free):,}, and sampling needs at least {least:,} runs for so many. With "
            "fewer runs use js.screen, and fix the inputs that do not matter."
        )


def sobol(
    f: Model,
    inputs: Inputs,
    *,
    key: PRNGKeyArray,
    runs: int,
    tolerance: float | None = None,
    method: str = "auto",
    derivatives: str | None = None,
    output_bounds: GivenBounds = None,
    on_failure: str = "raise",
    mesh: Mesh | None = None,
) -> SobolIndices[Emulator]:
    """Find which inputs cause the variance of a model's output, from few runs of the model.

    The result has main, total, pair, group and Shapley indices: see `SobolIndices`.

    The model runs at scrambled Sobol' points, an emulator is fitted to the results, and the indices
    are the emulator's. The intervals come from five more fits, each without a fifth of the runs.

    Args:
        f: The model: a JAX function or a `blackbox`. It takes a point `(d,)`, or the inputs by
            name. It returns a number, an array, or outputs by name, as in a dict. If it has a
            parameter `key`, it is stochastic, and each run gets a key of its own.
        inputs: The inputs' distributions. If over 300 vary, the default is `"sampling"`.
        key: A JAX PRNG key, which scrambles the points.
        runs: The most runs of the model to make, at least 10. The emulator is fitted to up to
            20,000. Further runs correct its main and total indices by direct sampling
            (pick-freeze). A JAX model with over 20,000 runs is taken to be cheap: by default its
            emulator then gets only a few hundred of them, and the rest are sampled.
        tolerance: Add runs in rounds, and stop once every main and total interval has a half-width
            within this, or `runs` is spent. `converged` says which. Not under `jit`.
        method: The emulator: `"auto"`, `"spectral"` or `"process"`, as in `emulate`. Or
            `"sampling"`, for a cheap model: pick-freeze with no emulator, from about 128 runs an
            input. It gives main and total indices, and those of the groups in `inputs`.
        derivatives: `"autodiff"` fits the gradients too, and `"given"` those of a model that
            returns `(value, gradient)`. A value with its gradient is one run.
        output_bounds: `(low, high)` that the output is known to keep within, with `None` for no
            limit; for named outputs, also a dict of those. No prediction or interval leaves them,
            and a result outside them raises `FailedRunsError`.
        on_failure: What to do if runs give NaN or infinity: `"raise"` a `FailedRunsError`, which
            keeps all the runs, or `"drop"` the failed ones and warn.
        mesh: Devices to share the model runs among.

    Returns:
        The indices with their intervals, and the emulator. Of named outputs, `result[name]` is the
        result of one. Sampling gives a `SampledIndices`, which has those fields of a `SobolIndices`
        that need no emulator.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> def power(volts, amps):
        ...     return volts * amps
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> result = js.sobol(power, inputs, key=jax.random.key(0), runs=32)
        >>> print(result.main.round(2))  # the share of the variance that each causes alone
        [0.19 0.75]
        >>> print(result.total.round(2))  # and with its interactions
        [0.25 0.81]
    """
    law, key, drop = joint_law(inputs), check_key(key), check_policy(on_failure)
    check_choice("method", method, (*fitted_kinds(), "sampling"))
    check_mesh(mesh)
    bounds = read_bounds(output_bounds)
    runs = check_runs(runs, MIN_RUNS, "an emulator" if method != "sampling" else "sampling")
    if tolerance is not None:
        tolerance = rounds.check_tolerance(tolerance)
        if not is_eager(f, law, key):
            raise ValueError(rounds.UNDER_JIT)
    is_default = method == "auto" and derivatives in (None, "estimate")
    if is_default and law.varying().dim > limits.MAX_INPUTS:
        _check_budget_for_many(f, law, runs)
        method = "sampling"

    def sampled(runs: int) -> Iterator[Round[SampledIndices]]:
        sampler = Sampler(evaluator(f), law, kind_of(f, law), key, drop, mesh)
        if tolerance is None:
            yield sampler.sample(runs)
        else:
            yield from sampler.rounds(runs)

    def emulated(runs: int) -> Iterator[Round[SobolIndices[Emulator]]]:
        kind = fitted_kind(method)
        check_method(kind, law, None)
        run = functools.partial(
            run_model, f, law, key, runs, derivatives, on_failure, mesh, long_design, bounds=bounds
        )
        return _emulated_rounds(kind, law, run, runs, tolerance)

    with evaluator(f).keeping_runs():
        with waiting("Sobol' indices"):
            study: Iterator[Round]
            if method == "sampling":
                if derivatives not in (None, "estimate"):
                    raise ValueError("Sampling uses no gradients: leave out derivatives=.")
                if bounds:
                    raise ValueError("Sampling builds no emulator: leave out output_bounds=.")
                study = sampled(runs)
            elif is_default and _is_cheap(f, law, runs):
                short = _short_fit(law)
                study = _cheap_rounds(emulated(short), sampled(runs - short), tolerance)
            else:
                study = emulated(runs)
            if tolerance is None:
                result, finished = next(study)
            else:
                result, finished = rounds.until_within(study, tolerance, drop)
        if method != "sampling":
            result = map_results(lambda one: with_key(one, key), result)
        return apply_failure_policy(result, on_failure, lambda: finished or (None, None))
