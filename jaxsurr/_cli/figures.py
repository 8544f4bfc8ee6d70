"""The figure of indices that the command writes: a panel for each output."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsurr import _drawing, plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 20


def draw(path: Path, panels: list[tuple[str, Any, list[str]]], is_dependent: bool) -> None:
    """Save a figure. Each panel is a title, a result and its warnings."""
    from matplotlib.figure import Figure

    rows = min(_MOST_ROWS + 1, len(panels[0][1].names))
    height = max(3.0, 1.9 + 0.27 * rows)
    if is_dependent:
        height = max(3.3, 2.1 + 0.4 * rows)
    figure = Figure((6.4, len(panels) * height), layout="constrained")
    for k, (title, result, warnings) in enumerate(panels, start=1):
        ax = figure.add_subplot(len(panels), 1, k)
        if is_dependent:
            _draw_shapley(ax, result)
        else:
            plot.indices(result, ax, top=_MOST_ROWS)
        ax.set_title(_drawing.literal(title), pad=28)
        _drawing.show_warnings(ax, warnings)
    figure.savefig(path, dpi=150)


def _draw_shapley(ax: "Axes", result: Any) -> None:
    """Bars for dependent inputs, ranked by their Shapley effects, with how to read them."""
    columns = _drawing.columns(result, None)
    shown = _drawing.largest(columns["shapley"])[:_MOST_ROWS]
    for name, shift, color in (("shapley", -0.27, "C2"), ("main", 0, "C0"), ("total", 0.27, "C1")):
        rows, label = np.arange(len(shown)) + shift, _drawing.TITLES.get(name, "Shapley effect")
        ax.barh(rows, columns[name][shown], height=0.27, color=color, label=label)
        ax.hlines(rows, *columns[f"{name}_interval"][shown].T, color="0.1", linewidth=1)
    ax.axvline(0, color="0.4", linewidth=0.8)
    ax.set_yticks(range(len(shown)), [_drawing.literal(result.names[j]) for j in shown])
    ax.set_ylim(len(shown) - 0.4, -0.6)
    if len(shown) < len(result.names):
        ax.set_ylabel(f"the largest {len(shown)} of {len(result.names)} inputs")
    ax.set_xlabel(
        "share of the variance, with 95% interval\n"
        "The inputs are dependent: rank them by the Shapley effect.\n"
        "Main includes what goes with an input; total is its own part."
    )
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderaxespad=0)
    _drawing.finish(ax, [], grid="x")
