"""The indices that `analyze` and `fit` write: as CSV, as JSON, or as a figure."""

import importlib.util
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from jaxsurr import _drawing, plot
from jaxsurr._analyses.sobol.result import SobolIndices
from jaxsurr._cli.tables.levels import as_text, describe_law
from jaxsurr._cli.tables.writing import csv_bytes
from jaxsurr._core.container import Json
from jaxsurr._core.diagnostics import text_of
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.tables import Table, printable, view_of
from jaxsurr._screening.result import Screening

FIGURE_MARK = "Figure by jaxsurr"  # by which `run --copy` knows it for no part of the model
_FIGURES = (".png", ".pdf", ".svg")
_JSON_VERSION = 2
# These come last in CSV, so that a program finds the columns of version 1 in their places.
_LATER_COLUMNS = ("shapley_low", "shapley_high")
_MOST_ROWS = 20
_HOW_TO_READ = (
    "The inputs are dependent: rank them by the Shapley effect.\n"
    "Main includes what goes with an input; total is its own part."
)

Indices = SobolIndices | Screening
Columns = dict[str, np.ndarray]


class Study(NamedTuple):
    """What the analyses of one file share."""

    inputs: JointLaw
    task: str
    runs: int  # failed ones included
    method: str
    tolerance: float | None = None
    roles: Sequence[tuple[str, str]] = ()  # for `fit`, each column and what it was taken for


class OutputReport(NamedTuple):
    """The result for one column of a results file, or for a series of them."""

    name: str  # as --above and the report have it
    outputs: list[str]
    result: Indices
    warnings: list[str]  # the result's own, and those about the file

    @property
    def title(self) -> str:
        if len(self.outputs) == 1:
            return f"Output: {self.outputs[0]}"
        return f"Outputs: {self.outputs[0]} to {self.outputs[-1]}"


def text(study: Study, analysis: OutputReport) -> str:
    """The tables to print."""
    parts = [printable(analysis.title), text_of(analysis.result)]
    if isinstance(analysis.result, Screening) and (groups := _groups(study)):
        bounds = np.asarray(analysis.result.aggregate.total_bound)
        sums = np.array([bounds[members].sum() for members in groups.values()])
        parts.append(Table("group", list(groups), {"total_bound": sums}).text())
    if len(analysis.outputs) > 1:
        parts.append("Each output weighs by its variance: --column gives one a table of its own.")
    return "\n".join([*parts, *(f"Warning: {warning}" for warning in analysis.warnings)])


def _groups(study: Study) -> dict[str, list[int]]:
    groups = study.inputs.groups
    return {name: [j for j, g in enumerate(groups) if g == name] for name in filter(None, groups)}


def check_format(path: Path) -> None:
    """Refuse a file that could not be written, before the work is done."""
    if path.suffix.lower() not in (".csv", ".json", *_FIGURES):
        raise ValueError(f"{path}: the name must end in .csv, .json, {', '.join(_FIGURES)}.")
    if path.suffix.lower() in _FIGURES and importlib.util.find_spec("matplotlib") is None:
        raise ValueError(f"{path}: a figure needs matplotlib: pip install matplotlib")


def _entries(study: Study, result: Indices) -> Iterator[tuple[str, list[str], Columns]]:
    """The kind, the names and the indices, each `(*output,)` or an interval, of every row."""
    names = study.inputs.names

    def pick(columns: Columns, k: int) -> Columns:
        return {c: a.take(k, -2 if c.endswith("_interval") else -1) for c, a in columns.items()}

    columns = _drawing.all_columns(result)
    if isinstance(result, SobolIndices):
        columns["shapley_interval"] = np.asarray(result.shapley_interval)
    yield from (("input", [name], pick(columns, j)) for j, name in enumerate(names))
    for group, members in _groups(study).items():
        if isinstance(result, SobolIndices):
            yield "group", [group], vars(result.group(members))
        else:
            yield "group", [group], {"total_bound": columns["total_bound"][..., members].sum(-1)}
    if study.inputs.correlation is not None:
        return  # an interaction has no share of its own
    if isinstance(result, SobolIndices):
        pairs = np.asarray(result.pairs)
        for i, j in zip(*np.triu_indices(len(names), 1), strict=True):
            yield "interaction", [names[i], names[j]], {"interaction": pairs[..., i, j]}
    elif result.subsets:
        fields = [f"interaction{b}{i}" for b in ("", "_bound") for i in ("", "_interval")]
        columns = {field: np.asarray(getattr(result, field)) for field in fields}
        for k, subset in enumerate(result.subsets):
            yield "interaction", [names[j] for j in subset], pick(columns, k)


