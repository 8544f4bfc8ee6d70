"""Indices along an output's axis, as curves or as a heat map."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxsurr import _drawing as draw
from jaxsurr._names.labels import Labels
from jaxsurr._names.tables import SHOWN_NOISE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A figure's axes are about 450 pixels wide. Curves with more steps than this run into each other,
# and the cells of a map with more would be under two pixels wide.
MOST_STEPS = 200
_MOST_TICKS = 12


def positions(axis: Labels | None, count: int) -> np.ndarray:
    """Where each output lies on the horizontal axis: dates in local time, durations in hours."""
    if axis is None or axis.kind == "text":
        return np.arange(count)
    if axis.kind == "duration":
        return axis.to_numpy() / np.timedelta64(1, "h")
    if axis.zone is not None:
        return axis.to_pandas().to_series().dt.tz_localize(None).to_numpy()
    return axis.to_numpy()


def label_axis(ax: "Axes", axis: Labels | None, along: np.ndarray) -> None:
    """Name the horizontal axis, and give it ticks that suit dates or text."""
    title = "output"
    if along.dtype.kind == "M":
        from matplotlib import dates

        locator = dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        title = "date"
    if axis is not None:
        title = draw.literal(axis.name or title)
        if axis.kind == "duration":
            title += " (hours)"
        elif axis.kind == "text":
            ticks = range(0, len(along), -(-len(along) // _MOST_TICKS))
            labels = [draw.literal(str(axis.labels[k])) for k in ticks]
            ax.set_xticks(ticks, labels, rotation=45, ha="right", rotation_mode="anchor")
    ax.set_xlabel(title)


def curves(
    ax: "Axes",
    along: np.ndarray,
    values: np.ndarray,
    intervals: np.ndarray,
    noise: np.ndarray,
    names: Sequence[str],
    top: int | None,
) -> None:
    """A curve in a band for each input, and a grey one for any noise."""
    others = {}
    if np.any(noise >= SHOWN_NOISE):
        others["(noise)"] = ax.plot(along, noise, color="0.5", linewidth=1)[0]
    draw.bands(ax, along, values, intervals, names, top, others=others)
    ax.margins(x=0)


def _pooled(values: np.ndarray, variance: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The indices of each block of steps, weighted by variance; NaN where none of them varies."""
    weights = np.where(np.isfinite(values).all(axis=1), variance, 0)[:, None]
    sums, totals = (np.add.reduceat(a, starts) for a in (np.nan_to_num(values) * weights, weights))
    return sums / np.where(totals > 0, totals, np.nan)


def heat_map(
    ax: "Axes",
    along: np.ndarray,
    values: np.ndarray,
    variance: np.ndarray,
    noise: np.ndarray,
    names: Sequence[str],
    top: int | None,
    title: str,
) -> None:
    """A row for each input, over blocks of steps. Where the output is constant, it is grey."""
    size, order = -(-len(along) // MOST_STEPS), np.argsort(along, kind="stable")
    starts = np.arange(0, len(along), size)
    cells = _pooled(np.column_stack([values, noise])[order], variance[order], starts)
    rows = list(draw.largest(np.fmax.reduce(cells[:, :-1]))[: draw.check_top(top, len(names))])
    labels = [draw.literal(names[int(j)]) for j in rows]
    if len(rows) < len(names):
        ax.set_ylabel(f"{len(rows)} of {len(names)} inputs")
    if np.any(cells[:, -1] >= SHOWN_NOISE):
        rows, labels = [*rows, -1], [*labels, "(noise)"]
    along = along[order]
    last_step = along[-1] - along[max(0, len(along) - 2)]
    edges = np.append(along[starts], along[-1] + last_step)
    ax.set_facecolor("0.85")
    shown = np.ma.masked_invalid(cells[:, rows].T)
    mesh = ax.pcolormesh(edges, np.arange(len(rows) + 1) - 0.5, shown, cmap="Blues", vmin=0)
    mesh.set_rasterized(True)
    if size > 1:
        title += f"\nof each {size} steps"
    ax.figure.colorbar(mesh, ax=ax, label=title)
    ax.hlines(np.arange(1, len(rows)) - 0.5, edges[0], edges[-1], color="white", linewidth=2)
    ax.set_yticks(range(len(rows)), labels)
    ax.set_ylim(len(rows) - 0.5, -0.5)
