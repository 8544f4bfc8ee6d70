"""What the figures of `plot` share: reading results, and labelling axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, TypeVar, cast

import numpy as np
from jaxtyping import PyTree

from jaxsurr._analyses.emulator import Emulator
from jaxsurr._analyses.sobol.result import SobolIndices
from jaxsurr._analyses.sobol.sampled import SampledIndices
from jaxsurr._core.checks import is_whole
from jaxsurr._core.diagnostics import Result
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.public import surrogate_of
from jaxsurr._evaluation.given import read_results
from jaxsurr._inputs.columns import row_labels
from jaxsurr._names.by_output import ByOutput, outputs_of, whole_of
from jaxsurr._names.outputs import places, split, stack
from jaxsurr._names.tables import IndexTable, Tabular, printable, view_of
from jaxsurr._screening.result import Screening

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

R = TypeVar("R", bound=Result)
Indices = SobolIndices | SampledIndices | Screening  # or a `ByOutput` of these
Output = str | int | tuple[int, ...] | None
TITLES = {"main": "main index", "total": "total index", "total_bound": "bound on the total index"}
TITLES |= {"shapley": "Shapley effect", "delta": "Borgonovo's delta", "pawn": "PAWN"}
_LONGEST_LABEL = 28


def all_columns(result: IndexTable) -> dict[str, np.ndarray]:
    """The result's indices and intervals, with the axes of its output."""
    if not isinstance(whole_of(result), IndexTable):
        raise TypeError(
            f"Expected what screen, sobol or an emulator's indices() returns, not "
            f"{type(result).__name__}."
        )
    columns = view_of(whole_of(result)).columns
    return {name: np.array(column, float) for name, column in columns.items()}


def entry_of(output: Output, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The entry of an array of this shape that `output=` stands for, counted from the start."""
    given = () if output is None else output
    if not isinstance(given, tuple):
        given = (given,)
    pairs = [(int(k), size) for k, size in zip(given, shape, strict=False) if is_whole(k)]
    if not len(given) == len(pairs) == len(shape) or any(not -n <= k < n for k, n in pairs):
        raise ValueError(f"output= must be a position in an output of shape {shape}, not {given}.")
    return tuple(k % size for k, size in pairs)


def entry_in(result: R, output: Output) -> tuple[R, tuple[int, ...]]:
    """The result of the output that a position is in, and the position within that output."""
    if not isinstance(result, ByOutput):
        return result, entry_of(output, shape_of(result))
    outputs = outputs_of(result)
    flat = int(np.ravel_multi_index(entry_of(output, outputs.shape), outputs.shape))
    name, place = next(item for item in places(outputs).items() if flat < item[1].stop)
    within = np.unravel_index(flat - place.start, outputs.parts[name].shape)
    return result[name], tuple(map(int, within))


def shape_of(result: Result) -> tuple[int, ...]:
    """The shape of the output of an emulator, or of a result that is a table."""
    if isinstance(result, Emulator):
        return result.q2.shape
    return np.shape(next(iter(view_of(cast(Tabular, result)).columns.values())))[:-1]


def _select(result: Indices, output: Output) -> tuple[Indices, tuple[int, ...]]:
    """The result to read from, and the position in its output."""
    shape = all_columns(result)["main"].shape[:-1]
    if shape and output is None:
        return result.aggregate, ()
    return result, entry_of(output, shape)


def columns(result: Indices, output: Output) -> dict[str, np.ndarray]:
    """The indices and intervals of one output, or of their aggregate."""
    result, position = _select(result, output)
    return {name: column[position] for name, column in all_columns(result).items()}


def noise(result: Indices, output: Output) -> float:
    """The share of noise in one output, or in their aggregate. A screening has none."""
    result, position = _select(result, output)
    return float(np.asarray(getattr(result, "noise", np.zeros_like(result.variance)))[position])


def is_dependent(columns: dict[str, np.ndarray]) -> bool:
    """Whether these are the columns of dependent inputs, which are ranked by Shapley effects."""
    return "shapley_interval" in columns


def total_name(columns: dict[str, np.ndarray]) -> str:
    """The column that stands for the total index."""
    return "total" if "total" in columns else "total_bound"


def pairs(result: Indices, output: Output) -> np.ndarray:
    """The symmetric matrix of interaction indices."""
    result, position = _select(result, output)
    result = whole_of(result)
    if not isinstance(result, Screening):
        return np.array(result.pairs, float)[position]
    if not result.subsets:
        raise ValueError("This screening has no interactions: use order=2, or sobol.")
    matrix = np.zeros((len(result.names),) * 2)
    for subset, value in zip(result.subsets, np.asarray(result.interaction)[position], strict=True):
        if len(subset) == 2:
            matrix[subset] = matrix[subset[::-1]] = value
    return matrix


def emulator_of(source: Emulator | SobolIndices) -> Emulator:
    """The emulator itself, or the one behind a result."""
    emulator: PyTree = getattr(source, "emulator", source)
    if not hasattr(emulator, "component"):
        raise TypeError(f"Expected an emulator or what sobol returns, not {type(source).__name__}.")
    return emulator


def observed_by_name(emulator: ByOutput[Emulator], x: PyTree, y: PyTree) -> dict[str, PyTree]:
    """The values in `y` of each of the emulator's named outputs; `None` for each without `y`."""
    if y is None:
        return dict.fromkeys(emulator)
    outputs, values = read_results(y, row_labels(x, emulator.inputs.names))
    if "" in outputs.parts and outputs.shape == outputs_of(emulator).shape:
        outputs = outputs_of(emulator)
    return dict(zip(outputs.parts, split(outputs, values), strict=True))


def observed_and_predicted(
    emulator: Emulator, x: PyTree, y: PyTree
) -> tuple[np.ndarray, np.ndarray]:
    """At the given runs, or else at the emulator's own."""
    if isinstance(emulator, ByOutput):
        seen = observed_by_name(emulator, x, y)
        pairs = [observed_and_predicted(each, x, seen[name]) for name, each in emulator.items()]
        observed, predicted = (stack(outputs_of(emulator), a, 1) for a in zip(*pairs, strict=True))
        return observed, predicted
    if x is None and y is None and isinstance(fit := surrogate_of(emulator), FittedSurrogate):
        return fit.held_out()
    if x is None or y is None:
        raise TypeError("Pass both x and y: runs that the emulator was not fitted to.")
    seen = np.asarray(read_results(y, row_labels(x, emulator.inputs.names))[1])
    guess = np.asarray(emulator(x), float)
    if guess.ndim != 1 + emulator.q2.ndim or guess.shape != seen.shape:
        raise ValueError(f"x must be (n, d), and y then {guess.shape}, not {seen.shape}.")
    return seen, guess


def check_top(top: int | None, count: int) -> int:
    """How many of `count` inputs to show."""
    if top is not None and not (is_whole(top) and top > 0):
        raise ValueError(f"top must be a positive integer or None, not {top!r}.")
    return count if top is None else min(int(top), count)


def largest(values: np.ndarray) -> np.ndarray:
    """Positions from the largest value down, with NaN last. Near ties keep their order."""
    size = np.abs(values[np.isfinite(values)]).max(initial=0) or 1
    return np.argsort(-np.round(values / size, 9), kind="stable")


def literal(name: str) -> str:
    """A label that is never read as mathematics, cut in the middle if it is long."""
    text, half = printable(name), _LONGEST_LABEL // 2
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: half - 1]}…{text[-half:]}"
    return text.replace("$", r"\$")


