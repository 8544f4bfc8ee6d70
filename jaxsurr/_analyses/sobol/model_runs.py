"""Pick-freeze on the model itself, with the runs past the most that an emulator takes.

The emulator is the control variate: its own variances are known, and the runs only have to measure
how the model's differ from them. That removes the emulator's bias, however poor it is.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsurr._analyses.sobol import dependent, pick_freeze
from jaxsurr._analyses.sobol.quadrature import REPLICATES
from jaxsurr._designs.sobol import sobol_points
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.limits import most_runs
from jaxsurr._emulators.running import design
from jaxsurr._emulators.shares import Variances
from jaxsurr._inputs.joint import JointLaw

_LEAST_PAIRS = 16 * REPLICATES  # fewer cannot say how wrong they are, and are not run
# Pick-freeze counts noise in every total index, so some points are run twice to measure it: to 9%.
_REPEATS = 256


class ModelRuns(NamedTuple):
    """The runs of each pair of points `A` and `B`: those two, and two more for each input."""

    x: Float[Array, "pairs rows d"]
    y: Float[Array, "pairs rows outputs"]
    repeated: Float[Array, "2 repeats outputs"]  # the first points' results, and their second ones


def _sizes(inputs: JointLaw) -> tuple[int, int, int]:
    """The most runs of the emulator, how many of those are repeated, and the runs of a pair."""
    first = most_runs(inputs)
    return first, min(first, _REPEATS), 2 * len(inputs.free) + 2


def further_runs(inputs: JointLaw, x: Array, y: Array) -> ModelRuns:
    """The runs of a `long_design` that the emulator does not take."""
    (first, repeats, rows), y = _sizes(inputs), y.reshape(len(y), -1)
    start = first + repeats
    twice = np.stack([np.arange(repeats), np.arange(first, start)])
    pairs = (a[start:].reshape(-1, rows, a.shape[1]) for a in (x, y))
    return ModelRuns(*pairs, repeated=y[twice])


def measured_noise(emulator: FittedSurrogate, runs: ModelRuns) -> tuple[Array, Array]:
    """The standardised variance of the noise, from the repeats, and its standard error."""
    scale = emulator.cross_fit().scale
    halves = ((runs.repeated[0] - runs.repeated[1]) / jnp.where(scale > 0, scale, 1)[None]) ** 2 / 2
    finished = jnp.isfinite(halves)
    count = jnp.maximum(finished.sum(axis=0), 1).astype(halves.dtype)
    noise = jnp.where(finished, halves, 0).sum(axis=0) / count
    return noise, noise * jnp.sqrt(2 / count)


def design_size(inputs: JointLaw, runs: int) -> int:
    """How many points the `long_design` of a budget has."""
    first, repeats, rows = _sizes(inputs)
    pairs = (runs - first - repeats) // rows // REPLICATES * REPLICATES
    if pairs < _LEAST_PAIRS:
        return min(runs, first)
    return first + repeats + pairs * rows


@eqx.filter_jit
def long_design(inputs: JointLaw, key: PRNGKeyArray, runs: int) -> Float[Array, "runs d"]:
    """The emulator's points, some of them again, then pairs. A larger budget only adds points."""
    first, repeats, rows = _sizes(inputs)
    pairs = (design_size(inputs, runs) - first - repeats) // rows
    fitted = design(inputs, key, min(runs, first))
    if pairs <= 0:
        return fitted
    d = len(inputs.free)
    unit, singles = sobol_points(jax.random.fold_in(key, 1), pairs, 2 * d), jnp.eye(d, dtype=bool)
    if inputs.correlation is None:
        swapped = pick_freeze.swapped(unit[:, :d], unit[:, d:], singles)
        points = inputs.quantile(inputs.spread(swapped, 0.5))
    else:
        sets = jnp.concatenate([singles, ~singles])
        points = dependent.points(inputs, ndtri(unit[:, :d]), ndtri(unit[:, d:]), sets)
    further = points.swapaxes(0, 1).reshape(-1, inputs.dim)
    return jnp.concatenate([fitted, fitted[:repeats], further])


def differences(emulator: FittedSurrogate, runs: ModelRuns) -> Variances:
    """The model's standardised variances less the emulator's, on each block of the pairs."""
    cross, (_, rows, d) = emulator.cross_fit(), runs.x.shape
    free = len(emulator.inputs.free)

    def variances(values: Array) -> Variances:
        if emulator.inputs.correlation is None:
            return pick_freeze.set_variances(values.swapaxes(0, 1))
        return dependent.dependent_variances(values.swapaxes(0, 1), free, None)

    def on_block(x: Array, y: Array) -> Variances:
        predicted = emulator.standardised(x.reshape(-1, d), 0).reshape(y.shape)
        scale = jnp.where(cross.scale > 0, cross.scale, 1)
        seen = (y - cross.centre[None, None]) / scale[None, None]
        # A pair with a failed run says nothing, so there the model is taken to be the emulator.
        seen = jnp.where(jnp.isfinite(seen).all(axis=(1, 2), keepdims=True), seen, predicted)
        return jax.tree.map(jnp.subtract, variances(seen), variances(predicted))

    blocks = (a.reshape(REPLICATES, -1, rows, a.shape[-1]) for a in (runs.x, runs.y))
    return jax.lax.map(lambda block: on_block(*block), tuple(blocks))
