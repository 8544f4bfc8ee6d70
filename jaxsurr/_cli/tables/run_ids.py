"""Which run of a plan each row of a results file belongs to."""

import re
from collections.abc import Sequence

import numpy as np

from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.headers import is_index_heading
from jaxsurr._cli.tables.sheet import Sheet, SheetRow
from jaxsurr._cli.tables.table import Table
from jaxsurr._plans import ID_HEADINGS, plain

_REMEDY = "give the run ids of the points file, in a column headed 'run'"


def find_runs(table: Table, outputs: Sequence[str], runs: int) -> tuple[list[int], list[int]]:
    """Each row's position in the plan, and the columns that only number the rows."""
    sheet, rows, has_header = table.sheet, table.rows, table.header is not None
    # Ids are neither a column that the user calls an output, nor the only column.
    columns = {k: heading for k, heading in table.headings.items() if heading not in outputs}
    if len(table.headings) == 1:
        columns = {k: heading for k, heading in columns.items() if plain(heading) in ID_HEADINGS}
    named = [k for k, heading in columns.items() if plain(heading) in ID_HEADINGS]
    named.sort(key=lambda k: ID_HEADINGS.index(plain(columns[k])))
    counts = {k: found for k in columns if (found := _whole_numbers(table.cells(k)))}
    whole_sets = (set(range(runs)), set(range(1, runs + 1)))
    counters = [k for k in counts if set(counts[k]) in whole_sets]
    index = [k for k in list(columns)[:1] if is_index_heading(columns[k])]

    if named:
        return _positions(table, named[0], 1, runs), [*named, *counters, *index]
    if counters:
        column = _choose_counter(sheet, rows[0], {k: counts[k] for k in counters})
        if counts[column] != sorted(counts[column]):
            sheet.notes.append(f"Column {column + 1} was taken for the run ids.")
        labels = index if has_header else []
        return _positions(table, column, min(counts[column]), runs), [*counters, *labels]
    if index and index[0] in counts and _are_some_ids(counts[index[0]], runs, has_header):
        start = _first_label(sheet, rows[0], counts[index[0]], runs) if has_header else 1
        return _positions(table, index[0], start, runs), index

    if len(rows) != runs:
        raise sheet.error(
            rows[min(runs, len(rows) - 1)],
            f"there are {len(rows):,} rows of results from row {rows[0].number} on, but the "
            f"plan has {runs:,} runs. Give one row for each, or a column 'run' of their ids.",
        )
    for k, found in counts.items():
        is_text = not numbers.is_number(rows[0].cell(k))
        is_label = is_text or has_header and k in index
        if is_label and len(set(found)) == runs and found != sorted(found):
            raise sheet.error(
                rows[0], f"the labels in column {k + 1} are out of order, and no ids: {_REMEDY}."
            )
    return list(range(runs)), [k for k in index if has_header and k in counts]


def _whole(text: str) -> int | None:
    values = (numbers.parse(text, decimal) for decimal in ".,")
    return next((int(v) for v in values if v is not None and v.is_integer()), None)


def _whole_numbers(labels: list[str]) -> list[int]:
    """The number in each cell of a column like `3` or `case_003.out`; empty for any other."""
    found = [number for number in map(_whole, labels) if number is not None]
    if len(found) == len(labels):
        return found
    if not re.search(r"[^\W\d]", labels[0]) or numbers.is_value(labels[0]):
        return []
    parts = [re.split(r"([0-9]{1,9})", label) for label in labels]
    if len(set(map(len, parts))) > 1:
        return []
    varying = [pieces for pieces in zip(*parts, strict=True) if len(set(pieces)) > 1]
    if len(varying) != 1 or not all(map(str.isdecimal, varying[0])):
        return []
    return list(map(int, varying[0]))


def _choose_counter(sheet: Sheet, row: SheetRow, counters: dict[int, list[int]]) -> int:
    """Of columns that each number all the runs, the ids. One in plain order may count lines."""
    shuffled = [k for k, counts in counters.items() if counts != sorted(counts)]
    orders = {np.argsort(counters[k]).tobytes(): k + 1 for k in shuffled}
    if len(orders) > 1:
        one, other, *_ = orders.values()
        raise sheet.error(row, f"column {one} or column {other} could be the ids: {_REMEDY}.")
    return (shuffled or list(counters))[-1]


def _are_some_ids(counts: list[int], runs: int, has_header: bool) -> bool:
    """Whether a first column with no heading holds ids, although some are missing or repeated."""
    lowest = 0 if has_header else 1
    is_varied = 2 * len(set(counts)) > max(len(counts), 2)
    return is_varied and lowest <= min(counts) and max(counts) <= runs


def _first_label(sheet: Sheet, row: SheetRow, counts: list[int], runs: int) -> int:
    """The label of the first run in a frame that lacks rows: 0 for pandas, and 1 for R."""
    # Labels with no gap may have been renumbered after the rows were lost.
    has_gap = max(counts) - min(counts) >= len(counts)
    if has_gap and (0 in counts) != (runs in counts):
        return 0 if 0 in counts else 1
    raise sheet.error(
        row, f"the row labels in column 1 do not tell which runs are missing: {_REMEDY}."
    )


def _positions(table: Table, column: int, start: int, runs: int) -> list[int]:
    """The position in the plan that each id stands for, where the first run has the id `start`."""
    sheet, rows, cells = table.sheet, table.rows, table.cells(column)
    ids = _whole_numbers(cells) or map(_whole, cells)
    seen: dict[int, SheetRow] = {}
    for row, run in zip(rows, ids, strict=True):
        if run is None or not start <= run < runs + start:
            problem = f"{row.cell(column)!r} is not a run id from 1 to {runs}"
            raise sheet.error(row, f"{problem}, in column {column + 1}.")
        if seen.setdefault(run - start, row) is not row:
            raise sheet.error(row, f"run {run} is on row {seen[run - start].number} already.")
    return list(seen)
