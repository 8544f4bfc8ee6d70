"""The indices of one output, or of an aggregate, as bars."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxsurr import _drawing as draw
from jaxsurr._names.tables import SHOWN_NOISE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ABOVE = "legend above the axes"
_ROW = 0.76  # the share of a row's height that its bars fill


def height(rows: int) -> float:
    """The inches that a figure of so many rows needs."""
    return max(2.4, 1.3 + 0.27 * rows)


def bars(
    ax: "Axes | None",
    columns: dict[str, np.ndarray],
    noise: float,
    names: Sequence[str],
    top: int | None,
    measure: str = "share of the variance",
) -> "Axes":
    """A row for each of the `top` inputs, one for the others, and one for any noise."""
    shown_columns = [name for name in columns if f"{name}_interval" in columns]
    order = draw.largest(columns[shown_columns[-1]])
    count = draw.check_top(top, len(order))
    if count == len(order) - 1:
        count += 1  # a row for one other input may as well name it
    shown, rest = order[:count], order[count:]
    labels = [draw.literal(names[int(j)]) for j in shown]
    if len(rest):
        labels.append(f"{len(rest)} others")
    if noise >= SHOWN_NOISE:
        labels.append("(noise)")
    ax = draw.axes(ax, height=height(len(labels)))
    thickness = _ROW / len(shown_columns)
    for k, name in enumerate(shown_columns):
        shift, color = (k + 0.5) * thickness - _ROW / 2, f"C{k}"
        values, rows = columns[name], np.arange(count) + shift
        ax.barh(rows, values[shown], height=thickness, color=color, label=draw.TITLES[name])
        ax.hlines(rows, *columns[f"{name}_interval"][shown].T, color="0.1", linewidth=1)
        ax.plot(values[rest], np.full(len(rest), count + shift), "|", color=color, markersize=6)
    if noise >= SHOWN_NOISE:
        ax.barh(len(labels) - 1, noise, height=thickness, color="0.6")
    ax.axvline(0, color="0.4", linewidth=0.8)
    ax.set_yticks(range(len(labels)), labels)
    ax.set(ylim=(len(labels) - 0.4, -0.6), xlabel=f"{measure}, with 95% interval")
    legend = ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderaxespad=0
    )
    legend.set_gid(ABOVE)  # a panel's title must clear it
    return ax
