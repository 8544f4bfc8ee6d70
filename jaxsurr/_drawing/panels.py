"""Which outputs a figure shows: a panel for each named one, and an entry or all of an array."""

import copy
import dataclasses
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Literal, TypeVar

import numpy as np

from jaxsurr import _drawing as draw
from jaxsurr._core.diagnostics import Result, doubts_of, name_some
from jaxsurr._drawing.bars import ABOVE
from jaxsurr._names.by_output import ByOutput, outputs_of
from jaxsurr._names.tables import Tabular, view_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

R = TypeVar("R", bound=Result)
# Entries that together hold less than this share of the variance do not show in an aggregate.
_UNSEEN = 0.01


def chosen(result: R, output: draw.Output, axes: int | None = None) -> dict[str, R]:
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


def finish(
    ax: "Axes",
    result: draw.Indices | draw.Emulator,
    output: draw.Output,
    grid: Literal["x", "both"] | None = "both",
) -> "Axes":
    """`draw.finish`, with the caption and the warnings of what `output` picks."""
    caption, warnings = scope(result, output)
    return draw.finish(ax, warnings, grid, caption)


def scope(result: draw.Indices | draw.Emulator, output: draw.Output) -> tuple[str, tuple[str, ...]]:
    """A caption for a figure of one entry of an array, or of all together; and its warnings."""
    # An aggregate has a single variance, but its emulator has each entry's.
    emulator = getattr(result, "emulator", None)
    variance = np.asarray((result if emulator is None else emulator).variance, float)
    if not variance.ndim or (output is not None and not np.ndim(result.variance)):
        return "", result.warnings
    if output is None:
        caption = f"aggregated over all {variance.size:,} entries of the output"
        order = np.argsort(variance.ravel())
        unseen = order[np.cumsum(variance.ravel()[order]) < _UNSEEN * variance.sum()]
        if isinstance(result, ByOutput) or not len(unseen):
            return caption, result.warnings
        seen = _narrowed(
            result, variance.shape, np.unravel_index(order[len(unseen) :], variance.shape)
        )
        # The warnings of the whole say which entries they are about.
        return caption, result.warnings if doubts_of(seen)[1] else seen.warnings
    entry = draw.entry_of(output, variance.shape)
    if isinstance(result, ByOutput):
        own, within = draw.entry_in(result, output)
        name = next(name for name, each in result.items() if each is own)
        caption, warnings = scope(own, within)
        return f"{caption or 'the output'} {draw.literal(name)}", warnings
    label = ", ".join(map(str, entry))
    if isinstance(result, Tabular) and (labels := view_of(result).labels):
        label += f" ({draw.literal(labels.text(entry[0]))})"
    return f"entry {label} of the output", _narrowed(result, variance.shape, entry).warnings


def _narrowed(result: R, shape: tuple[int, ...], entries: tuple) -> R:
    """A copy of a result whose warnings are those of some entries. It is good for nothing else.

    Warnings are read off the arrays whose annotations start with the output's axes.
    """
    narrow = copy.copy(result)
    for field in dataclasses.fields(result):
        value = getattr(result, field.name)
        is_by_entry = getattr(field.type, "dim_str", "").startswith("*output")
        if isinstance(value, Result):
            vars(narrow)[field.name] = _narrowed(value, shape, entries)
        elif is_by_entry and np.shape(value)[: len(shape)] == shape:
            vars(narrow)[field.name] = np.asarray(value)[entries]
    return narrow


def _room(ax: "Axes | None", count: int, height: float) -> list["Axes"]:
    """`count` axes: those given, or one above the other in the place of `ax` or in a new figure."""
    if ax is None:
        ax = draw.axes(None, height=count * (height + 0.3))
    given = list(np.array(ax).ravel())
    if len(given) == count:
        return given
    first = given[0]
    if len(given) > 1 or first.get_subplotspec() is None:
        raise ValueError(f"There are {count} outputs to draw: pass as many axes, or output=.")
    grid = first.get_subplotspec().subgridspec(count, 1)
    first.set_subplotspec(grid[0])
    return [first, *(first.figure.add_subplot(grid[k]) for k in range(1, count))]


def each(
    named: Collection[str],
    ax: "Axes | None",
    figure: Callable[[str, "Axes"], "Axes"],
    height: float = 3.4,
) -> "Axes":
    """Call `figure(name, ax)` for each output, under its name. Returns the first axes."""
    panels = _room(ax, len(named), height)
    try:
        for name, panel in zip(named, panels, strict=True):
            panel.set_title(draw.literal(name), loc="center")
            figure(name, panel)
            if (legend := panel.get_legend()) and legend.get_gid() == ABOVE:
                panel.set_title(draw.literal(name), pad=26)
    except (TypeError, ValueError):
        if ax is None:  # a mistake leaves no half-drawn figure behind
            from matplotlib import pyplot

            pyplot.close(panels[0].get_figure(root=True))
        raise
    return panels[0]
