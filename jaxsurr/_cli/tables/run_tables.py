"""The rows and columns of a table of past runs, and which columns are no inputs."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.decoding import clean
from jaxsurr._cli.tables.headers import (
    find_header,
    is_index_heading,
    is_unit,
    one_line,
    usual_width,
)
from jaxsurr._cli.tables.results import (
    BAD_STATUS,
    OutputColumns,
    check_last_cell,
    check_statuses,
    table_width,
)
from jaxsurr._cli.tables.sheet import Sheet, SheetRow
from jaxsurr._core.diagnostics import name_some
from jaxsurr._emulators.runs import MIN_RUNS
from jaxsurr._plans import ID_HEADINGS, plain

_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|median|std|stdev|sd|count"
    r"|min(imum)?|max(imum)?)\W*",
    re.IGNORECASE,
)
_LISTED_COLUMNS = 30
# Headings that stand for ids if most rows differ. With few values, `case` may be a category.
_MAYBE_IDS = re.compile(
    r"(.*[\W_])?(id|no|nr|idx)\.?|index|case|sample|trial|row|job|(random.?)?seed", re.IGNORECASE
)
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_STATUS_HEADINGS = ("status", "runstatus", "exitstatus", "exitcode", "returncode")
_GOOD_STATUS = re.compile(r"ok(ay)?|succe\w+|done|converged|finished|complete\w*|pass\w*", re.I)
_WITH_UNIT = re.compile(r"([$€£]?) ?[-+]?[0-9][0-9.,]* ?(.*)")


@dataclasses.dataclass
class RunTable:
    """A table with a header, and a run on each row.

    Attributes:
        sheet: The file.
        header: The row of headings.
        rows: The runs.
        headings: By column, the heading of each that has one or holds anything; else empty.
    """

    sheet: Sheet
    header: SheetRow
    rows: list[SheetRow]
    headings: dict[int, str]

    def name(self, column: int) -> str:
        """The column's heading, or else its number."""
        return self.headings[column] or f"column {column + 1}"

    def cells(self, column: int) -> list[str]:
        """The text of a column."""
        return [row.cell(column) for row in self.rows]

    def values(self, column: int, decimal: str, hint: str = "") -> np.ndarray:
        """The numbers of a column; NaN or infinite where it says that there is none."""
        hint = f" ({self.name(column)!r}){hint}"
        return np.array([self.sheet.number(row, column, decimal, hint) for row in self.rows])

    def listed(self) -> str:
        """The names of the columns, for a message."""
        return name_some([self.name(k) for k in self.headings], _LISTED_COLUMNS)

    def pick(self, option: str, wanted: Sequence[str]) -> list[int]:
        """The columns that an option names: by heading, by number from 1, or as `a,b,c`."""
        chosen = []
        for text in wanted:
            name = one_line(clean(text)).strip()
            matches = [k for k in self.headings if self.name(k) == name]
            matches = matches or [k for k in self.headings if self.name(k).lower() == name.lower()]
            matches = matches or [k for k in self.headings if str(k + 1) == name]
            if len(matches) > 1:
                problem = f"{len(matches)} columns are named {text!r}: give {option} a number."
                raise self.sheet.error(self.header, problem)
            if not matches and "," in name:
                matches = self.pick(option, name.split(","))
            if not matches:
                problem = f"{option} names {text!r}, but the columns are {self.listed()}."
                raise self.sheet.error(self.header, problem)
            chosen += matches
        return list(dict.fromkeys(chosen))

    def results(self, outputs: list[int], inputs: list[int], decimal: str) -> OutputColumns:
        """The outputs, with any doubts about them, and about the last number of the file."""
        values = np.stack([self.values(k, decimal) for k in outputs], axis=1)
        used = [row for row, y in zip(self.rows, values, strict=True) if np.isfinite(y).any()]
        others = [k for k in self.headings if k not in (*outputs, *inputs)]
        warnings = check_last_cell(self.sheet, self.rows, [*outputs, *inputs])
        warnings += check_statuses(used, others)
        last, above = values[-1, 0], np.nansum(values[:-1, 0])
        if np.count_nonzero(values[:-1, 0]) > 1 and above and np.isclose(last, above, 1e-4, 0):
            warnings.append(
                f"The result in row {self.rows[-1].number} is the sum of those above it. If that "
                "row is no run, remove it."
            )
        return OutputColumns([self.name(k) for k in outputs], values, list(self.rows), warnings)


