"""Figures of results. Each function draws on the axes `ax`, or on new ones, and returns them.

They need matplotlib. Where a result has an array output, `output` picks one of its entries; by
default the outputs are aggregated. Named outputs get a panel each, unless `output` names one: `ax`
is then divided among them, or may list axes for each, and the first panel is returned. The warnings
about what a figure shows are printed at its foot, which grows to hold them.
"""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxsurr import _drawing as draw
from jaxsurr._analyses.base import Analysis
from jaxsurr._analyses.emulator import Emulator
from jaxsurr._analyses.sobol.result import SobolIndices
from jaxsurr._core import hooks
from jaxsurr._core.checks import check_choice
from jaxsurr._core.diagnostics import Result
from jaxsurr._drawing import analyses, bars, effects, panels
from jaxsurr._drawing import series as along_axis
from jaxsurr._names.by_output import ByOutput, by_name, whole_of
from jaxsurr._names.labels import Labels
from jaxsurr._names.matching import labelled, match_names
from jaxsurr._names.tables import view_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "indices", "interactions", "main_effects", "predicted", "series"]


def indices(
    result: draw.Indices,
    ax: "Axes | None" = None,
    *,
    top: int | None = 20,
    output: draw.Output = None,
) -> "Axes":
    """Main and total indices with their 95% intervals, the largest total first.

    Dependent inputs are ranked by their Shapley effects, which are drawn too. Noise has a row of
    its own. An output that is labelled by dates or numbers is drawn by `series`.

    Args:
        result: What `screen` or `sobol` returns. Of a screening, the totals are upper bounds.
        ax: Axes to draw on.
        top: How many inputs get a row each, or `None` for all. The others share the last row.
        output: The name or the position of one output.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> def power(volts, amps):
        ...     return volts * amps
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> result = js.sobol(power, inputs, key=jax.random.key(0), runs=32)
        >>> js.plot.indices(result).figure.savefig("indices.png")
    """
    if named := panels.chosen(result, output):
        height = bars.height(2 + draw.check_top(top, len(result.names)))
        return panels.each(named, ax, lambda name, ax: indices(named[name], ax, top=top), height)
    has_one_axis = draw.all_columns(result)["main"].ndim == 2
    labels = view_of(whole_of(result)).labels
    if output is None and has_one_axis and labels is not None and labels.kind != "text":
        return series(result, ax, top=top)
    ax = bars.bars(ax, draw.columns(result, output), draw.noise(result, output), result.names, top)
    return panels.finish(ax, result, output, grid="x")


