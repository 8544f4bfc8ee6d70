"""From a result or an emulator to one HTML file that holds its own figures."""

import base64
import importlib.metadata
import importlib.resources
import importlib.util
import io
import itertools
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import numpy as np

from jaxsurr import _drawing as draw
from jaxsurr import plot
from jaxsurr._analyses.distribution import check_limits
from jaxsurr._analyses.effects import some_effects
from jaxsurr._analyses.emulator import Emulator
from jaxsurr._analyses.runs import has_finished
from jaxsurr._analyses.sobol.result import SobolIndices, key_of
from jaxsurr._core import hooks
from jaxsurr._core.checks import is_traced
from jaxsurr._core.container import PathLike
from jaxsurr._core.diagnostics import ResultWarning, doubts_of, name_some
from jaxsurr._core.hooks import Limits
from jaxsurr._core.waiting import waiting
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.public import surrogate_of
from jaxsurr._inputs.inputs import joint_law
from jaxsurr._names.by_output import by_name
from jaxsurr._names.tables import printable, value_text, view_of
from jaxsurr._report.findings import NEGLIGIBLE, Studied, findings, largest_entry, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# An output's figures take about 200 kB and some seconds. Later outputs get sentences and tables.
_OUTPUTS_WITH_FIGURES = 8
_SHOWN_EFFECTS, _SHOWN_BARS, _SHOWN_FAILURES, _SHOWN_SMALL_SHARES = 6, 15, 20, 8
_WIDTH, _DOTS_PER_INCH = 7.2, 130

Indices = SobolIndices[Emulator]


class Section(NamedTuple):
    """One output of a report."""

    name: str
    indices: Indices
    notes: Sequence[str] = ()  # warnings about where its runs came from, which the result lacks


