"""The figures of an emulator's analyses, behind their `plot()`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxsurr import _drawing as draw
from jaxsurr._analyses.base import Analysis
from jaxsurr._analyses.distribution import Distribution, draws_of
from jaxsurr._analyses.effects import Effect, Effects
from jaxsurr._analyses.importance import Importance
from jaxsurr._core.diagnostics import Result
from jaxsurr._drawing import bars, effects, panels, series
from jaxsurr._names.tables import view_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 60


def _histogram(ax: "Axes", result: Distribution, entry: tuple[int, ...]) -> None:
    """The density, with three quantiles and their intervals."""
    values, view = draws_of(result)[:, *entry].astype(float), view_of(result)
    if np.isfinite(values).all():
        low, high = np.quantile(values, [0.001, 0.999])  # a long tail would flatten the rest
        margin = 0.02 * (high - low) or abs(low) * 1e-3 or 1e-3
        edges = np.linspace(low - margin, high + margin, _BINS + 1)
        density = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
        ax.stairs(density, edges, fill=True, alpha=0.5)
    quantiles, intervals = (column[2:] for column in view.at(entry))
    for value, interval in zip(quantiles, intervals, strict=True):
        ax.axvspan(*interval, color="C1", alpha=0.25, linewidth=0)
        ax.axvline(value, color="C1", linewidth=1)
    ax.set(
        xlabel="output, with its 5%, 50% and 95% quantiles and their intervals", ylabel="density"
    )


def _along_the_output(ax: "Axes", result: Analysis) -> None:
    """A curve in a band for each row of the table, over the entries of an array."""
    view = view_of(result)
    rows = slice(2, None) if isinstance(result, Distribution) else slice(None)
    names = [str(row) for row in view.rows[rows]]
    values = np.reshape(view.columns["value"], (-1, len(view.rows)))[:, rows]
    intervals = np.reshape(view.columns["value_interval"], (-1, len(view.rows), 2))[:, rows]
    labels = view.labels if len(draw.shape_of(result)) == 1 else None
    along = series.positions(labels, len(values))
    draw.bands(ax, along, values, intervals, names, None, marker="o" if len(along) < 12 else "")
    series.label_axis(ax, labels, along)


def _dots(ax: "Axes", result: Analysis, entry: tuple[int, ...]) -> None:
    view = view_of(result)
    values, intervals = view.at(entry)
    ax.hlines(range(len(values)), *intervals.T, color="0.1", linewidth=1)
    ax.plot(values, range(len(values)), "o")
    ax.set_yticks(range(len(values)), [str(row) for row in view.rows])
    ax.set_xlabel("estimate, with 95% interval")


def draw_analysis(
    result: Result,
    ax: "Axes | None" = None,
    *,
    names: str | Sequence[str] | None = None,
    top: int | None = 6,
    output: draw.Output = None,
) -> "Axes":
    """`names` and `top` choose the inputs to draw, as in `plot.main_effects`."""
    if named := panels.chosen(result, output):
        return panels.each(
            named, ax, lambda name, ax: draw_analysis(named[name], ax, names=names, top=top)
        )
    is_whole_array, entry = output is None and draw.shape_of(result) != (), ()
    if not is_whole_array:
        result, entry = draw.entry_in(result, output)
    assert isinstance(result, Analysis)
    caption = f"entry {', '.join(map(str, entry))} of the output" if entry else ""
    if isinstance(result, Importance):
        shown = result.aggregate if is_whole_array else result
        columns = {name: column[entry] for name, column in draw.all_columns(shown).items()}
        ax = bars.bars(ax, columns, 0, result.names, top, "importance")
        caption = "aggregated over all entries of the output" if is_whole_array else caption
    elif isinstance(result, Effect | Effects):
        names = result.name if isinstance(result, Effect) else names
        ax = effects.draw_curves(ax, result, names, top, entry or None)
    elif is_whole_array:
        _along_the_output(ax := draw.axes(ax), result)
    elif isinstance(result, Distribution):
        _histogram(ax := draw.axes(ax), result, entry)
    else:
        _dots(ax := draw.axes(ax, height=2.4), result, entry)
    return draw.finish(ax, result.warnings, caption=caption)