def interactions(
    result: draw.Indices,
    ax: "Axes | None" = None,
    *,
    top: int | None = 20,
    output: draw.Output = None,
) -> "Axes":
    """A map of the interaction index of each pair of inputs.

    Args:
        result: What `sobol` returns, or `screen` with `order=2` or more.
        ax: Axes to draw on.
        top: How many inputs to show, those that interact most, or `None` for all.
        output: The name or the position of one output.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> def power(volts, amps):
        ...     return volts * amps
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> result = js.sobol(power, inputs, key=jax.random.key(0), runs=32)
        >>> js.plot.interactions(result).figure.savefig("interactions.png")
    """
    if named := panels.chosen(result, output):
        return panels.each(named, ax, lambda name, ax: interactions(named[name], ax, top=top), 5.2)
    pairs = draw.pairs(result, output)
    count = draw.check_top(top, len(pairs))
    shown = np.sort(draw.largest(np.nansum(pairs.clip(0), axis=1))[:count])
    pairs = pairs[np.ix_(shown, shown)]
    np.fill_diagonal(pairs, np.nan)
    # A floor on the scale keeps the sampling error of an additive model pale.
    largest = max(0.01, np.nan_to_num(pairs).max())
    ax = draw.axes(ax, height=5.2)
    ax.set_facecolor("0.85")
    image = ax.imshow(pairs, cmap="Blues", vmin=0, vmax=largest, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="interaction index")
    ticks = range(0, count, -(-count // 30))
    labels = [draw.literal(result.names[shown[k]]) for k in ticks]
    ax.set_xticks(ticks, labels, rotation=45 if count <= 12 else 90, ha="right", va="center")
    ax.tick_params("x", pad=7)
    for label in ax.get_xticklabels():
        label.set_rotation_mode("anchor")
    ax.set_yticks(ticks, labels)
    if count < len(result.names):
        ax.set_xlabel(f"the {count} of {len(result.names)} inputs that interact most")
    if count <= 10:
        for i, j in np.argwhere(pairs >= 0.0005):
            color = "white" if pairs[i, j] > 0.6 * largest else "black"
            ax.text(j, i, f"{pairs[i, j]:.3f}", ha="center", va="center", color=color, size=8)
    return panels.finish(ax, result, output, grid=None)


def main_effects(
    emulator: Emulator | SobolIndices,
    ax: "Axes | None" = None,
    *,
    names: str | Sequence[str] | None = None,
    top: int | None = 6,
    output: draw.Output = None,
) -> "Axes":
    """The curves of `Emulator.effects` with their bands, from each input's 1% to its 99% quantile.

    Several inputs share an axis of quantiles. A single one is drawn in its own units, or as a bar
    for each category.

    Args:
        emulator: An emulator, or what `sobol` returns.
        ax: Axes to draw on.
        names: The inputs to draw. By default, the `top` with the largest effects.
        top: How many to draw, or `None` for all.
        output: The name of one output; or the position of one, which an array output needs.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> def power(volts, amps):
        ...     return volts * amps
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> emulator = js.emulate(power, inputs, key=jax.random.key(0), runs=32)
        >>> js.plot.main_effects(emulator, names="amps").figure.savefig("amps.png")
    """
    emulator = draw.emulator_of(emulator)
    if named := panels.chosen(emulator, output, axes=0):
        return panels.each(
            named, ax, lambda name, ax: main_effects(named[name], ax, names=names, top=top)
        )
    return panels.finish(effects.draw_curves(ax, emulator, names, top, output), emulator, output)


def predicted(
    emulator: Emulator | SobolIndices,
    x: PyTree = None,
    y: PyTree = None,
    ax: "Axes | None" = None,
    *,
    output: draw.Output = None,
) -> "Axes":
    """An emulator's predictions against observed values, with their Q2.

    Args:
        emulator: An emulator, or what `sobol` returns.
        x: Points of shape `(n, d)` that it was not fitted to. Without them, a fitted emulator
            shows its own runs, each predicted by a fit that did not see it.
        y: The model's values there. Failed runs are left out.
        ax: Axes to draw on.
        output: The name or the position of one output. By default all the entries of an array
            are drawn, and Q2 is their aggregate.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> def power(volts, amps):
        ...     return volts * amps
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> emulator = js.emulate(power, inputs, key=jax.random.key(0), runs=32)
        >>> js.plot.predicted(emulator).figure.savefig("fit.png")
    """
    emulator = draw.emulator_of(emulator)
    if named := panels.chosen(emulator, output):
        assert isinstance(emulator, ByOutput)
        given = draw.observed_by_name(emulator, x, y)
        if list(given) == [""] and len(named) == 1:
            given = dict.fromkeys(named, y)
        if missing := [name for name in named if name not in given]:
            raise ValueError(f"y has no values of the output {missing[0]!r}.")
        return panels.each(named, ax, lambda name, ax: predicted(named[name], x, given[name], ax))
    seen, guess = draw.observed_and_predicted(emulator, x, y)
    if output is not None:
        entry = draw.entry_of(output, seen.shape[1:])
        guess, seen = guess[:, *entry], seen[:, *entry]
    finite = np.isfinite(seen).reshape(len(seen), -1).all(axis=1)
    if not finite.any():
        raise ValueError("y holds no finished run.")
    guess, seen = guess[finite], seen[finite]
    spread = np.sum((seen - seen.mean(axis=0)) ** 2)
    label = f"Q² = {1 - np.sum((guess - seen) ** 2) / spread:.4f}, " if spread > 0 else ""
    ax = draw.axes(ax, height=4.6, width=4.8)
    ends = [seen.min(), seen.max()]
    ax.plot(ends, ends, color="0.3", linewidth=0.8, zorder=3)
    opacity = min(0.8, max(0.15, 300 / seen.size))
    ax.scatter(seen, guess, s=12, alpha=opacity, linewidths=0, rasterized=seen.size > 5000)
    ax.set(xlabel="observed", ylabel="predicted" if x is not None else "predicted, held out")
    ax.set_aspect("equal", adjustable="datalim")
    ax.text(0.04, 0.96, f"{label}{len(seen):,} points", transform=ax.transAxes, va="top")
    return panels.finish(ax, emulator, output)


def series(
    result: draw.Indices,
    ax: "Axes | None" = None,
    *,
    steps: ArrayLike | None = None,
    index: str | None = None,
    top: int | None = 6,
    style: str | None = None,
    output: str | None = None,
) -> "Axes":
    """Each input's index along an output with one axis, such as time.

    Args:
        result: What `screen` or `sobol` returns.
        ax: Axes to draw on.
        steps: Where each output lies on the horizontal axis. By default the index of the model's
            Series, or else 0, 1, 2, ...
        index: `"main"`, `"total"` or `"shapley"`. By default the first, or for dependent inputs
            the last. Of a screening, the totals are upper bounds.
        top: How many inputs to draw, those whose index peaks highest, or `None` for all.
        style: `"lines"`, with 95% intervals; or `"map"`, a heat map of at most 200 blocks of
            steps, each the aggregate of its steps. By default lines for up to 200 steps.
        output: The name of one output.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> times = jax.numpy.array([0.0, 1.0, 2.0])
        >>> def position(start, speed):
        ...     return start + speed * times
        >>> inputs = js.Inputs({"start": (0, 1), "speed": (1, 2)})
        >>> result = js.sobol(position, inputs, key=jax.random.key(0), runs=32)
        >>> js.plot.series(result, steps=times).figure.savefig("series.png")
    """
    check_choice("index", index, (None, "main", "total", "shapley"))
    check_choice("style", style, (None, "lines", "map"))
    if named := panels.chosen(result, output, axes=1):
        one = functools.partial(series, steps=steps, index=index, top=top, style=style)
        return panels.each(named, ax, lambda name, ax: one(named[name], ax))
    columns = draw.all_columns(result)
    name = index or ("shapley" if draw.is_dependent(columns) else "main")
    if name == "total":
        name = draw.total_name(columns)
    if name not in columns:
        raise ValueError("A screening has no Shapley effects: use sobol.")
    values, labels = columns[name], view_of(whole_of(result)).labels
    if values.ndim != 2:
        raise ValueError(f"series needs an output with one axis, not of shape {values.shape[:-1]}.")
    if isinstance(result, ByOutput) and len(result) == len(values):  # named outputs, a number each
        labels = Labels("text", tuple(result))
    along = along_axis.positions(labels, len(values))
    if steps is not None:
        along, labels = np.asarray(steps), None
    if along.shape != (len(values),):
        raise ValueError(f"steps must have one entry for each of the {len(values)} outputs.")
    draw.check_top(top, len(result.names))
    intervals = np.array(getattr(result, f"{name}_interval"), float)
    noise = np.array(getattr(result, "noise", np.zeros(len(values))), float)
    constant = np.asarray(result.constant)
    # A gap, as the output has no indices there.
    values[constant] = intervals[constant] = noise[constant] = np.nan
    ax, title = draw.axes(ax), draw.TITLES[name]
    if style is None:
        is_long = len(values) > along_axis.MOST_STEPS and along.dtype.kind in "iufM"
        style = "map" if is_long else "lines"
    if style == "map":
        variance = np.asarray(result.variance, float)
        along_axis.heat_map(ax, along, values, variance, noise, result.names, top, title)
    else:
        along_axis.curves(ax, along, values, intervals, noise, result.names, top)
        ax.set_ylabel(title)
    along_axis.label_axis(ax, labels, along)
    return draw.finish(ax, result.warnings, grid="both" if style == "lines" else None)


def convergence(
    results: Sequence[draw.Indices],
    ax: "Axes | None" = None,
    *,
    truth: ArrayLike | None = None,
    index: str = "main",
    top: int | None = 6,
    label: str | None = None,
    output: draw.Output = None,
) -> "Axes":
    """Indices with their intervals against the number of runs; or, given the truth, their error.

    Args:
        results: What `screen` or `sobol` returns for several budgets.
        ax: Axes to draw on. Draw on them again to compare the errors of several methods.
        truth: The true index of each input. One curve then shows the root mean square error, over
            the inputs and over results of equal budget, which may be a `vmap` over keys.
        index: `"main"` or `"total"`. Of a screening, the totals are upper bounds.
        top: Without `truth`, how many inputs to draw, or `None` for all.
        label: With `truth`, the curve's name in the legend.
        output: The name of one output; or, without `truth`, the position of one.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> def power(volts, amps):
        ...     return volts * amps
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> results = [js.sobol(power, inputs, key=jax.random.key(0), runs=n) for n in (24, 32)]
        >>> js.plot.convergence(results).figure.savefig("convergence.png")
    """
    check_choice("index", index, ("main", "total"))
    if not isinstance(results, Sequence) or not results:
        raise TypeError("convergence takes a list of results, one for each budget.")
    if (truth is None or isinstance(output, str)) and (named := panels.chosen(results[0], output)):
        one = functools.partial(convergence, truth=truth, index=index, top=top, label=label)
        return panels.each(named, ax, lambda name, ax: one([r[name] for r in results], ax))
    tables = [draw.columns(r, output) if truth is None else draw.all_columns(r) for r in results]
    name = "main" if index == "main" else draw.total_name(tables[0])
    if any(r.names != results[0].names for r in results) or any(name not in t for t in tables):
        raise ValueError("The results must be of the same inputs and the same kind of index.")
    runs = np.array([np.max(result.runs) for result in results])
    if entries := labelled(truth, results[0].names):
        truth = np.stack(match_names("truth", entries, results[0].names, or_position=True), axis=-1)
    if truth is not None and np.shape(truth)[-1:] != (len(results[0].names),):
        raise ValueError(f"truth needs one value for each of the {len(results[0].names)} inputs.")
    ax = draw.axes(ax)
    if truth is None:
        order = np.argsort(runs, kind="stable")
        values, bands = (
            np.array([tables[k][c] for k in order]) for c in (name, f"{name}_interval")
        )
        draw.bands(ax, runs[order], values, bands, results[0].names, top, marker="o")
        ax.set_ylabel(draw.TITLES[name])
        captions, doubts = zip(*(panels.scope(r, output) for r in results), strict=True)
        caption = captions[0]
        warnings = [f"At {runs[k]:,} runs: {w}" for k in order for w in doubts[k]]
    else:
        caption, warnings = "", []  # the true error says more than they would
        squares = np.array([np.mean((t[name] - np.asarray(truth)) ** 2) for t in tables])
        errors = [np.sqrt(squares[runs == budget].mean()) for budget in np.unique(runs)]
        ax.plot(np.unique(runs), errors, marker="o", label=label and draw.literal(label))
        ax.set(yscale="log", ylabel=f"RMSE of the {draw.TITLES[name]}")
        if label:
            ax.legend(frameon=False)
    draw.budget_axis(ax)
    return draw.finish(ax, warnings, caption=caption)


def _any_result(result: Result, ax: "Axes | None" = None, **options: PyTree) -> "Axes":
    """The figure of a result's own `plot()`."""
    if isinstance(next(iter(by_name(result).values())), Analysis):
        return analyses.draw_analysis(result, ax, **options)
    return indices(cast(draw.Indices, result), ax, **options)


hooks.draw.define(_any_result)
