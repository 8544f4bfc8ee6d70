"""The effects of inputs, over their own values or over their quantiles."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxsurr import _drawing as draw
from jaxsurr._analyses import draws
from jaxsurr._analyses.base import law_of_inputs
from jaxsurr._analyses.effects import Effect, Effects, curve_of
from jaxsurr._analyses.emulator import Emulator
from jaxsurr._backend.precision import in_float64
from jaxsurr._core.diagnostics import name_some
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.public import surrogate_of
from jaxsurr._inputs.discrete import label_text
from jaxsurr._inputs.joint import JointLaw

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_MOST_LABELLED = 12  # the names of more categories than this would overlap along a curve
_KERNEL_VALUES = 100


class _Curve(NamedTuple):
    """The effect of one input on one entry of the output."""

    position: int
    codes: np.ndarray
    weights: np.ndarray  # the probability that each value stands for
    value: np.ndarray
    band: np.ndarray

    @property
    def variance(self) -> float:
        return float(self.weights @ self.value**2)


def _curve(source: Emulator | Effects | Effect, inputs: JointLaw, j: int, entry: tuple) -> _Curve:
    if j not in inputs.free:
        return _Curve(j, np.asarray(inputs.low)[[j]], np.ones(1), np.zeros(1), np.zeros((1, 2)))
    if isinstance(source, Emulator):  # the paper's emulator has components, but no band
        weights = draws.slices(inputs, _KERNEL_VALUES)[inputs.free.index(j)]
        levels = np.repeat((weights.cumsum() - weights / 2)[:, None], inputs.dim, axis=1)
        points = np.asarray(in_float64(inputs.quantile, levels))
        value = np.asarray(source.component((j,))(points))[:, *entry]
        return _Curve(j, points[:, j], weights, value, np.stack([value, value], axis=-1))
    effect = source if isinstance(source, Effect) else source[inputs.names[j]]
    value, band = np.asarray(effect.value)[entry], np.asarray(effect.interval)[entry]
    return _Curve(j, *curve_of(effect), value, band)


def _labels(inputs: JointLaw, curve: _Curve) -> list[str]:
    law = inputs.discrete_laws()[curve.position]
    return [draw.literal(label_text(law.label_at(code))) for code in curve.codes]


def _in_own_units(ax: "Axes", inputs: JointLaw, curve: _Curve) -> None:
    """A curve; dots for whole numbers; or a bar for each category, since those have no order."""
    j, x = curve.position, curve.codes
    if j in inputs.unordered:
        x = np.arange(len(x))
        ax.bar(x, curve.value)
        ax.set_xticks(x, _labels(inputs, curve), rotation=90 if len(x) > 6 else 0)
        ax.axhline(0, color="0.4", linewidth=0.8)
    else:
        ax.plot(x, curve.value, "o" if j in inputs.discrete or len(x) == 1 else "-")
    if j in inputs.discrete:
        ax.vlines(x, *curve.band.T, color="0.1", linewidth=1)
    else:
        ax.fill_between(x, *curve.band.T, alpha=0.2, linewidth=0)
    ax.set_xlabel(draw.literal(inputs.names[j]))


def _over_quantiles(ax: "Axes", inputs: JointLaw, curve: _Curve, rank: int) -> "Line2D":
    """A curve; or a level for each discrete value, as wide as its probability."""
    ends, value, band = curve.weights.cumsum(), curve.value, curve.band
    along = middles = ends - curve.weights / 2
    if curve.position in inputs.discrete or len(value) == 1:
        along = np.stack([ends - curve.weights, ends, np.full_like(ends, np.nan)], axis=1).ravel()
        value, band = value.repeat(3), band.repeat(3, axis=0)
    (line,) = ax.plot(along, value, **draw.style(rank))
    ax.fill_between(along, *band.T, color=line.get_color(), alpha=0.2, linewidth=0)
    if curve.position in inputs.unordered and len(middles) <= _MOST_LABELLED:
        for x, y, text in zip(middles, curve.value, _labels(inputs, curve), strict=True):
            ax.text(x, y, text, color=line.get_color(), size="small", ha="center", va="bottom")
    return line


def draw_curves(
    ax: "Axes | None",
    source: Emulator | Effects | Effect,
    names: str | Sequence[str] | None,
    top: int | None,
    output: draw.Output,
) -> "Axes":
    """The effects of the named inputs, or of the `top` largest."""
    source, entry = draw.entry_in(source, output)
    inputs = surrogate_of(source).inputs if isinstance(source, Emulator) else law_of_inputs(source)
    chosen = inputs.free
    if names is not None:
        names = [names] if isinstance(names, str) else list(names)
        if not names or not set(names) <= set(inputs.names):
            raise ValueError(f"names must be among {name_some(inputs.names, 20)}, not {names}.")
        chosen = [inputs.names.index(name) for name in names]
    count = draw.check_top(top, len(chosen))
    if isinstance(source, Emulator) and isinstance(surrogate_of(source), FittedSurrogate):
        source = source.effects()
    curves = [_curve(source, inputs, j, entry) for j in chosen]
    if names is None:
        curves = [curves[k] for k in draw.largest(np.array([c.variance for c in curves]))[:count]]
    ax = draw.axes(ax)
    if len(curves) == 1:
        _in_own_units(ax, inputs, curves[0])
    else:
        lines = [_over_quantiles(ax, inputs, curve, rank) for rank, curve in enumerate(curves)]
        draw.legend(ax, lines, [inputs.names[curve.position] for curve in curves], len(chosen))
        ax.set(xlabel="quantile of the input", xlim=(0, 1))
    ax.set_ylabel("main effect on the output")
    return ax
