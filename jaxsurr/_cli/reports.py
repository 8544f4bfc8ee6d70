"""The indices that `jaxsurr analyze` writes: as CSV, as JSON, or as a figure."""

import importlib.util
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsurr import _drawing, plot
from jaxsurr._cli.writing import write_csv
from jaxsurr._core.tables import Table, printable
from jaxsurr._plans import Plan

_FIGURES = (".png", ".pdf", ".svg")


class Analysis(NamedTuple):
    """The result for one column of a results file, or for a series of them.

    Its warnings stand in for those of the result: they also tell what was wrong with the file.
    """

    outputs: list[str]
    result: Any
    warnings: list[str]

    @property
    def title(self) -> str:
        if len(self.outputs) == 1:
            return f"Output: {self.outputs[0]}"
        return f"Outputs: {self.outputs[0]} to {self.outputs[-1]}"


def text(plan: Plan, analysis: Analysis) -> str:
    """The tables to print."""
    parts = [printable(analysis.title), analysis.result._text()]
    if plan.task == "screen" and (groups := _groups(plan)):
        bounds = np.asarray(analysis.result.aggregate.total_bound)
        sums = np.array([bounds[members].sum() for members in groups.values()])
        parts.append(Table("group", list(groups), {"total_bound": sums}).text())
    return "\n".join([*parts, *(f"Warning: {warning}" for warning in analysis.warnings)])


def _groups(plan: Plan) -> dict[str, list[int]]:
    groups = plan.inputs.groups
    return {name: [j for j, g in enumerate(groups) if g == name] for name in filter(None, groups)}


def check_format(path: Path) -> None:
    """Refuse a file that could not be written, before the work is done."""
    if path.suffix.lower() not in (".csv", ".json", *_FIGURES):
        raise ValueError(f"{path}: the name must end in .csv, .json, {', '.join(_FIGURES)}.")
    if path.suffix.lower() in _FIGURES and importlib.util.find_spec("matplotlib") is None:
        raise ValueError(f"{path}: a figure needs matplotlib: pip install matplotlib")


def _entries(plan: Plan, result: Any) -> Iterator[tuple[str, list[str], dict[str, Any]]]:
    """The kind, the names and the indices, each `(*output,)` or an interval, of every row."""
    names = plan.inputs.names

    def pick(columns: dict[str, np.ndarray], k: int) -> dict[str, np.ndarray]:
        return {c: a.take(k, -2 if c.endswith("_interval") else -1) for c, a in columns.items()}

    columns = _drawing.all_columns(result)
    yield from (("input", [name], pick(columns, j)) for j, name in enumerate(names))
    for group, members in _groups(plan).items():
        if plan.task == "sobol":
            yield "group", [group], vars(result.group(members))
        else:
            yield "group", [group], {"total_bound": columns["total_bound"][..., members].sum(-1)}
    if plan.task == "sobol":
        pairs = np.asarray(result.pairs)
        for i, j in zip(*np.triu_indices(len(names), 1), strict=True):
            yield "interaction", [names[i], names[j]], {"interaction": pairs[..., i, j]}
    elif result.subsets:
        fields = [
            f"{c}{s}" for c in ("interaction", "interaction_bound") for s in ("", "_interval")
        ]
        columns = {field: np.asarray(getattr(result, field)) for field in fields}
        for k, subset in enumerate(result.subsets):
            yield "interaction", [names[j] for j in subset], pick(columns, k)


def _finite(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def _records(plan: Plan, analysis: Analysis) -> Iterator[dict[str, Any]]:
    """All that is known of each output, as JSON holds it."""
    result, entries = analysis.result, list(_entries(plan, analysis.result))
    for k, output in enumerate(analysis.outputs):
        at = (k,) if len(analysis.outputs) > 1 else ()
        record = {"output": output, "failed": int(result.failed), "warnings": analysis.warnings}
        for field in ("variance", "q2") if plan.task == "sobol" else ("variance",):
            record[field] = _finite(np.asarray(getattr(result, field))[at])
        record["indices"] = []
        for kind, names, indices in entries:
            row: dict[str, Any] = {"kind": kind, "name": " & ".join(names)}
            for column, values in indices.items():
                value, stem = np.asarray(values)[at], column.removesuffix("_interval")
                if stem == column:
                    row[column] = _finite(value)
                else:
                    row[f"{stem}_low"], row[f"{stem}_high"] = map(_finite, value)
            record["indices"].append(row)
        yield record


def _draw(path: Path, analyses: list[Analysis]) -> None:
    from matplotlib.figure import Figure

    rows = min(21, len(analyses[0].result.names))
    figure = Figure((6.4, len(analyses) * max(3.0, 1.9 + 0.27 * rows)), layout="constrained")
    for k, analysis in enumerate(analyses, start=1):
        ax = plot.indices(analysis.result, figure.add_subplot(len(analyses), 1, k))
        ax.set_title(_drawing.literal(analysis.title), pad=28)
        _drawing.show_warnings(ax, analysis.warnings)
    figure.savefig(path, dpi=150)


def write(path: Path, plan: Plan, analyses: list[Analysis]) -> None:
    """Write the format that the file's name asks for."""
    if path.suffix.lower() in _FIGURES:
        _draw(path, analyses)
        return
    records = [record for analysis in analyses for record in _records(plan, analysis)]
    if path.suffix.lower() == ".json":
        whole = {"version": 1, "task": plan.task, "runs": plan.runs, "outputs": records}
        path.write_text(json.dumps(whole, indent=1, allow_nan=False) + "\n", encoding="utf-8")
    else:
        rows = [{"output": r["output"], **row} for r in records for row in r["indices"]]
        header = list(dict.fromkeys(column for row in rows for column in row))
        write_csv(path, header, ([row.get(column) for column in header] for row in rows))