def check_target(path: PathLike) -> Path:
    """Refuse a report that could not be written, before the work that leads to it."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: there is no folder {target.parent}.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {target}: it is a folder. Name a file in it.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {target}: permission is denied.")
    if target.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"A report is a web page, so its name must end in .html, unlike {target}.")
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError("A report needs matplotlib: pip install matplotlib")
    return target


def limits_by_name(names: Sequence[str], above: Limits, below: Limits) -> list[dict[str, float]]:
    """For each output, the arguments of `probability`; none if it has no limit."""
    found: list[dict[str, float]] = [{} for _ in names]
    for side, given in (("above", above), ("below", below)):
        limits = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
        for name, limit in limits.items():
            if name not in names:
                known = f"use {name_some(names, 20)}" if any(names) else "give one number"
                raise ValueError(f"{side} names {name!r}, which is no output: {known}.")
            if limit is not None:
                found[names.index(name)][side] = limit
    for limits in filter(None, found):
        check_limits(limits.get("above"), limits.get("below"), ())
    return found


def _picture(fill: Callable[["Figure"], object], height: float) -> str:
    """A figure as the address of an image that holds its own data."""
    from matplotlib.figure import Figure

    figure, file = Figure((_WIDTH, height), layout="constrained"), io.BytesIO()
    fill(figure)
    for ax in figure.axes:
        draw.show_warnings(ax, [])  # the page has them at its top
    figure.savefig(file, format="png", dpi=_DOTS_PER_INCH)
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def _pictures(study: Studied, visible: int, limits: dict[str, float]) -> dict[str, str]:
    """The figures of one output, in which `visible` inputs have a share that can be seen."""
    indices, whole, shown = study.indices, study.indices.aggregate, len(study.effects)
    bars = int(np.clip(visible, 3, _SHOWN_BARS))
    rows = math.ceil(shown / 3)
    columns = math.ceil(shown / rows)

    def of_effects(figure: "Figure") -> None:
        first: Axes | None = None
        for k, (j, effect) in enumerate(study.effects.items()):
            ax, entry = figure.add_subplot(rows, columns, k + 1, sharey=first), study.entry_for(j)
            effect.plot(ax, output=entry or None)
            where = f"\n({draw.literal(study.words_for(entry))})" if entry else ""
            ax.set_xlabel(draw.literal(effect.name) + where, size="small")
            ax.set_ylabel("" if k % columns else "change in the result")
            first = first or ax

    def of_distribution(figure: "Figure") -> None:
        ax = study.distribution.plot(figure.add_subplot())
        for limit in limits.values():
            (ax.axhline if study.entry else ax.axvline)(limit, color="C3", linestyle="--")

    found = {
        "indices": _picture(
            lambda figure: plot.indices(whole, figure.add_subplot(), top=bars),
            1.4 + 0.3 * min(bars + 1, len(indices.names)),
        ),
        "effects": _picture(of_effects, 2.2 * rows),
        "distribution": _picture(of_distribution, 2.8),
        "fit": _picture(lambda figure: plot.predicted(indices, ax=figure.add_subplot()), 3.4),
    }
    if len(study.entry) == 1:
        found["series"] = _picture(lambda figure: plot.series(indices, figure.add_subplot()), 3)
    return found


def _described(section: Section, limits: dict[str, float], has_figures: bool) -> dict[str, object]:
    """All that the page says of one output."""
    indices, emulator = section.indices, section.indices.emulator
    distribution, variance = emulator.distribution(), np.nan_to_num(indices.variance)
    chance = distribution.probability(**limits) if limits else None
    whole, law, entry = indices.aggregate, joint_law(emulator.inputs), largest_entry(variance)
    order = sorted(law.free, key=lambda j: -float(np.asarray(whole.shapley)[j]))
    visible = int(np.sum(np.maximum(whole.total, whole.shapley) >= NEGLIGIBLE / 2))
    leading = order[: int(np.clip(visible, 1, _SHOWN_EFFECTS))]
    effects = some_effects(cast(FittedSurrogate, surrogate_of(emulator)), leading)
    study = Studied(indices, distribution, effects, chance, entry)

    def share(name: str, j: int) -> tuple[str, str]:
        low, high = np.asarray(getattr(whole, f"{name}_interval"))[j]
        return f"{np.asarray(getattr(whole, name))[j]:.1%}", f"{low:.1%} to {high:.1%}"

    shares = [(law.names[j], *(share(n, j) for n in ("shapley", "main", "total"))) for j in order]
    # Rows of near zeros, if there are many, are folded away.
    listed = max(visible, 3) if len(order) - visible > _SHOWN_SMALL_SHARES else len(order)
    statistics = []
    for view in map(view_of, [distribution] if chance is None else [distribution, chance]):
        values, intervals = view.at(entry)
        for label, value, ends in zip(view.rows, values, intervals, strict=True):
            texts = [value_text(number, ends, 3) for number in (value, *ends)]
            if str(label).startswith("probability"):
                texts = [percent(number) for number in (value, *ends)]
            label = "standard deviation" if label == "std" else label
            statistics.append((label, texts[0], f"{texts[1]} to {texts[2]}"))
    # The page speaks of failed runs in its own way.
    found = (*doubts_of(indices), () if chance is None else doubts_of(chance)[1])
    doubts = list(dict.fromkeys(itertools.chain(section.notes, *found)))
    is_drawn = has_figures and bool(np.any(variance > 0))
    return {
        "name": section.name,
        "findings": findings(study),
        "warnings": doubts,
        "subject": study.subject,
        "is_array": bool(entry),
        "shares": shares[:listed],
        "small_shares": shares[listed:],
        "has_limits": bool(limits),
        "statistics": statistics,
        "pictures": _pictures(study, visible, limits) if is_drawn else None,
    }


def _failed_runs(emulator: Emulator) -> list[dict[str, str]]:
    """The first failed runs, each with its number and its inputs."""
    fit = surrogate_of(emulator)
    if not isinstance(fit, FittedSurrogate) or fit.points is None or not fit.failed:
        return []
    points = np.asarray(fit.points)
    has_failed = ~has_finished(fit) & ~np.isnan(points).all(axis=1)
    rows = np.flatnonzero(has_failed)[:_SHOWN_FAILURES]
    columns = fit.inputs.decode(points[rows])

    def text(value: object) -> str:
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    return [
        {
            "run": str(row + 1),
            "point": ", ".join(f"{n} = {text(c.tolist()[k])}" for n, c in columns.items()),
        }
        for k, row in enumerate(rows)
    ]


def write_page(
    path: PathLike, sections: Sequence[Section], limits: Sequence[dict[str, float]], call: str
) -> None:
    """Write the report. `call` is the code or the command that made the study, if it is known."""
    import jinja2

    target = check_target(path)
    first = max((section.indices for section in sections), key=lambda result: int(result.failed))
    law = joint_law(first.emulator.inputs)
    with waiting("Writing the report"), warnings.catch_warnings():
        warnings.simplefilter("ignore", ResultWarning)  # they go on the page
        outputs = [
            _described(section, own, k < _OUTPUTS_WITH_FIGURES)
            for k, (section, own) in enumerate(zip(sections, limits, strict=True))
        ]
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: (
            printable(value) if type(value) is str and len(value) < 5000 else value
        ),
    )
    template = importlib.resources.files("jaxsurr._report").joinpath("page.html").read_text("utf-8")
    text = environment.from_string(template).render(
        title=target.stem,
        outputs=outputs,
        outputs_with_figures=_OUTPUTS_WITH_FIGURES,
        runs=first.runs,
        failed=int(first.failed),
        failed_runs=_failed_runs(first.emulator),
        inputs=list(zip(law.names, (one.text() for one in law.marginals), law.groups, strict=True)),
        correlations=law.pairs(),
        method=surrogate_of(first.emulator).kind,
        precision=str(first.emulator.q2.dtype),
        versions=f"jaxsurr {importlib.metadata.version('jaxsurr')} and JAX {jax.__version__}",
        call=call,
    )
    target.write_text(text, "utf-8")


def _write_report(source: Emulator | Indices, path: PathLike, above: Limits, below: Limits) -> None:
    if is_traced(source) or np.ndim(source.failed):
        raise TypeError("A report is of one study, and cannot be written under jit, vmap or grad.")
    named = by_name(source)
    if not all(isinstance(each, Emulator | SobolIndices) for each in named.values()):
        raise TypeError(
            "A report needs an emulator: call it on what sobol, emulate or fit returns."
        )
    check_target(path)
    limits, call = limits_by_name(list(named), above, below), ""
    first = next(iter(named.values()))
    if isinstance(first, SobolIndices) and (key := key_of(first)):
        made = f"jax.random.key({key[1]})"
        if len(key) != 2 or key[0]:
            made = f"jax.random.wrap_key_data(np.uint32({key}))"
        call = f"js.sobol(model, inputs, key={made}, runs={first.runs})"
    sections = [Section(n, e.indices() if isinstance(e, Emulator) else e) for n, e in named.items()]
    write_page(path, sections, limits, call)


hooks.write_report.define(_write_report)
