"""The rows and columns of a table of past runs, and which columns are no inputs."""

import re
from collections.abc import Sequence

import numpy as np

from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.headers import find_header, is_index_heading, usual_width
from jaxsurr._cli.tables.sheet import Sheet, SheetRow
from jaxsurr._cli.tables.table import BAD_STATUS, Table
from jaxsurr._emulators.runs import MIN_RUNS
from jaxsurr._plans import ID_HEADINGS, plain

_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|median|std|stdev|sd|count"
    r"|min(imum)?|max(imum)?)\W*",
    re.IGNORECASE,
)
# Headings that stand for ids if most rows differ. With few values, `case` may be a category.
_MAYBE_IDS = re.compile(
    r"(.*[\W_])?(id|no|nr|idx)\.?|index|case|sample|trial|row|job|(random.?)?seed", re.IGNORECASE
)
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_STATUS_HEADINGS = ("status", "runstatus", "exitstatus", "exitcode", "returncode")
_GOOD_STATUS = re.compile(r"ok(ay)?|succe\w+|done|converged|finished|complete\w*|pass\w*", re.I)

Omission = tuple[str, bool]  # why a column is left out, and whether that is only a guess


def find_run_table(sheet: Sheet, known: Sequence[str]) -> Table:
    """The table in a file. `known` are headings that it should have."""
    _restore_hash_rows(sheet)
    header, rows = find_header(sheet, [*ID_HEADINGS, *known])
    if header is None:
        raise sheet.error(rows[0], "the table needs a header that names its columns.")
    while rows and _is_footnote(rows[-1]):
        sheet.notes.append(f"Row {rows[-1].number} was left out: it is a line of text.")
        rows = rows[:-1]
    if len(rows) < MIN_RUNS:
        raise sheet.error(header, f"a fit needs {MIN_RUNS} runs, and there are {len(rows)}.")
    for k, cell in enumerate(rows[-1].cells):  # the same word in other rows is a category
        if _SUMMARY.fullmatch(cell) and [row.cell(k) for row in rows].count(cell) == 1:
            raise sheet.error(rows[-1], f"{cell!r} marks a summary of the runs: remove this row.")
    return Table(sheet, header, rows)


def _restore_hash_rows(sheet: Sheet) -> None:
    """Take rows for runs if their `#` is part of a value, as in `#2 oil`, `#ff0000` or `#17`.

    A run that someone has put out of use begins, after its `#`, as the other runs do.
    """
    with_numbers = [row for row in sheet.rows if any(map(numbers.is_number, row.cells))]
    firsts = {row.cells[0] for row in with_numbers}
    width = usual_width(with_numbers or sheet.rows)
    is_category = not holds_numbers(list(firsts)) and 2 * len(firsts) <= len(with_numbers)
    runs = [
        row
        for row in sheet.comments
        if re.match(r"#[^#\s]", row.cells[0])
        and row.cells[0][1:] not in firsts
        and row.width == width
        and any(map(numbers.is_number, row.cells[1:]))
    ]
    if runs and (is_category or not with_numbers):
        sheet.rows = sorted([*sheet.rows, *runs])
        places = {row.number for row in runs}
        sheet.comments = [row for row in sheet.comments if row.number not in places]
        sheet.notes.append(
            f"{len(runs):,} row(s) that begin like {runs[0].cells[0]!r} were taken for runs. To "
            "make a row a comment, put a blank after its #."
        )


def _is_footnote(row: SheetRow) -> bool:
    """Whether a row is a few words in one cell. One word may be the label of a run."""
    cells = list(filter(None, row.cells))
    return len(cells) == 1 and " " in cells[0] and not numbers.is_number(cells[0])


def holds_numbers(cells: list[str]) -> bool:
    """Whether most cells that say anything are numbers. Any others are then mistakes."""
    said = [cell for cell in cells if numbers.parse_failure(cell) is None]
    return 2 * sum(map(numbers.is_number, said)) > len(said)


def is_too_varied(cells: list[str]) -> bool:
    """Whether a column has so many values that most could be seen in one row only."""
    return 2 * len(set(cells)) > len(cells)


def holds_units(cells: list[str]) -> bool:
    """Whether most cells are like `12 kg`, `5%` or `$40`."""
    return 2 * sum(bool(unit) for _, unit in filter(None, map(numbers.quantity, cells))) > len(
        cells
    )


def by_text(heading: str, cells: list[str], failed: np.ndarray) -> Omission | None:
    """Why a column is left out, as far as shows before its numbers are read."""
    if not any(cells):
        return "it is empty", False
    is_numeric = holds_numbers(cells)
    has_fractions = is_numeric and any(re.search(r"[.,]\d*[1-9](?!\d*[eE]\+)", c) for c in cells)
    is_headed_id = plain(heading) in ID_HEADINGS or is_index_heading(heading)
    may_be_id = _MAYBE_IDS.fullmatch(heading) and is_too_varied(cells)
    if not has_fractions and (is_headed_id or may_be_id):
        return "it labels the runs", False
    if not heading:
        return "it has no heading", True
    if plain(heading) in _REMARKS:
        return "it holds remarks", False
    if plain(heading) in _STATUS_HEADINGS or _is_status(cells, failed):
        return "it tells how the runs ended", False
    if len(set(cells)) == 1:
        return "it is the same in every row", False
    if 2 * cells.count("") > len(cells):
        return "it is empty in most rows", True
    if not is_numeric and is_too_varied(cells) and not holds_units(cells):
        return "it is text that differs in most rows", len(set(cells)) < len(cells)
    return None


def _is_status(cells: list[str], failed: np.ndarray) -> bool:
    """Whether a word such as `crashed` is a verdict on a run, and not a kind of something."""
    if not any(map(BAD_STATUS.search, set(cells))):
        return False
    of_finished = {cell for cell, has_failed in zip(cells, failed, strict=True) if not has_failed}
    return len(of_finished) == 1 or any(map(_GOOD_STATUS.fullmatch, of_finished))


def by_numbers(values: np.ndarray, failed: np.ndarray, follows_result: bool) -> Omission | None:
    """Why a column of numbers is left out."""
    known = np.isfinite(values)
    if follows_result and failed.any() and np.array_equal(~known, failed):
        return "it is blank where the result is, so it is another result", False
    values = values[known]
    if len(np.unique(values)) == 1:
        return "it is the same in every row", False
    if np.any(values % 1) or len(np.unique(values)) < len(values):
        return None
    steps = np.diff(values)
    if np.all(steps == 1) and values[0] in (0, 1):
        return "it numbers the runs", False
    # Ids with gaps rise, or fill half their range. Draws of an input so dense would repeat.
    if np.all(steps > 0) or np.all(steps < 0) or np.ptp(values) < 2 * len(values):
        return "its whole numbers never repeat, like run ids", True
    return None
