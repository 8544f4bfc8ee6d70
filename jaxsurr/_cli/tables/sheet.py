"""The cells of a file, as text, with the places that messages name."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxsurr._cli.tables import numbers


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
    """A table from a text file or a workbook. No cell has a meaning yet."""

    path: Path
    delimiter: str  # a space for any run of blanks, and empty in a workbook
    decimal: str | None  # the mark that the user has named, or that `settle_decimal` has found
    rows: list[SheetRow] = dataclasses.field(default_factory=list)  # neither empty nor comments
    comments: list[SheetRow] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)  # on what was assumed or left out
    ends_abruptly: bool = False  # the file stops in its last cell, with no line ending

    def error(self, row: SheetRow | None, problem: str) -> ValueError:
        """An error that names the file and the row."""
        place = f", row {row.number}" if row else ""
        return ValueError(f"{self.path}{place}: {problem}")

    def comment_texts(self) -> list[SheetRow]:
        """The comments that hold anything, without their `#`. One of them may be a header."""
        found = []
        for row in self.comments:
            first = row.cells[0].lstrip("# ")
            kept = [first] if first or self.delimiter != " " else []
            found.append(row._replace(cells=kept + row.cells[1:]))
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

    def settle_decimal(self, cells: Iterable[tuple[SheetRow, int]]) -> None:
        """Unless the user has named the decimal mark, find it in the cells that hold numbers."""
        doubt = None
        for row, column in cells:
            text = row.cell(column)
            if self.decimal:
                return
            point, comma = numbers.parse(text, "."), numbers.parse(text, ",")
            if (point is None) != (comma is None):
                self.decimal = "," if point is None else "."
            elif point != comma and ("," in text or self.delimiter == ";") and not doubt:
                mark = "," if "," in text else "."
                doubt = self.error(
                    row,
                    f"{text!r} could be {text.replace(mark, '')} or {text.replace(mark, '.')} in "
                    f"column {column + 1}: pass --decimal point or --decimal comma.",
                )
        if doubt and not self.decimal:
            raise doubt

    @property
    def mark(self) -> str:
        """The decimal mark, which is a point unless something has shown otherwise."""
        return self.decimal or "."

    def number(self, row: SheetRow, column: int, hint: str = "") -> float:
        """The value of a cell; NaN or infinite if it says that there is none."""
        text, place = row.cell(column), f"in column {column + 1}"
        value = numbers.parse(text, self.mark)
        if value is not None or (value := numbers.parse_failure(text)) is not None:
            return value
        if numbers.is_number(text):
            name = "point" if self.mark == "." else "comma"
            raise self.error(row, f"{text!r} does not have the file's decimal {name}, {place}.")
        raise self.error(row, f"{text[:60]!r} is not a number {place}{hint}.")