def axes(ax: "Axes | None", height: float = 3.8, width: float = 6.4) -> "Axes":
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Figures need matplotlib: pip install matplotlib") from error
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def style(rank: int) -> dict[str, PyTree]:
    """A colour and a dash for each curve, so that one drawn over another leaves it visible."""
    return {"color": f"C{rank % 10}", "linestyle": ("-", "--", ":")[rank % 3]}


def legend(
    ax: "Axes",
    lines: list["Line2D"],
    names: Sequence[str],
    of: int,
    others: dict[str, "Line2D"] | None = None,
) -> None:
    """Name the curves of some `of` the inputs, and any `others`, beside the axes."""
    title = f"{len(lines)} of {of} inputs" if len(lines) < of else None
    if others:
        lines, names = [*lines, *others.values()], [*names, *others]
    box = ax.legend(
        lines,
        ["?"] * len(lines),  # matplotlib leaves out labels that start with an underscore
        title=title,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=-(-len(lines) // 14),
        frameon=False,
    )
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(literal(name))


def bands(
    ax: "Axes",
    along: np.ndarray,
    values: np.ndarray,
    intervals: np.ndarray,
    names: Sequence[str],
    top: int | None,
    marker: str = "",
    others: dict[str, "Line2D"] | None = None,
) -> None:
    """A curve in a band for each of the inputs whose values `(steps, d)` peak highest."""
    shown = largest(np.fmax.reduce(values, axis=0))[: check_top(top, len(names))]
    lines = []
    for rank, j in enumerate(shown):
        lines += ax.plot(along, values[:, j], marker=marker, markersize=4, **style(rank))
        ax.fill_between(along, *intervals[:, j].T, color=lines[-1].get_color(), alpha=0.2, lw=0)
    legend(ax, lines, [names[int(j)] for j in shown], len(names), others)


def budget_axis(ax: "Axes") -> None:
    """A logarithmic axis of runs, in plain numbers."""
    from matplotlib import ticker

    ax.set(xscale="log", xlabel="model runs")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def show_warnings(ax: "Axes", warnings: Sequence[str]) -> None:
    """Print each warning in full at the foot of the figure, in place of any that the axes had."""
    from jaxsurr._drawing.footer import set_warnings

    set_warnings(ax, [printable(warning) for warning in warnings])


def finish(
    ax: "Axes",
    warnings: Sequence[str],
    grid: Literal["x", "both"] | None = "both",
    caption: str = "",
) -> "Axes":
    """Add a light grid, and the result's warnings, since a figure travels without its result."""
    if caption:
        ax.set_xlabel(f"{ax.get_xlabel()}\n{caption}".strip())
    if grid:
        ax.grid(axis=grid, color="0.9")
        ax.set_axisbelow(True)
        ax.spines[["top", "right"]].set_visible(False)
    if warnings:
        earlier = [getattr(text, "sentence", "") for text in ax.texts]
        show_warnings(ax, list(filter(None, dict.fromkeys([*earlier, *warnings]))))
    return ax
