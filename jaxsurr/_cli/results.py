"""Results files: one row a run, matched to a plan by run id, or else by order."""

import collections
import itertools
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsurr._cli import numbers
from jaxsurr._cli.tables import Row, Sheet
from jaxsurr._cli.writing import as_text
from jaxsurr._core.diagnostics import name_some
from jaxsurr._plans import ID_HEADINGS, plain

_UNIT = re.compile(r"-*|\[.*\]|\(.*\)")


class Results(NamedTuple):
    """Each output's name and values in the plan's order, and where each run is in the file."""

    names: list[str]
    values: Float[np.ndarray, "runs outputs"]
    rows: list[Row | None]


def _is_value(cell: str) -> bool:
    return numbers.is_number(cell) or bool(cell) and numbers.parse_failure(cell) is not None


def _width(row: Row) -> int:
    return max(k for k, cell in enumerate(row.cells) if cell) + 1


def _find_header(sheet: Sheet, names: Sequence[str]) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows of runs. Titles above them are left out."""
    rows, sample = sheet.rows, sheet.rows[:200]
    counts = collections.Counter(k for r in sample for k, c in enumerate(r.cells) if _is_value(c))
    if not counts:
        raise sheet.error(None, "there are no numbers in the file.")
    numeric = sorted(k for k, count in counts.items() if 2 * count > max(counts.values()))

    def is_run(row: Row) -> bool:
        return len(row.cells) > numeric[0] and _is_value(row.cells[numeric[0]])

    start = next(k for k, row in enumerate(rows) if is_run(row))
    above = rows[:start]
    known = {*ID_HEADINGS, *map(plain, names)} - {""}
    named = [r for r in above if _width(r) > numeric[-1] and known & set(map(plain, r.cells))]
    if not above and sheet.comments:  # as numpy.savetxt writes its header
        above = [r for r in sheet.comments if r.number < rows[0].number][-1:]
        above = [r for r in above if _width(r) == _width(rows[0])]
    wide = [r for r in above if _width(r) > numeric[-1] and not all(map(_UNIT.fullmatch, r.cells))]
    if not wide:
        return None, rows[start:]
    header = (named or wide)[-1]
    # Below a header that is surely one, only a row of units may come before the runs.
    below = [r for r in above if r.number > header.number and any(map(_is_value, r.cells))]
    return header, [row for row in below + rows[start:] if row.cells != header.cells]


def _columns(sheet: Sheet, header: Row | None, rows: list[Row]) -> dict[int, str]:
    """The heading of each column that holds anything; empty if it has none."""
    widths = collections.Counter(map(_width, rows))
    width = _width(header) if header else widths.most_common(1)[0][0]
    for row in rows:
        if _width(row) > width:
            raise sheet.error(row, f"there are {_width(row)} cells, where {width} are expected.")
        # Blanks cannot mark an empty cell, so a short row might be out of line.
        is_short = sheet.delimiter == " " and len(row.cells) < width
        if is_short and any(map(numbers.is_number, row.cells[1:])):
            raise sheet.error(row, f"there are {len(row.cells)} cells, where {width} are expected.")
    # A column that is empty, or repeats one word such as "ok", says nothing about any run.
    used = [
        k
        for k in range(width)
        if _is_value(_cell(rows[0], k)) or any(_cell(r, k) != _cell(rows[0], k) for r in rows)
    ]
    return {k: header.cells[k] if header else "" for k in used}


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _whole(text: str) -> int | None:
    values = (numbers.parse(text, decimal) for decimal in ".,")
    return next((int(v) for v in values if v is not None and v.is_integer()), None)


def _counters(rows: list[Row], columns: dict[int, str], n: int) -> dict[int, list[int]]:
    """The columns that number the runs from 0 or from 1, in any order, whatever their heading."""
    found = {}
    for k in columns if len(columns) > 1 else ():
        cells = (_whole(_cell(row, k)) for row in rows)
        counts = [c or 0 for c in itertools.takewhile(lambda c: c is not None, cells)]
        distinct = set(counts) if len(counts) == len(rows) else set()
        # A first column with no heading holds ids even if some are missing or repeated.
        is_first = k == min(columns) and not columns[k] and 2 * len(distinct) > max(len(rows), 2)
        ids = set(range(1, n + 1))
        if distinct in (ids, set(range(n))) or is_first and distinct <= ids:
            found[k] = counts
    return found


def _is_shuffled(counts: list[int]) -> bool:
    return counts != sorted(counts)


def _find_ids(
    sheet: Sheet, rows: list[Row], columns: dict[int, str], n: int
) -> tuple[list[int], list[int]]:
    """Each row's position in the plan, and the columns that only number the rows."""
    named = sorted(
        (k for k, heading in columns.items() if plain(heading) in ID_HEADINGS),
        key=lambda k: ID_HEADINGS.index(plain(columns[k])),
    )
    counters = _counters(rows, columns, n)
    if not named and not counters:
        if len(rows) != n:
            raise sheet.error(
                rows[min(n, len(rows) - 1)],
                f"there are {len(rows):,} rows of results from row {rows[0].number} on, but the "
                f"plan has {n:,} runs. Give one row for each, or a column 'run' of their ids.",
            )
        return list(range(n)), []
    # Of several counters, one in plain order may only number the file's rows.
    column = named[0] if named else max(counters, key=lambda k: (_is_shuffled(counters[k]), k))
    start = 1 if named else int(0 not in counters[column])  # pandas numbers its rows from 0
    seen: dict[int, Row] = {}
    for row in rows:
        run = _whole(_cell(row, column))
        if run is None or not start <= run < n + start:
            raise sheet.error(row, f"{_cell(row, column)!r} is not a run id from 1 to {n}.")
        if seen.setdefault(run - start, row) is not row:
            raise sheet.error(row, f"run {run} is on row {seen[run - start].number} already.")
    index = [k for k in list(columns)[:1] if re.fullmatch(r"|Unnamed: \d+", columns[k])]
    return list(seen), [*named, *counters, *(index if named else [])]


