"""Importance by the whole distribution of the output: Borgonovo's delta (2007), and PAWN.

PAWN is that of Pianosi and Wagener (2018), with the median over ten slices. Both measures compare
the output's distribution function, given an input, with its overall one. Every value of the input
has the same points of the others, so the functions are equal for an idle input, with no bias.
"""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsurr._analyses import draws
from jaxsurr._analyses.base import Analysis
from jaxsurr._analyses.sobol.groups import pool
from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import add_at, stop_gradient
from jaxsurr._backend.programs import averaging
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._names.tables import NORMAL_95, IndexTable

_VALUES, _SLICES = 30, 10  # of each input: for delta, and for PAWN
_OTHERS = 128, 512  # points for the other inputs: the fewest and the most
_FOLD_SHARE = 8  # the folds' fits use one in so many of them
_BINS = 64  # of equal probability, at whose edges the distribution functions are compared
# A swing of their difference is real if it is this many standard errors of a count in one bin.
_REAL_SWING = 3.0
# Bins and slices are coarse for an input that nearly fixes the output, by about this share.
_COARSENESS = 0.04


def _gaps(y: Float[Array, "size n"], weights: Float[Array, " size"]) -> Float[Array, "size bins"]:
    """The distribution function for each value of the input, less that of them all."""
    size, n = y.shape
    order = xp.argsort(stop_gradient(y).ravel())
    below = xp.cumsum(xp.repeat(weights, n)[order]) / n
    places = xp.searchsorted(below, xp.linspace(1e-6, 1 - 1e-6, _BINS + 1, dtype=y.dtype))
    edges = stop_gradient(y).ravel()[order[xp.minimum(places, y.size - 1)]]
    # A draw is shared between its two edges, so that the counts have a derivative.
    left = xp.clip(xp.searchsorted(edges, stop_gradient(y), side="right") - 1, 0, _BINS - 1)
    width = edges[left + 1] - edges[left]
    part = xp.clip((y - edges[left]) / xp.where(width > 0, width, 1), 0, 1)
    left = (left + (_BINS + 1) * xp.arange(size, dtype=left.dtype)[:, None]).ravel()
    counts = add_at(xp.zeros(size * (_BINS + 1), y.dtype), left, 1 - part.ravel())
    counts = add_at(counts, left + 1, part.ravel()).reshape(size, -1)
    functions = xp.cumsum(counts, axis=1) / n
    return functions - (weights @ functions)[None]


def _rises(gaps: Float[Array, "size bins"], least: float) -> Float[Array, " size"]:
    """How far each row rises in all, which is half the area between two densities.

    Only rises that are worth more than `least` count apart, by dynamic programming; but the largest
    one always counts, however small.
    """

    def step(state: tuple[Array, Array], gap: Array) -> tuple[tuple[Array, Array], None]:
        # Rows: the sum less a price for each rise; and the sum itself. Outside a rise, and in one.
        outside, inside = state
        begun, ended = outside - xp.stack([gap + least, gap]), inside + gap[None]
        inside = xp.where((begun[0] > inside[0])[None], begun, inside)
        return (xp.where((ended[0] > outside[0])[None], ended, outside), inside), None

    zero = xp.zeros((2, len(gaps)), gaps.dtype)
    start = zero, zero - xp.asarray([least, 0], gaps.dtype)[:, None]
    summed = loops.scan(step, start, gaps.T)[0][0][1]
    return xp.maximum(summed, gaps.max(axis=1) - gaps.min(axis=1))


def _measures(y: Float[Array, "size n"], starts: Array, weights: Array) -> Float[Array, " 2"]:
    """Delta and PAWN, from draws of one output at each value of an input."""
    gaps = _gaps(y, weights)
    delta = weights @ _rises(gaps, _REAL_SWING / (_BINS * y.shape[1]) ** 0.5)
    cuts = xp.linspace(0, 1, _SLICES + 1, dtype=y.dtype)[:, None]
    in_slices = xp.diff(xp.clip(cuts - starts[None], 0, weights[None]), axis=0) * _SLICES
    return xp.stack([delta, xp.median(xp.abs(in_slices @ gaps).max(axis=1))])


