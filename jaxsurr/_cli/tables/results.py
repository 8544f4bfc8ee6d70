"""Results files: one row a run, matched to a plan by run id, or else by order."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.headers import find_header
from jaxsurr._cli.tables.levels import Levels
from jaxsurr._cli.tables.run_ids import find_runs
from jaxsurr._cli.tables.sheet import Sheet, SheetRow
from jaxsurr._cli.tables.table import OutputColumns, Table
from jaxsurr._core.diagnostics import name_some
from jaxsurr._plans import ID_HEADINGS


def read_results(
    sheet: Sheet,
    names: Sequence[str],
    points: np.ndarray,
    wanted: Sequence[str] = (),
    levels: Mapping[int, Levels] | None = None,
) -> OutputColumns:
    """The `wanted` outputs of the plan with these inputs and points, in the plan's order."""
    levels = levels or {}
    header, rows = find_header(sheet, [*ID_HEADINGS, *names], len(points))
    if not rows:
        raise sheet.error(header, "there are no results below the header.")
    table = Table(sheet, header, rows)
    empty = [k for k in table.headings if not any(table.cells(k))]
    sheet.notes += [f"{table.name(k)!r} was left out: it is empty." for k in empty]
    table.drop(empty)
    echoes = table.input_columns(names)
    table.drop(echoes)
    positions, counters = find_runs(table, wanted, len(points))
    table.drop(counters)
    numeric = [k for k in table.headings if any(map(numbers.is_number, table.cells(k)))]
    if header is None:  # the points may come first, unlabelled
        for columns in (numeric, list(table.headings)) if levels else (numeric,):
            echoes = echoes or _unlabelled_points(table, columns, points[positions], levels)
        table.drop(echoes)
    if not table.headings:
        raise table.error("there is no column of results, only run ids and inputs.")
    outputs = table.pick("--column", wanted or _default_outputs(table, numeric))

    table.settle_decimal([*outputs, *(k for k, j in echoes.items() if j not in levels)])
    hint = ": --column picks the outputs" if len(outputs) > 1 and not wanted else ""
    found, values = table.results(outputs, (), hint), np.full((len(points), len(outputs)), np.nan)
    values[positions] = found.values
    by_run = dict(zip(positions, rows, strict=True))
    for run, row in by_run.items():
        for k, j in echoes.items():
            value = float(points[run, j])
            if not _shows(sheet, row, k, value, levels.get(j)):
                shown = levels[j].texts[value] if j in levels else repr(value)
                raise sheet.error(
                    row,
                    f"{names[j]!r} is {row.cell(k)}, but {shown} in run {run + 1} of the plan: "
                    "these results are of another plan, or out of order.",
                )
    return found._replace(values=values, rows=list(map(by_run.get, range(len(points)))))


def _default_outputs(table: Table, numeric: list[int]) -> list[str]:
    """The names of the columns that hold numbers. The user is told of the others."""
    outputs = [k for k in table.headings if k in numeric] or list(table.headings)
    for k in sorted(table.headings.keys() - outputs):
        words = name_some(list(dict.fromkeys(cell[:30] for cell in table.cells(k) if cell)), 3)
        table.sheet.notes.append(f"{table.name(k)!r} was left out: it has no number, only {words}.")
    return list(map(table.name, outputs))


def _unlabelled_points(
    table: Table, columns: list[int], points: np.ndarray, levels: Mapping[int, Levels]
) -> dict[int, int]:
    """The first of `columns` as inputs, if they hold the plan's points in any order."""
    if len(columns) <= points.shape[1]:
        return {}
    inputs = dict(zip(columns, range(points.shape[1]), strict=False))
    readers = {k: levels[j].code if j in levels else numbers.parse for k, j in inputs.items()}
    for decimal in table.sheet.decimal or ".,":
        cells = [[read(row.cell(k), decimal) for k, read in readers.items()] for row in table.rows]
        shown, planned = np.sort(np.array(cells, float), axis=0), np.sort(points, axis=0)
        if np.all(np.abs(shown - planned) <= 1e-2 * np.ptp(planned, axis=0) + 1e-5 * abs(planned)):
            return inputs
    return {}


def _shows(sheet: Sheet, row: SheetRow, column: int, planned: float, levels: Levels | None) -> bool:
    """Whether a cell shows the planned value, or none. A continuous one may be rounded."""
    text = row.cell(column)
    if levels is not None:
        code = levels.code(text, sheet.mark)  # pandas blanks a category `None`
        return numbers.parse_failure(text) is not None if code is None else code == planned
    gap = abs(sheet.number(row, column) - planned)
    return not gap > 2e-7 * abs(planned) or gap <= _last_place(text, sheet.mark)


def _last_place(text: str, decimal: str) -> float:
    """The size of a unit in the last digit of a number."""
    power = 0
    if exponent := re.search(r"[0-9.](?:[eEdDqQ]|(?=[+-]))([+-]?[0-9]+)$", text):
        power += int(exponent[1])
    if fraction := re.search(rf"[{decimal}]([0-9]*)", text):
        power -= len(fraction[1])
    return 10.0 ** min(300, power)
