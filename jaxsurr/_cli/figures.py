"""The figure of indices that the command writes: a panel for each output."""

from pathlib import Path
from typing import Any

from jaxsurr import _drawing, plot

_MOST_ROWS = 20
_HOW_TO_READ = (
    "The inputs are dependent: rank them by the Shapley effect.\n"
    "Main includes what goes with an input; total is its own part."
)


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
        plot.indices(result, ax, top=_MOST_ROWS)
        if is_dependent:
            ax.set_xlabel(f"{ax.get_xlabel()}\n{_HOW_TO_READ}")
        ax.set_title(_drawing.literal(title), pad=28)
        _drawing.show_warnings(ax, warnings)
    figure.savefig(path, dpi=150)
