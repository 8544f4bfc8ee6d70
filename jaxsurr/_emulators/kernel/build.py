"""Building a kernel emulator from a model."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsurr._backend.precision import in_precision_of
from jaxsurr._core.checks import check_key, check_runs, is_traced
from jaxsurr._core.subsets import check_order
from jaxsurr._derivatives.at_sample.field import Given, Layout, Sites
from jaxsurr._derivatives.at_sample.layouts import choose_layout
from jaxsurr._derivatives.at_sample.sampling import (
    as_rows,
    count_failures,
    gradient_notes,
    measure,
    pilot_runs,
    place,
    precision,
    steps_for_model,
)
from jaxsurr._designs.scheme import Scheme, as_scheme
from jaxsurr._designs.sobol import draw_scramble
from jaxsurr._emulators.base import join_surrogates
from jaxsurr._emulators.kernel.emulator import KernelSurrogate
from jaxsurr._emulators.kernel.expansion import expand, predict
from jaxsurr._emulators.kernel.tuning import KERNEL
from jaxsurr._evaluation.chunks import check_mesh
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.failures import check_policy, fail_together
from jaxsurr._inputs.inputs import Inputs, joint_law
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._inputs.parse import are_default
from jaxsurr._names.by_output import for_each
from jaxsurr._names.matching import match_names
from jaxsurr._names.outputs import Outputs, Part, split

MIN_POINTS = 10
MAX_NUMBERS = 2**24  # cross-partials held, over all points and outputs


def _check_sampling(inputs: JointLaw, given: Inputs) -> JointLaw:
    """The distribution G, with the inputs' names. It must not leave their support."""
    sampling = joint_law(given)
    if sampling.dim != inputs.dim:
        raise ValueError(f"sampling has {sampling.dim} inputs, and the model {inputs.dim}.")
    laws = sampling.marginals
    is_unnamed = are_default(sampling.names) or are_default(inputs.names)
    if not is_unnamed or set(sampling.names) == set(inputs.names):
        entries = list(zip(sampling.names, laws, strict=True))
        laws = match_names("sampling", entries, inputs.names, or_position=True)
    sampling = JointLaw(laws, names=inputs.names)
    for j in set(sampling.free) ^ set(inputs.free):
        raise ValueError(
            f"Input {inputs.names[j]!r} must vary in sampling if and only if in inputs."
        )
    if not is_traced((inputs, sampling)):
        for name, outer, inner in zip(inputs.names, inputs.marginals, laws, strict=True):
            (low, high), (start, end) = outer.support(), inner.support()
            if start < low or end > high:
                raise ValueError(
                    f"Input {name!r}: the sampling distribution reaches [{start}, {end}], outside "
                    f"[{low}, {high}], where the model is never run."
                )
    return sampling


@eqx.filter_jit
def _reduce(
    inputs: JointLaw,
    sampling: JointLaw | None,
    layout: Layout,
    sites: Sites,
    values: Float[Array, "*output rows n"],
    runs: int,
    eps: float,
) -> KernelSurrogate:
    """The emulator from the model's values around each point, with its q2 at those points."""
    shape, values = values.shape[:-2], values.reshape(-1, *values.shape[-2:]).astype(float)
    failed, failed_point, works = count_failures(inputs, [layout], [sites], [values])
    y, derivatives, _ = jax.vmap(lambda rows: layout.reduce(rows, sites))(values)
    y, derivatives = jnp.where(works[None], y, 0), jnp.where(works[None, None], derivatives, 0)
    mass = works / works.mean(dtype=y.dtype)
    varying = (inputs if sampling is None else sampling).varying()
    expansion = expand(varying, sites.x, sites.rank, mass, y, derivatives)

    start = y[:, jnp.argmax(works), None]
    mean = start + ((y - start) * mass[None]).mean(1, keepdims=True)
    centred = jnp.where(works[None], y - mean, 0)
    variance = (centred**2 * mass[None]).mean(1)
    constant = jnp.abs(centred).max(1) <= KERNEL.constant_range * eps * jnp.abs(mean[:, 0])
    some = slice(KERNEL.checked_points)
    errors = centred[:, some] - predict(expansion, varying, sites.x[:, some])
    missed = (errors**2 * mass[None, some]).sum(1) / mass[some].sum()
    q2 = jnp.where(constant, jnp.nan, 1 - missed / jnp.where(constant, 1, variance))
    q2, mean, variance, constant = (a.reshape(shape) for a in (q2, mean, variance, constant))
    return KernelSurrogate(
        inputs=inputs,
        q2=q2,
        mean=mean,
        variance=variance,
        constant=constant,
        failed=failed,
        failed_point=failed_point,
        sampling=sampling,
        expansion=expansion,
        order=layout.order,
        runs=runs,
    )


