"""The variances of any emulator and of its folds' fits, by pick-freeze on Sobol' points."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurr._analyses.sobol import dependent, pick_freeze
from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import ndtri, set_row, stop_gradient
from jaxsurr._backend.programs import averaging
from jaxsurr._designs.sobol import fixed_points
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.runs import FOLDS
from jaxsurr._emulators.shares import Variances
from jaxsurr._inputs.joint import JointLaw

# The points are this many successive blocks of one Sobol' sequence, whose spread gives the error.
REPLICATES = 8
# The exponentials spent for each run of the model, so that the quadrature's error falls with the
# emulator's. It takes about as long as the fit.
_WORK_PER_RUN, _RUNS_PAID_FOR = 1_800_000, (100, 1000)
# With more runs than each of these, the full fit's blocks are twice as long. A fold's are not.
_DOUBLING_RUNS = 128, 320
_BLOCK_SIZES = 64, 8192
# A rough fit stops sooner. With this many pairs of points over its held-out error, in standard
# deviations, the quadrature errs about a fifth as much as the fit's indices.
_PAIRS_BY_ERROR = 1000
_HELD_NUMBERS = 2**22  # predictions in memory at once
_SHARED_ORDER = 32  # successive points that share the order of their chain, and so stay even

Predict = Callable[[Float[Array, "n d"]], Float[Array, "n outputs"]]


class Quadrature(NamedTuple):
    """Variances of the standardised emulator."""

    replicates: Variances  # of the full fit, with a leading axis of blocks
    folds: Variances  # of each fold's fit, on the first points


def _floor_to_power_of_two(value: float) -> int:
    return 2 ** (max(1, int(value)).bit_length() - 1)


def _effort(emulator: FittedSurrogate) -> int:
    """Several outputs, and dependent inputs, need more work for the same error."""
    return 3 if emulator.q2.size > 1 or emulator.inputs.correlation is not None else 1


def _block_size(emulator: FittedSurrogate, rows: float) -> int:
    work = _WORK_PER_RUN * int(np.clip(len(emulator.cross_fit().folds), *_RUNS_PAID_FOR))
    size = _effort(emulator) * work / ((REPLICATES + FOLDS) * rows * emulator.cost())
    return int(np.clip(_floor_to_power_of_two(size), *_BLOCK_SIZES))


def _chunks_needed(emulator: FittedSurrogate, chunk: int, least: int, most: int) -> Array:
    """The chunks of each replicate: a power of two, from `least` to `most`."""
    cross = emulator.cross_fit()
    error = xp.sqrt(xp.min(xp.where(cross.scale > 0, stop_gradient(cross.unexplained), 1)))
    options = 2 ** np.arange(least.bit_length() - 1, most.bit_length(), dtype=np.int32)
    suffices = error * (REPLICATES * chunk * options) > _effort(emulator) * _PAIRS_BY_ERROR
    return xp.min(xp.where(suffices, options, most))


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


def integrate(
    emulator: FittedSurrogate, sets: Bool[Array, "sets free"] | None, is_wanted: bool | Array
) -> Quadrature:
    """The variances of these sets, or of single inputs. All use the same points.

    If the result is not wanted, no point is evaluated.
    """
    inputs, d = emulator.inputs, len(emulator.inputs.free)
    rows = 2.5 * d + 2
    if inputs.correlation is not None:
        rows = 2 * d + 2 + dependent.shapley_sets(d, 1)[0].shape[1]
    size = _block_size(emulator, rows)
    chunk = min(size, _floor_to_power_of_two(_HELD_NUMBERS / (rows * (emulator.q2.size + d))))
    of_fold = size // chunk
    most = of_fold * 2 ** sum(len(emulator.cross_fit().folds) > runs for runs in _DOUBLING_RUNS)
    needed = _chunks_needed(emulator, chunk, of_fold, most)
    unit = fixed_points(REPLICATES * most * chunk, 2 * d)
    orders = np.random.RandomState(0).random_sample((len(unit) // _SHARED_ORDER, d))
    places = xp.repeat(np.argsort(orders).astype(np.int32), _SHARED_ORDER, axis=0)
    unit, places = (a.reshape(-1, chunk, a.shape[1]) for a in (unit, places))
    control, outputs = emulator.closed_form()[0], emulator.q2.size

    def on_chunk(fit: Array, number: Array, replicate: Array) -> Variances:
        def predict(x: Array) -> Array:
            """The standardised outputs, then any control's."""
            if control is None:
                return emulator.standardised(x, fit)
            return xp.concatenate(emulator.with_control(x, fit), axis=1)

        if inputs.correlation is None:
            return _independent(predict, inputs, sets, unit[number], places[number])
        return _dependent(predict, inputs, sets, unit[number], replicate)

    @loops.checkpoint
    def add(sums: Variances, job: Array) -> tuple[Variances, None]:
        """The sums have a row for each replicate, then one for each fold."""
        fit, number = job
        replicate = xp.where(fit == 0, number // needed, 0)
        row = xp.where(fit == 0, replicate, REPLICATES - 1 + fit)

        def added() -> Variances:
            found = on_chunk(fit, number, replicate)
            return jax.tree.map(lambda a, b: set_row(a, row, a[row] + b), sums, found)

        return loops.cond(is_wanted & (replicate < REPLICATES), added, lambda: sums), None

    jobs = [(0, number) for number in range(len(unit))]
    jobs = jobs + [(1 + fold, number) for fold in range(FOLDS) for number in range(of_fold)]
    shape = REPLICATES + FOLDS, outputs if control is None else 2 * outputs
    sums = Variances(*[xp.zeros((*shape, d if sets is None else len(sets)))] * 3)
    if sets is None:
        pairs = xp.zeros((*shape, d, d)) if inputs.correlation is None else None
        sums = sums._replace(joint=sums.main, pairs=pairs)
    with averaging():
        sums = loops.scan(add, sums, xp.asarray(jobs, np.int32))[0]
    replicates = jax.tree.map(lambda a: a[:REPLICATES] / needed, sums)
    folds = jax.tree.map(lambda a: a[REPLICATES:, :outputs] / of_fold, sums)
    if control is None:
        return Quadrature(replicates, folds)

    def corrected(both: Array, exact: Array) -> Array:
        """The same points err on the emulator with closed forms much as they do on this one."""
        weight = emulator.control_weight().reshape(1, -1, *[1] * (exact.ndim - 1))
        return both[:, :outputs] + weight * (exact[None] - both[:, outputs:])

    return Quadrature(jax.tree.map(corrected, replicates, control.variances(sets)), folds)