def find_run_table(sheet: Sheet, known: Sequence[str]) -> RunTable:
    """The table in a file. `known` are headings that it should have."""
    _restore_hash_rows(sheet)
    header, rows = find_header(sheet, [*ID_HEADINGS, *known])
    if header is None:
        raise sheet.error(rows[0], "the table needs a header that names its columns.")
    while rows and _is_footnote(rows[-1]):
        sheet.notes.append(f"Row {rows[-1].number} was left out: it is a line of text.")
        rows = rows[:-1]
    sheet.note_unused([header, *rows])
    if len(rows) < MIN_RUNS:
        raise sheet.error(
            header, f"a fit needs {MIN_RUNS} runs or more, and there are {len(rows)}."
        )
    _refuse_summaries(sheet, rows)
    headings = {
        k: one_line(header.cell(k))
        for k in range(table_width(sheet, header, rows))
        if header.cell(k) or any(row.cell(k) for row in rows)
    }
    return RunTable(sheet, header, rows, headings)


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


def _refuse_summaries(sheet: Sheet, rows: list[SheetRow]) -> None:
    """Refuse a last row like `Total` or `Mean`, unless that word is a category."""
    last = rows[-1]
    for k, cell in enumerate(last.cells):
        if _SUMMARY.fullmatch(cell) and [row.cell(k) for row in rows].count(cell) == 1:
            raise sheet.error(last, f"{cell!r} marks a summary of the runs: remove this row.")


class Omission(NamedTuple):
    """Why a column is left out, and whether it could well be an input all the same."""

    reason: str
    is_guess: bool = False


def holds_numbers(cells: list[str]) -> bool:
    """Whether most cells that say anything are numbers. Any others are then mistakes."""
    said = [cell for cell in cells if numbers.parse_failure(cell) is None]
    return 2 * sum(map(numbers.is_number, said)) > len(said)


def is_too_varied(cells: list[str]) -> bool:
    """Whether a column has so many values that most could be seen in one row only."""
    return 2 * len(set(cells)) > len(cells)


def holds_units(cells: list[str]) -> bool:
    """Whether most cells are like `12 kg`, `5%` or `$40`."""
    matches = [_WITH_UNIT.fullmatch(cell) for cell in cells]
    return 2 * sum(bool(m and (m[1] or m[2] and is_unit(m[2]))) for m in matches) > len(cells)


def by_text(heading: str, cells: list[str], failed: np.ndarray) -> Omission | None:
    """Why a column is left out, as far as shows before its numbers are read."""
    if not any(cells):
        return Omission("it is empty")
    is_numeric = holds_numbers(cells)
    has_fractions = is_numeric and any(re.search(r"[.,]\d*[1-9](?!\d*[eE]\+)", c) for c in cells)
    is_headed_id = plain(heading) in ID_HEADINGS or is_index_heading(heading)
    if not has_fractions and (
        is_headed_id or _MAYBE_IDS.fullmatch(heading) and is_too_varied(cells)
    ):
        return Omission("it labels the runs")
    if not heading:
        return Omission("it has no heading", is_guess=True)
    if plain(heading) in _REMARKS:
        return Omission("it holds remarks")
    if plain(heading) in _STATUS_HEADINGS or _is_status(cells, failed):
        return Omission("it tells how the runs ended")
    if len(set(cells)) == 1:
        return Omission("it is the same in every row")
    if 2 * cells.count("") > len(cells):
        return Omission("it is empty in most rows", is_guess=True)
    if not is_numeric and is_too_varied(cells) and not holds_units(cells):
        is_unique = len(set(cells)) == len(cells)
        return Omission("it is text that differs in most rows", is_guess=not is_unique)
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
        return Omission("it is blank where the result is, so it is another result")
    values = values[known]
    if len(np.unique(values)) == 1:
        return Omission("it is the same in every row")
    if np.any(values % 1) or len(np.unique(values)) < len(values):
        return None
    steps = np.diff(values)
    if np.all(steps == 1) and values[0] in (0, 1):
        return Omission("it numbers the runs")
    # Ids with gaps rise, or fill half their range. Draws of an input so dense would repeat.
    if np.all(steps > 0) or np.all(steps < 0) or np.ptp(values) < 2 * len(values):
        return Omission("its whole numbers never repeat, like run ids", is_guess=True)
    return None
