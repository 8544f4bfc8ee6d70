"""The cells of a file, as text, with the places that messages name."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxsurr._cli.tables import numbers


class StoredNumber(str):
    """A cell that a workbook holds as a number, so that its decimal mark is in no doubt."""


class SheetRow(NamedTuple):
    """The trimmed cells of a row, its number as an editor shows it, and the comment after it."""

    number: int
    cells: list[str]
    remark: str = ""
    ends_in_quote: bool = False

    @property
    def width(self) -> int:
        """The number of cells up to the last that is not empty."""
        return max((k + 1 for k, cell in enumerate(self.cells) if cell), default=0)

    def cell(self, column: int) -> str:
        """The cell in a column counted from 0; empty beyond the row's end."""
        return self.cells[column] if column < len(self.cells) else ""


@dataclasses.dataclass
class Sheet:
    """A table from a text file or a workbook. No cell has a meaning yet.

    Attributes:
        path: The file.
        rows: The rows that are neither empty nor comments.
        comments: The rows that start with `#`.
        delimiter: What separates cells: a space for any run of blanks, and empty in a workbook.
        decimal: "." or "," if the user has said which.
        ends_abruptly: Whether the file stops in its last cell, with no line ending.
        notes: What was assumed or left out in reading, as sentences for the user.
    """

    path: Path
    rows: list[SheetRow]
    comments: list[SheetRow]
    delimiter: str
    decimal: str | None
    ends_abruptly: bool = False
    notes: list[str] = dataclasses.field(default_factory=list)

    def error(self, row: SheetRow | None, problem: str) -> ValueError:
        """An error that names the file and the row."""
        if row is None:
            return ValueError(f"{self.path}: {problem}")
        return ValueError(f"{self.path}, row {row.number}: {problem}")

    def comment_texts(self) -> list[SheetRow]:
        """The comments that hold anything, without their `#`. One of them may be a header."""
        found = []
        for row in self.comments:
            first, rest = row.cells[0].lstrip("# "), row.cells[1:]
            found.append(
                row._replace(cells=[first, *rest] if first or self.delimiter != " " else rest)
            )
        return [row for row in found if row.width]

    def note_unused(self, used: Iterable[SheetRow]) -> None:
        """Count the rows that are not `used`, although they look like data."""
        taken, left = {row.number for row in used}, []
        for row in [*self.rows, *self.comment_texts()]:
            cells = list(filter(None, row.cells)) if row.number not in taken else []
            count = sum(map(numbers.is_number, cells))
            # Words between blanks may be a sentence, with a number here and there.
            fewest = max(2, len(cells) / 3) if self.delimiter == " " and len(cells) > 1 else 1
            if count >= fewest:
                left.append(row.number)
        comments = {row.number for row in self.comments}
        for places, reason in (
            (sorted(comments.intersection(left)), "a # begins a comment"),
            (sorted(set(left) - comments), "they stand above the table, or repeat its header"),
        ):
            if places:
                listed = ", ".join(map(str, places[:5])) + (", ..." if len(places) > 5 else "")
                self.notes.append(
                    f"{len(places):,} row(s) with numbers were left out ({listed}): {reason}."
                )

    def find_decimal(self, cells: Iterable[tuple[SheetRow, int]]) -> str:
        """The decimal mark of the cells that should be numbers: the user's, or one they prove."""
        if self.decimal:
            return self.decimal
        unsure = None
        for row, column in cells:
            text = row.cell(column)
            if isinstance(text, StoredNumber):
                continue
            point, comma = numbers.parse(text, "."), numbers.parse(text, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
            if point != comma and ("," in text or self.delimiter == ";"):
                unsure = unsure or (row, column)
        if unsure:
            row, column = unsure
            text = row.cell(column)
            mark = "," if "," in text else "."
            raise self.error(
                row,
                f"{text!r} could be {text.replace(mark, '')} or {text.replace(mark, '.')} in "
                f"column {column + 1}: pass --decimal point or --decimal comma.",
            )
        return "."

    def number(self, row: SheetRow, column: int, decimal: str, hint: str = "") -> float:
        """The value of a cell; NaN or infinite if it says that there is none."""
        text = row.cell(column)
        if isinstance(text, StoredNumber):
            return float(text)
        value = numbers.parse(text, decimal)
        if value is None:
            value = numbers.parse_failure(text)
        if value is not None:
            return value
        place = f"in column {column + 1}"
        if numbers.is_number(text):
            name = "point" if decimal == "." else "comma"
            raise self.error(row, f"{text!r} does not have the file's decimal {name}, {place}.")
        raise self.error(row, f"{text[:60]!r} is not a number {place}{hint}.")