def _last_place(text: str, decimal: str) -> float:
    """The size of a unit in the last digit of a number."""
    match = re.search(rf"[{decimal}]([0-9]*)", text)
    exponent = re.search(r"[0-9.](?:[eEdDqQ]|(?=[+-]))([+-]?[0-9]+)$", text)
    return 10.0 ** min(300, (int(exponent[1]) if exponent else 0) - (len(match[1]) if match else 0))


def read_results(
    sheet: Sheet, names: Sequence[str], points: np.ndarray, wanted: Sequence[str] = ()
) -> Results:
    """Match a file to the plan with these input names and points. A missing run gives NaN."""
    header, rows = _find_header(sheet, names)
    columns = _columns(sheet, header, rows)
    echoes = _labelled_points(columns, names)
    columns = {k: heading for k, heading in columns.items() if k not in echoes}
    positions, counters = _find_ids(sheet, rows, columns, len(points))
    columns = {k: heading for k, heading in columns.items() if k not in counters}
    if header is None and len(columns) > len(names):  # the points may come first, unlabelled
        echoes = _unlabelled_points(sheet, rows, list(columns)[: len(names)], points[positions])
    outputs = _choose(sheet, header, {k: h for k, h in columns.items() if k not in echoes}, wanted)

    decimal = sheet.settle_decimal((r, _cell(r, k)) for r in rows for k in (*outputs, *echoes))
    hint = " (--column picks the outputs)" if len(outputs) > 1 and not wanted else ""
    values = np.full((len(points), len(outputs)), np.nan)
    found: list[Row | None] = [None] * len(points)
    for position, row in zip(positions, rows, strict=True):
        values[position] = [sheet.number(row, _cell(row, k), decimal, hint) for k in outputs]
        found[position] = row
        for k, j in echoes.items():
            text, planned = _cell(row, k), float(points[position, j])
            if not _agrees(sheet.number(row, text, decimal), text, decimal, planned):
                raise sheet.error(
                    row,
                    f"{names[j]!r} is {text}, but {planned!r} in run {position + 1} of the plan: "
                    "these results are of another plan, or out of order.",
                )
    return Results(list(outputs.values()), values, found)


def _agrees(value: float, text: str, decimal: str, planned: float) -> bool:
    """Whether a cell shows the planned number, rounded or in single precision."""
    gap = abs(value - planned)
    return not gap > 2e-7 * abs(planned) or gap <= _last_place(text, decimal)


def _labelled_points(columns: dict[int, str], names: Sequence[str]) -> dict[int, int]:
    """The input that each column repeats. Letter case may differ if all the inputs are there."""

    def match(fold: Callable[[str], str]) -> dict[int, int]:
        spellings = ((unicodedata.normalize("NFC", name), j) for j, name in enumerate(names))
        inputs = {fold(text): j for name, j in spellings for text in (name, as_text(name))}
        return {k: inputs[fold(text)] for k, text in columns.items() if fold(text) in inputs}

    loose = match(str.casefold)
    return loose if sorted(loose.values()) == list(range(len(names))) else match(str)


def _unlabelled_points(
    sheet: Sheet, rows: list[Row], columns: list[int], points: np.ndarray
) -> dict[int, int]:
    """`columns` as inputs, if they hold the plan's points in any order."""
    for decimal in sheet.decimal or ".,":
        cells = [[numbers.parse(_cell(row, k), decimal) for k in columns] for row in rows]
        table, planned = np.sort(np.array(cells, float), axis=0), np.sort(points, axis=0)
        if np.all(np.abs(table - planned) <= 1e-2 * np.ptp(planned, axis=0) + 1e-5 * abs(planned)):
            return {k: j for j, k in enumerate(columns)}
    return {}


def _choose(
    sheet: Sheet, header: Row | None, columns: dict[int, str], wanted: Sequence[str]
) -> dict[int, str]:
    """The output columns, each with a name."""
    if not columns:
        raise sheet.error(header, "there is no column of results, only run ids and inputs.")
    labels = {k: heading or f"column {k + 1}" for k, heading in columns.items()}
    chosen = {}
    for name in wanted or labels.values():
        matches = [k for k in labels if labels[k] == name]
        matches = matches or [k for k in labels if str(k + 1) == name]
        if not matches:
            listed = name_some(list(labels.values()))
            raise sheet.error(header, f"there is no output column {name!r}, only {listed}.")
        if len(matches) > 1:
            raise sheet.error(header, f"{len(matches)} columns are named {name!r}.")
        chosen[matches[0]] = labels[matches[0]]
    return chosen
