"""The rows and columns of a table of past runs, which has its inputs beside its results."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from jaxsurr._cli import numbers
from jaxsurr._cli.decoding import clean
from jaxsurr._cli.headers import find_header, one_line
from jaxsurr._cli.results import OutputColumns, check_last_cell, check_statuses, table_width
from jaxsurr._cli.sheet import Sheet, SheetRow
from jaxsurr._core.diagnostics import name_some
from jaxsurr._emulators.runs import MIN_RUNS
from jaxsurr._plans import ID_HEADINGS

_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|median|std|stdev|sd|count"
    r"|min(imum)?|max(imum)?)\W*",
    re.IGNORECASE,
)
_LISTED_COLUMNS = 30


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
    header, rows = find_header(sheet, [*ID_HEADINGS, *known])
    if header is None:
        raise sheet.error(rows[0], "the table needs a header that names its columns.")
    while rows and _is_footnote(rows[-1]):
        sheet.notes.append(f"Row {rows[-1].number} was left out: it is a line of text.")
        rows = rows[:-1]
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
