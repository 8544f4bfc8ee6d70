"""Pick-freeze on the model itself, with the runs past the most that an emulator takes.

The emulator is the control variate: its own variances are known, and the runs only have to measure
how the model's differ from them. That removes the emulator's bias, however poor it is.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsurr._designs.sobol import sobol_points
from jaxsurr._emulators.fitted import FittedEmulator
from jaxsurr._emulators.fitting import design, most_runs
from jaxsurr._emulators.shares import Variances
from jaxsurr._inputs.inputs import Inputs
from jaxsurr._sobol import dependent, pick_freeze
from jaxsurr._sobol.quadrature import REPLICATES

_LEAST_PAIRS = 16 * REPLICATES  # fewer cannot say how wrong they are, and are not run


class ModelRuns(NamedTuple):
    """The runs of each pair of points `A` and `B`: those two, and two more for each input."""

    x: Float[Array, "pairs rows d"]
    y: Float[Array, "pairs rows outputs"]


def rows_per_pair(inputs: Inputs) -> int:
    """The runs that one pair of points takes."""
    return 2 * len(inputs._free) + 2


@eqx.filter_jit
def long_design(inputs: Inputs, key: PRNGKeyArray, runs: int) -> Float[Array, "runs d"]:
    """The emulator's points, then whole pairs. A larger budget only adds points."""
    first = min(runs, most_runs(inputs))
    pairs = (runs - first) // rows_per_pair(inputs) // REPLICATES * REPLICATES
    if pairs < _LEAST_PAIRS:
        return design(inputs, key, first)
    d = len(inputs._free)
    unit, singles = sobol_points(jax.random.fold_in(key, 1), pairs, 2 * d), jnp.eye(d, dtype=bool)
    if inputs.correlation is None:
        swapped = pick_freeze.swapped(unit[:, :d], unit[:, d:], singles)
        points = inputs.quantile(inputs._spread(swapped, 0.5))
    else:
        sets = jnp.concatenate([singles, ~singles])
        points = dependent.points(inputs, ndtri(unit[:, :d]), ndtri(unit[:, d:]), sets)
    further = points.swapaxes(0, 1).reshape(-1, inputs.dim)
    return jnp.concatenate([design(inputs, key, first), further])


def differences(emulator: FittedEmulator, runs: ModelRuns) -> Variances:
    """The model's standardised variances less the emulator's, on each block of the pairs."""
    cross, (_, rows, d) = emulator._cross_fit(), runs.x.shape
    free = len(emulator.inputs._free)

    def variances(values: Array) -> Variances:
        if emulator.inputs.correlation is None:
            return pick_freeze.set_variances(values.swapaxes(0, 1))
        return dependent.dependent_variances(values.swapaxes(0, 1), free, None)

    def on_block(block: ModelRuns) -> Variances:
        predicted = emulator._standardised(block.x.reshape(-1, d), 0).reshape(block.y.shape)
        scale = jnp.where(cross.scale > 0, cross.scale, 1)
        seen = (block.y - cross.centre[None, None]) / scale[None, None]
        # A pair with a failed run says nothing, so there the model is taken to be the emulator.
        seen = jnp.where(jnp.isfinite(seen).all(axis=(1, 2), keepdims=True), seen, predicted)
        return jax.tree.map(jnp.subtract, variances(seen), variances(predicted))

    return jax.lax.map(
        on_block, jax.tree.map(lambda a: a.reshape(REPLICATES, -1, rows, a.shape[-1]), runs)
    )