def _by_output(outputs: Outputs, values: Float[Array, "*output rows n"]) -> list[Array]:
    """The values of each part of the output. A run that failed in any part has failed in all."""
    if isinstance(outputs, Part):
        return [values]
    rows, n = values.shape[-2:]
    runs = fail_together(values.reshape(-1, rows * n).T).reshape(-1, *outputs.shape)
    return [jnp.moveaxis(a, 0, -1).reshape(*a.shape[1:], rows, n) for a in split(outputs, runs)]


def _build(
    f: Model,
    inputs: JointLaw,
    sampling: JointLaw | None,
    key: PRNGKeyArray,
    layout: Layout,
    n: int,
    scheme: Scheme,
    drop: bool,
    mesh: Mesh | None,
) -> tuple[KernelSurrogate, Outputs, Sites, Array]:
    """Run the model. Returns the emulator, and the outputs' structure, the sites and the values."""

    def check(outputs: Outputs) -> None:
        for part in outputs.parts.values():
            numbers = n * max(layout.runs, layout.subset_count) * part.size
            if not 0 < numbers <= MAX_NUMBERS:
                raise ValueError(
                    f"This kernel emulator would hold {numbers:,} numbers, and the limit is "
                    f"{MAX_NUMBERS:,}: use fewer runs or outputs, or a lower order."
                )

    f, _, outputs, _ = evaluator(f).bind(
        inputs, check, "The kernel emulator", isinstance(layout, Given)
    )
    source = inputs if sampling is None else sampling
    steps = steps_for_model(f, source, scheme, layout.order, 0.0, key, drop)
    scramble, directions = draw_scramble(key, layout.d), jax.random.fold_in(key, 2)
    (sites,) = place([layout], source.varying(), scramble, directions, n, steps)
    values = measure(f, inputs, layout, sites, drop, mesh)
    runs, eps = n * layout.runs + pilot_runs(scheme), precision(f, inputs.dim)
    parts = _by_output(outputs(), values)
    each = [_reduce(inputs, sampling, layout, sites, part, runs, eps) for part in parts]
    return join_surrogates(outputs(), each), outputs(), sites, values


def emulate_kernel(
    f: Model,
    inputs: Inputs,
    *,
    key: PRNGKeyArray,
    runs: int,
    order: int | None,
    derivatives: str | None,
    sampling: Inputs | None,
    scheme: Scheme | None,
    directions: int | None,
    on_failure: str,
    mesh: Mesh | None,
) -> tuple[KernelSurrogate, Callable[[], tuple[Array, Array]]]:
    """The surrogate of `emulate(method="kernel")`, and what gives its runs in case one failed."""
    law, key, scheme = joint_law(inputs), check_key(key), as_scheme(scheme)
    law.require("The kernel emulator")
    drop, d = check_policy(on_failure), law.varying().dim
    check_mesh(mesh)
    if order is None:
        order = 1
    order = min(d, check_order(order, law.dim))
    source = None if sampling is None else _check_sampling(law, sampling)
    layout = choose_layout(scheme, d, order, directions, derivatives)
    what = f"a kernel emulator of order {order} in {d} inputs"
    runs = check_runs(runs, MIN_POINTS * layout.runs + pilot_runs(scheme), what)
    n = (runs - pilot_runs(scheme)) // layout.runs
    surrogate, outputs, sites, values = evaluator(f).run(
        _build, law, source, key, layout, n, scheme, drop, mesh
    )
    if isinstance(layout, Given) and not is_traced(values):
        notes = gradient_notes(law, outputs, sites.x, values)
        surrogate = for_each(lambda one: dataclasses.replace(one, notes=notes), surrogate)
    rows = functools.partial(
        in_precision_of, surrogate.q2.dtype, as_rows, law, layout, sites, values
    )
    return surrogate, rows