def _finite(value: np.ndarray) -> float | None:
    return float(value) if np.isfinite(value) else None


def _records(study: Study, analysis: OutputReport) -> Iterator[Json]:
    """All that is known of each output, as JSON holds it."""
    result, entries = analysis.result, list(_entries(study, analysis.result))
    for k, output in enumerate(analysis.outputs):
        at = (k,) if np.ndim(result.variance) else ()
        record = {"output": output, "failed": int(result.failed), "warnings": analysis.warnings}
        for field in ("variance", "q2", "noise") if study.task == "sobol" else ("variance",):
            record[field] = _finite(np.asarray(getattr(result, field))[at])
        record["indices"] = []
        for kind, names, indices in entries:
            row: Json = {"kind": kind, "name": " & ".join(names)}
            for column, values in indices.items():
                value, stem = np.asarray(values)[at], column.removesuffix("_interval")
                if stem == column:
                    row[column] = _finite(value)
                else:
                    row[f"{stem}_low"], row[f"{stem}_high"] = map(_finite, value)
            record["indices"].append(row)
        yield record


def _document(study: Study, analyses: list[OutputReport], records: list[Json]) -> Json:
    """The whole of a JSON file."""
    inputs = study.inputs
    whole: Json = {"version": _JSON_VERSION, "task": study.task, "runs": study.runs}
    if study.task == "sobol":
        whole["method"] = study.method
    if study.tolerance:
        whole["tolerance"] = study.tolerance
        whole["converged"] = all(cast(SobolIndices, a.result).converged for a in analyses)
    whole["inputs"] = [
        {"name": name, "group": group, "distribution": describe_law(law)}
        for name, group, law in zip(inputs.names, inputs.groups, inputs.marginals, strict=True)
    ]
    whole["correlations"] = [{"inputs": [a, b], "value": r} for a, b, r in inputs.pairs()]
    whole["notes"] = view_of(analyses[0].result).notes
    if study.roles:
        whole["columns"] = [{"name": name, "role": role} for name, role in study.roles]
    return whole | {"outputs": records}


def write(path: Path, study: Study, analyses: list[OutputReport]) -> None:
    """Write the format that the file's name asks for."""
    if path.suffix.lower() in _FIGURES:
        _draw(path, analyses, study.inputs.correlation is not None)
        return
    records = [record for analysis in analyses for record in _records(study, analysis)]
    if path.suffix.lower() == ".json":
        whole = _document(study, analyses, records)
        path.write_text(json.dumps(whole, indent=1, allow_nan=False) + "\n", encoding="utf-8")
    else:
        rows = [{"output": r["output"], **row} for r in records for row in r["indices"]]
        header = list(dict.fromkeys(column for row in rows for column in row))
        header.sort(key=lambda column: column in _LATER_COLUMNS)
        cells = ([row.get(column) for column in header] for row in rows)
        safe = ([as_text(c) if isinstance(c, str) else c for c in row] for row in cells)
        path.write_bytes(csv_bytes(header, safe))


def _draw(path: Path, panels: list[OutputReport], is_dependent: bool) -> None:
    """Save a figure with a panel for each analysis."""
    from matplotlib.figure import Figure

    rows = min(_MOST_ROWS + 1, len(panels[0].result.names))
    height = max(3.3, 2.1 + 0.4 * rows) if is_dependent else max(3.0, 1.9 + 0.27 * rows)
    figure = Figure((6.4, len(panels) * height), layout="constrained")
    for k, panel in enumerate(panels, start=1):
        ax = figure.add_subplot(len(panels), 1, k)
        plot.indices(panel.result, ax, top=_MOST_ROWS)
        if is_dependent:
            ax.set_xlabel(f"{ax.get_xlabel()}\n{_HOW_TO_READ}")
        ax.set_title(_drawing.literal(panel.title), pad=28)
        _drawing.show_warnings(ax, panel.warnings)
    figure.savefig(path, dpi=150, metadata={"Creator": FIGURE_MARK})
