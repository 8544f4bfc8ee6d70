"""A panel for each named output."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsurr import _drawing as draw
from jaxsurr._core.diagnostics import name_some
from jaxsurr._names.by_output import ByOutput, outputs_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def chosen(result: Any, output: draw.Output, axes: int | None = None) -> dict[str, Any]:
    """The named outputs to draw: that in `output`, or else all that have so many `axes`.

    It is empty if the result is to be drawn as one array.
    """
    if not isinstance(result, ByOutput):
        if isinstance(output, str):
            raise ValueError(f"output={output!r} is a name, but this result's outputs have none.")
        return {}
    if isinstance(output, str):
        if output not in result.keys():  # noqa: SIM118
            raise ValueError(
                f"output= must be among {name_some(list(result), 20)}, not {output!r}."
            )
        return {output: result[output]}
    if output is not None:
        return {}
    parts = outputs_of(result).parts
    return {name: result[name] for name in parts if axes in (None, len(parts[name].shape))}


def _room(ax: Any, count: int, height: float) -> list["Axes"]:
    """`count` axes: those given, or one above the other in the place of `ax` or in a new figure."""
    if ax is None:
        ax = draw.axes(None, height=count * (height + 0.3))
    given = list(np.ravel(ax))
    if len(given) == count:
        return given
    first = given[0]
    if len(given) > 1 or first.get_subplotspec() is None:
        raise ValueError(f"There are {count} outputs to draw: pass as many axes, or output=.")
    grid = first.get_subplotspec().subgridspec(count, 1)
    first.set_subplotspec(grid[0])
    return [first, *(first.figure.add_subplot(grid[k]) for k in range(1, count))]


def each(
    named: dict[str, Any], ax: Any, figure: Callable[[str, "Axes"], Any], height: float = 3.4
) -> "Axes":
    """Call `figure(name, ax)` for each output, under its name. Returns the first axes."""
    panels = _room(ax, len(named), height)
    try:
        for name, panel in zip(named, panels, strict=True):
            panel.set_title(draw.literal(name), loc="center")
            figure(name, panel)
            if getattr(panel.get_legend(), "is_above", False):
                panel.set_title(draw.literal(name), pad=26)
    except (TypeError, ValueError):
        if ax is None:  # a mistake leaves no half-drawn figure behind
            from matplotlib import pyplot

            pyplot.close(panels[0].get_figure(root=True))
        raise
    return panels[0]
