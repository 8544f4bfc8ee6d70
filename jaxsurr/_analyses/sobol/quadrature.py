"""The variances of any emulator and of its folds' fits, by pick-freeze on Sobol' points."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurr._analyses.sobol import dependent, pick_freeze
from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import ndtri
from jaxsurr._designs.sobol import fixed_points
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.runs import FOLDS
from jaxsurr._emulators.shares import Variances
from jaxsurr._inputs.joint import JointLaw

# The points are this many successive blocks of one Sobol' sequence, whose spread gives the error.
REPLICATES = 8
# The exponentials spent for each run of the model, so that the quadrature's error falls with the
# emulator's. It takes about as long as the fit.
_WORK_PER_RUN, _RUNS_PAID_FOR = 1_700_000, (100, 1000)
# With more runs than each of these, the full fit's blocks are twice as long. A fold's are not.
_DOUBLING_RUNS = 128, 320
_BLOCK_SIZES = 64, 8192
_HELD_NUMBERS = 2**22  # predictions in memory at once
_SHARED_ORDER = 32  # successive points that share the order of their chain, and so stay even

Predict = Callable[[Float[Array, "n d"]], Float[Array, "n outputs"]]


class Quadrature(NamedTuple):
    """Variances of the standardised emulator."""

    replicates: Variances  # of the full fit, with a leading axis of blocks
    folds: Variances  # of each fold's fit, on the first block


def _floor_to_power_of_two(value: float) -> int:
    return 2 ** (max(1, int(value)).bit_length() - 1)


def _block_size(emulator: FittedSurrogate, rows: float) -> int:
    work = _WORK_PER_RUN * int(np.clip(len(emulator.cross_fit().folds), *_RUNS_PAID_FOR))
    if emulator.q2.size > 1 or emulator.inputs.correlation is not None:
        work = work * 3  # these need more work for the same error
    size = _floor_to_power_of_two(work / ((REPLICATES + FOLDS) * rows * emulator.cost()))
    return int(np.clip(size, *_BLOCK_SIZES))


def _at(predict: Predict, points: Float[Array, "... d"]) -> Float[Array, "... outputs"]:
    values = predict(points.reshape(-1, points.shape[-1]))
    return values.reshape(*points.shape[:-1], values.shape[-1])


def _independent(
    predict: Predict, inputs: JointLaw, sets: Array | None, unit: Array, places: Array
) -> Variances:
    d = len(inputs.free)
    pair = inputs.quantile(inputs.spread(xp.stack([unit[:, :d], unit[:, d:]]), 0.5))
    first, second = inputs.narrow(pair)
    points = pick_freeze.swapped(first, second, xp.eye(d, dtype=bool) if sets is None else sets)
    if sets is not None:
        return pick_freeze.set_variances(_at(predict, inputs.complete(points)))
    # Interactions are small beside main effects, so half the points serve to split them.
    half = max(1, len(unit) // 2)
    between = pick_freeze.chain(first[:half], second[:half], places[:half])
    rows = xp.concatenate([points.reshape(-1, d), between.reshape(-1, d)])
    values, on_chain = xp.split(predict(inputs.complete(rows)), [len(points) * len(unit)])
    values = values.reshape(len(points), len(unit), -1)
    on_chain = on_chain.reshape(d - 1, half, values.shape[-1])
    return pick_freeze.set_variances(values)._replace(
        joint=pick_freeze.joint_variances(values[:, :half], on_chain, places[:half]),
        pairs=pick_freeze.pair_variances(values),
    )


def _dependent(
    predict: Predict, inputs: JointLaw, sets: Array | None, unit: Array, block: Array
) -> Variances:
    d, weights = len(inputs.free), None
    asked = xp.eye(d, dtype=bool) if sets is None else sets
    kept = xp.concatenate([asked, ~asked])
    if sets is None:
        more, weights = dependent.shapley_sets(d, REPLICATES)
        kept = xp.concatenate([kept, xp.asarray(more)[block]])
        weights = xp.asarray(weights, unit.dtype)[block]
    values = _at(predict, dependent.points(inputs, ndtri(unit[:, :d]), ndtri(unit[:, d:]), kept))
    return dependent.dependent_variances(values, len(asked), weights)


def integrate(emulator: FittedSurrogate, sets: Bool[Array, "sets free"] | None) -> Quadrature:
    """The variances of these sets, or of single inputs. All use the same points."""
    inputs, d = emulator.inputs, len(emulator.inputs.free)
    rows = 2.5 * d + 2
    if inputs.correlation is not None:
        rows = 2 * d + 2 + dependent.shapley_sets(d, 1)[0].shape[1]
    size = _block_size(emulator, rows)
    chunk = min(size, _floor_to_power_of_two(_HELD_NUMBERS / (rows * (emulator.q2.size + d))))
    parts = 2 ** sum(len(emulator.cross_fit().folds) > runs for runs in _DOUBLING_RUNS)
    count = REPLICATES * parts
    unit = fixed_points(count * size, 2 * d)
    orders = np.random.RandomState(0).random_sample((len(unit) // _SHARED_ORDER, d))
    places = xp.repeat(np.argsort(orders).astype(np.int32), _SHARED_ORDER, axis=0)
    unit, places = (a.reshape(count, size // chunk, chunk, -1) for a in (unit, places))

    def on_block(predict: Predict, block: Array) -> Variances:
        @loops.checkpoint
        def on_chunk(part: tuple[Array, Array]) -> Variances:
            if inputs.correlation is None:
                return _independent(predict, inputs, sets, *part)
            return _dependent(predict, inputs, sets, part[0], block // parts)

        found = loops.each(on_chunk, (unit[block], places[block]))
        return jax.tree.map(lambda a: a.mean(axis=0), found)

    control, _ = emulator.closed_form()

    def predict(x: Array, fit: Array) -> Array:
        """The standardised outputs, then any control's."""
        if control is None:
            return emulator.standardised(x, fit)
        return xp.concatenate(emulator.with_control(x, fit), axis=1)

    def one(job: Array) -> Variances:
        return on_block(lambda x: predict(x, job[0]), job[1])

    jobs = [(0, block) for block in range(count)] + [(1 + k, 0) for k in range(FOLDS)]
    found = loops.each(one, xp.asarray(jobs, np.int32))

    def by_replicate(values: Array) -> Array:
        return values[:count].reshape(REPLICATES, parts, *values.shape[1:]).mean(axis=1)

    outputs = emulator.q2.size
    replicates = jax.tree.map(by_replicate, found)
    folds = jax.tree.map(lambda a: a[count:, :outputs], found)
    if control is None:
        return Quadrature(replicates, folds)

    def corrected(both: Array, exact: Array) -> Array:
        """The same points err on the emulator with closed forms much as they do on this one."""
        weight = emulator.control_weight().reshape(1, -1, *[1] * (exact.ndim - 1))
        return both[:, :outputs] + weight * (exact[None] - both[:, outputs:])

    return Quadrature(jax.tree.map(corrected, replicates, control.variances(sets)), folds)