def _importance(fit: FittedSurrogate) -> dict[str, Array]:
    inputs, cross, factors = fit.inputs, fit.cross_fit(), draws.scatter_factors(fit)
    grid = draws.grid(inputs, _VALUES)
    size, d, outputs = grid.x.shape[1], inputs.dim, fit.q2.size
    others = draws.others(inputs, draws.affordable(size * d * (16 + 8 * outputs), *_OTHERS))
    count = len(others.chance)
    few = count // _FOLD_SHARE
    slices = tuple(xp.asarray(a, grid.x.dtype) for a in (grid.starts, grid.weights))

    def measures(y: Float[Array, "k size n outputs"], starts: Array, weights: Array) -> Array:
        flat = xp.moveaxis(y, -1, 1).reshape(-1, *y.shape[1:3])
        found = loops.each(lambda one: _measures(one, starts, weights), flat)
        return found.reshape(len(y), outputs, 2)

    def of_input(own: tuple[Array, Array, Array, Array, Array]) -> tuple[Array, ...]:
        """The measures for each scatter, and from half the points; and what the folds need."""
        j, x, is_discrete, starts, weights = own
        # A discrete value stands for all the normal scores in its slice.
        within = xp.where(is_discrete, others.own_levels(j), 0.5)[None]
        points = draws.with_input(
            others.given(j, starts[:, None] + within * weights[:, None]), j, x
        )
        with averaging():
            predicted = fit.standardised(points.reshape(-1, d), 0)
        residuals = draws.borrowed_residuals(cross, predicted, xp.tile(others.chance, size))
        scatter = (factors[:, None] * residuals[None]).reshape(3, size, count, outputs)
        low, high = draws.bounds(fit)[:, None, None, None]
        y = xp.clip(predicted.reshape(1, size, count, outputs) + scatter, low, high)
        halved = measures(stop_gradient(y[:1, :, : count // 2]), starts, weights)[0]
        return measures(y, starts, weights), halved, points[:, :few], scatter[0, :, :few]

    is_discrete = xp.asarray(np.isin(inputs.free, inputs.discrete))
    each = xp.asarray(inputs.free, np.int32), grid.x, is_discrete, slices[0], slices[1]
    found, halved, points, scatter = loops.each(of_input, each)
    folds = draws.by_each_fold(fit, points) + stop_gradient(scatter)[None]
    variance = loops.each(
        lambda own: draws.jackknife(measures(*own)), (folds.swapaxes(0, 1), *slices)
    )
    variance, values = variance + (cross.unexplained / cross.finished)[None, :, None], found[:, 0]
    # An error that falls as one over the root of the points is this multiple of its last change.
    scatter_error = xp.abs(halved - values) / (2**0.5 - 1)
    margin = NORMAL_95 * xp.sqrt(stop_gradient(variance)) + scatter_error
    margin = margin + _COARSENESS * values
    intervals = xp.stack([found.min(axis=1) - margin, found.max(axis=1) + margin], axis=-1)

    def restored(found: Float[Array, "free outputs ..."]) -> Array:
        """With the output's axes first, and then all the inputs. A constant output gives 0."""
        scale = cross.scale.reshape(1, -1, *[1] * (found.ndim - 2))
        found = xp.where(scale > 0, xp.clip(found, 0, 1), 0 * scale)
        found = xp.moveaxis(inputs.spread(xp.moveaxis(found, 0, -1)), -1, 1)
        return found.reshape(*fit.q2.shape, *found.shape[1:])

    return {
        "delta": restored(values[:, :, 0]),
        "pawn": restored(values[:, :, 1]),
        "delta_interval": restored(intervals[:, :, 0]),
        "pawn_interval": restored(intervals[:, :, 1]),
    }


class Importance(Analysis, IndexTable):
    """How much knowing each input changes the output's whole distribution, from 0 to 1.

    Attributes:
        delta: Borgonovo's delta: half the area between the output's density and its density given
            the input, on average over the input.
        pawn: The PAWN index: the largest distance between the two distribution functions, in the
            median over ten slices of the input.
        delta_interval: A 95% interval that includes the emulator's error, as (low, high).
        pawn_interval: The same for `pawn`.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> def power(volts, amps):
        ...     return volts * amps
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> emulator = js.emulate(power, inputs, key=jax.random.key(0), runs=32)
        >>> print(emulator.importance().delta.round(1))
        [0.2 0.6]
    """

    delta: Float[Array, "*output d"]
    pawn: Float[Array, "*output d"]
    delta_interval: Float[Array, "*output d 2"]
    pawn_interval: Float[Array, "*output d 2"]

    @property
    def names(self) -> tuple[str, ...]:
        """The inputs' names."""
        return self._fit.inputs.names

    @property
    def aggregate(self) -> "Importance":
        """The mean over the entries of an array output, each weighted by its variance."""
        if self.delta.ndim == 1:
            return self
        pooled = functools.partial(pool, variance=self._fit.variance)
        return dataclasses.replace(self, **jax.tree.map(pooled, self._columns()))

    def _title(self) -> str:
        return f"Importance for the output's distribution, from an emulator of {self.runs:,} runs"

    def _columns(self) -> dict[str, Array]:
        names = "delta", "delta_interval", "pawn", "pawn_interval"
        return {name: getattr(self, name) for name in names}


def importance_of(fit: FittedSurrogate) -> Importance:
    """The importance of the inputs of the model that was fitted."""
    return Importance(fit, **fit.compute_once(_importance))
