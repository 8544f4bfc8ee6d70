"""The effect of each input on the output, as a curve in the input's own units.

The curve adds up the mean change of the output from each value of the input to the next, with the
other inputs drawn from their law given that one: the accumulated local effect of Apley and Zhu
(2020). For independent inputs that is the main effect `E[f | x_j] - E[f]`.
"""

from collections.abc import ItemsView, Iterator, KeysView, Sequence, ValuesView
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxsurr._analyses import draws
from jaxsurr._analyses.base import Analysis, in_output_units
from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._backend.programs import averaging
from jaxsurr._core.checks import is_traced
from jaxsurr._core.diagnostics import name_some
from jaxsurr._emulators.fitted import ClosedFormSurrogate, FittedSurrogate
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.tables import NORMAL_95, Table

if TYPE_CHECKING:
    import pandas

_VALUES = 50  # of each input, so from its 1% to its 99% quantile
_OTHERS = 64, 256  # points for the other inputs: the fewest and the most
_BLOCKS = 8  # of those points. Their spread gives the error, and the folds' fits use the first.
# A curve's value rests on the runs nearby, taken as this share of them all.
_NEARBY = 0.2


def _curves(fit: FittedSurrogate, chosen: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """The values `(chosen, size)` of the inputs at these positions, their curves and bands."""
    inputs, cross = fit.inputs, fit.cross_fit()
    rows = np.searchsorted(inputs.free, chosen)
    grid = draws.Grid._make(array[rows] for array in draws.grid(inputs, _VALUES))
    size, d, outputs = grid.x.shape[1], inputs.dim, fit.q2.size
    others = draws.others(inputs, draws.affordable(size * d * (12 + 2 * outputs), *_OTHERS))
    count, weights = len(others.chance), xp.asarray(grid.weights, grid.x.dtype)

    def accumulated(values: Float[Array, "... rows n outputs"], weights: Array) -> Array:
        means = values.mean(axis=-2)
        steps = means[..., 1 - size :, :] - means[..., : size - 1, :]
        curve = xp.concatenate([0 * steps[..., :1, :], xp.cumsum(steps, axis=-2)], axis=-2)
        return curve - xp.sum(curve * weights[None, ..., None], axis=-2, keepdims=True)

    def of_input(own: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The curve, the variance of its quadrature, and the points of its first block."""
        j, x, starts, weights = own
        if inputs.correlation is None:  # each step ends where the next begins
            points = draws.with_input(others.given(j, starts[:, None]), j, x)
        else:
            between = others.given(j, xp.broadcast_to(starts[1:, None], (size - 1, count)))
            points = xp.concatenate([draws.with_input(between, j, a) for a in (x[:-1], x[1:])])
        with averaging():
            values = fit.standardised(points.reshape(-1, d), 0)
        values = values.reshape(len(points), _BLOCKS, -1, outputs).swapaxes(0, 1)
        blocks = accumulated(values, weights)
        curve = blocks.mean(axis=0)
        if isinstance(fit, ClosedFormSurrogate) and inputs.correlation is None:
            scale = xp.where(cross.scale > 0, cross.scale, 1)
            curve = fit.component(points[:, 0], j[None]) / scale[None]
        return curve, xp.var(blocks, axis=0) / (_BLOCKS - 1), points[:, : count // _BLOCKS]

    positions, starts = xp.asarray(chosen, np.int32), xp.asarray(grid.starts, weights.dtype)
    curves, variance, few = loops.each(of_input, (positions, grid.x, starts, weights))
    variance = variance + draws.jackknife(accumulated(draws.by_each_fold(fit, few), weights))
    # A level of a discrete input rests on its own runs, however few.
    nearby = np.where(grid.weights == 1 / size, _NEARBY, np.maximum(grid.weights, 1e-6))
    nearby = xp.asarray(nearby[..., None], weights.dtype) * cross.finished
    margins = NORMAL_95 * xp.sqrt(stop_gradient(variance + cross.unexplained[None, None] / nearby))
    curves, margins = xp.moveaxis(curves, -1, 0), xp.moveaxis(margins, -1, 0)
    bands = xp.stack([curves - margins, curves + margins], axis=-1)
    return grid.x, in_output_units(fit, curves, True), in_output_units(fit, bands, True)


def _sizes(inputs: JointLaw) -> list[int]:
    """How many values each varying input has on the grid."""
    return np.count_nonzero(draws.slices(inputs, _VALUES), axis=1).tolist()


class Effect(Analysis):
    """How the output changes with one input, on average over the others.

    Attributes:
        name: The input's name.
        value: The change of the output at each of `x`, after the output's own axes. Its mean over
            the input's distribution is 0.
        interval: A 95% band that includes the emulator's error, with a last axis (low, high).

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> def power(volts, amps):
        ...     return volts * amps
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> emulator = js.emulate(power, inputs, key=jax.random.key(0), runs=32)
        >>> effect = emulator.effects()["volts"]
        >>> for k in (0, -1):
        ...     print(f"at {effect.x[k]:.2f} volts: {effect.value[k]:+.1f}")
        at 1.02 volts: -2.0
        at 2.98 volts: +2.0
    """

    name: str = eqx.field(static=True)
    value: Float[Array, "*output size"]
    interval: Float[Array, "*output size 2"]
    _codes: Float[Array, " size"]

    _heading = "x"

    @property
    def x(self) -> Float[Array, " size"] | np.ndarray:
        """Values of the input: its 1%, 3%, ... 99% quantiles, or all those of a discrete one."""
        inputs = self._fit.inputs
        j = inputs.names.index(self.name)
        if j not in inputs.unordered or is_traced(self._codes):
            return self._codes
        return inputs.decode(np.repeat(self._codes[:, None], inputs.dim, axis=1))[self.name]

    def _rows(self) -> list[object]:
        return np.asarray(self.x).tolist()

    def _title(self) -> str:
        return f"Effect of {self.name!r} on the output, from an emulator of {self.runs:,} runs"

    def _columns(self) -> dict[str, Array]:
        return {"value": self.value, "value_interval": self.interval}


def _effect(
    fit: FittedSurrogate, name: str, k: int, x: Array, curves: Array, bands: Array
) -> Effect:
    """Row `k` of what `_curves` gives, without the spare places of a discrete input."""
    inputs = fit.inputs
    own = slice(_sizes(inputs)[inputs.free.index(inputs.names.index(name))])
    return Effect(fit, name, curves[..., k, own], bands[..., k, own, :], x[..., k, own])


class Effects(Analysis):
    """The `Effect` of each input that varies. `effects["tilt"]` is that of one, as in a dict.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> def power(volts, amps):
        ...     return volts * amps
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> emulator = js.emulate(power, inputs, key=jax.random.key(0), runs=32)
        >>> for name, effect in emulator.effects().items():
        ...     print(f"{name} moves the output by {effect.value.max() - effect.value.min():.1f}")
        volts moves the output by 3.9
        amps moves the output by 7.8
    """

    _x: Float[Array, "free size"]
    _curves: Float[Array, "*output free size"]
    _bands: Float[Array, "*output free size 2"]

    def __getitem__(self, name: str) -> Effect:
        names, inputs = list(self), self._fit.inputs
        if name not in names:
            why = "is fixed, so it has no effect" if name in inputs.names else "is no input"
            raise KeyError(f"{name!r} {why}: use {name_some(names, 20)}.")
        return _effect(self._fit, name, names.index(name), self._x, self._curves, self._bands)

    def __iter__(self) -> Iterator[str]:
        inputs = self._fit.inputs
        return (inputs.names[j] for j in inputs.free)

    def __len__(self) -> int:
        return len(self._fit.inputs.free)

    def keys(self) -> KeysView[str]:
        """The inputs' names."""
        return dict.fromkeys(self).keys()

    def values(self) -> ValuesView[Effect]:
        """Each input's effect."""
        return dict(self.items()).values()

    def items(self) -> ItemsView[str, Effect]:
        """Each input's name with its effect."""
        return {name: self[name] for name in self}.items()

    def _rows(self) -> list[str]:
        sizes = zip(self, _sizes(self._fit.inputs), strict=True)
        return [name for name, size in sizes for _ in range(size)]

    def _title(self) -> str:
        kind = "Main" if self._fit.inputs.correlation is None else "Accumulated local"
        return f"{kind} effects on the output, from an emulator of {self.runs:,} runs"

    def _columns(self) -> dict[str, Array]:
        used = draws.slices(self._fit.inputs, _VALUES) > 0
        curves, bands = np.asarray(self._curves), np.asarray(self._bands)
        return {"value": curves[..., used], "value_interval": bands[..., used, :]}  # pyright: ignore[reportReturnType]

    def _table(self, columns: dict[str, np.ndarray]) -> Table:
        curves = np.split(columns["value"], np.cumsum(_sizes(self._fit.inputs))[:-1])
        summary = np.array([(c[0], c[-1], c.min(), c.max()) for c in curves]).T
        columns = dict(zip(("at first x", "at last x", "least", "most"), summary, strict=True))
        return Table("input", list(self), columns, are_shares=False)

    def _reading_notes(self) -> list[str]:
        return ["Each row sums up a curve. effects[name] has its values and its band."]

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each input and value `x`, and for each position in an array output."""
        frame = super().to_pandas()
        x = [x for one in self.values() for x in np.asarray(one.x).tolist()]
        frame.insert(0, "x", x * (len(frame) // len(x)))  # pyright: ignore[reportArgumentType]
        return frame


def curve_of(effect: Effect) -> tuple[np.ndarray, np.ndarray]:
    """For a figure: the effect's `x` in flat coding, and the probability that each stands for."""
    inputs = effect._fit.inputs
    weights = draws.slices(inputs, _VALUES)[inputs.free.index(inputs.names.index(effect.name))]
    return np.asarray(effect._codes), weights[weights > 0]


def effects_of(fit: FittedSurrogate) -> Effects:
    """The effects of the inputs of the model that was fitted."""
    return Effects(fit, *fit.compute_once(_curves, fit.inputs.free))


def some_effects(fit: FittedSurrogate, chosen: Sequence[int]) -> dict[int, Effect]:
    """The same effects for the inputs at these positions alone, in that much less time."""
    found = fit.compute_once(_curves, tuple(chosen))
    return {j: _effect(fit, fit.inputs.names[j], k, *found) for k, j in enumerate(chosen)}
