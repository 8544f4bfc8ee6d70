"""A table with a run on each row: its columns by name, and the results that they hold."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.decoding import clean
from jaxsurr._cli.tables.headers import usual_width
from jaxsurr._cli.tables.levels import as_text
from jaxsurr._cli.tables.sheet import Sheet, SheetRow
from jaxsurr._core.diagnostics import name_some

BAD_STATUS = re.compile(
    r"(?<!no )\b(fail\w*|crash\w*|error|abort\w*|killed|time[d _]*out|diverg\w+|cancel\w+|invalid"
    r"|(not|non|un)[ _-]?converg\w+)\b",
    re.IGNORECASE,
)
# So many numbers written alike show a fixed format, and not a coincidence.
_FEWEST_ALIKE = 8
# A number that keeps so many digits is as good as whole, unless it has lost an exponent.
_AMPLE_DIGITS = 12
_LISTED_COLUMNS = 30


class OutputColumns(NamedTuple):
    """What a file says of the results of some runs."""

    names: list[str]
    values: Float[np.ndarray, "runs outputs"]  # NaN for a run that is missing
    rows: list[SheetRow | None]  # where each run is in the file, if it is
    warnings: list[str]


def _one_line(text: str) -> str:
    """A heading without the line breaks that a spreadsheet allows in it."""
    return re.sub(r"\s*\n\s*", " ", clean(text))


class Table:
    """The rows below a header. `headings` has each column that has one or holds anything."""

    def __init__(self, sheet: Sheet, header: SheetRow | None, rows: list[SheetRow]) -> None:
        self.sheet, self.header, self.rows = sheet, header, rows
        sheet.note_unused([*rows, *filter(None, [header])])
        width = header.width if header else usual_width(rows)
        for row in rows:
            # Blanks cannot mark an empty cell, so a short row might be out of line.
            is_short = sheet.delimiter == " " and len(row.cells) < width
            if row.width > width or is_short and any(map(numbers.is_number, row.cells[1:])):
                raise sheet.error(row, f"there are {row.width} cells, where {width} are expected.")
        headings = [_one_line(header.cell(k)) if header else "" for k in range(width)]
        self.headings = {k: text for k, text in enumerate(headings) if text or any(self.cells(k))}

    def error(self, problem: str) -> ValueError:
        """An error that names the file and the header's row."""
        return self.sheet.error(self.header, problem)

    def drop(self, columns: Collection[int]) -> None:
        self.headings = {k: text for k, text in self.headings.items() if k not in columns}

    def name(self, column: int) -> str:
        """The column's heading, or else its number."""
        return self.headings[column] or f"column {column + 1}"

    def listed(self) -> str:
        return name_some([self.name(k) for k in self.headings], _LISTED_COLUMNS)

    def cells(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def settle_decimal(self, columns: Sequence[int]) -> None:
        self.sheet.settle_decimal((row, k) for row in self.rows for k in columns)

    def values(self, column: int, hint: str = "") -> np.ndarray:
        """The numbers of a column; NaN or infinite where it says that there is none."""
        hint = f" ({self.name(column)!r}){hint}"
        return np.array([self.sheet.number(row, column, hint) for row in self.rows])

    def pick(self, option: str, wanted: Sequence[str]) -> list[int]:
        """The columns that an option names: by heading, by number from 1, or as `a,b,c`."""
        chosen = []
        for text in wanted:
            name = _one_line(text).strip()
            matches = [k for k in self.headings if self.name(k) == name]
            matches = matches or [k for k in self.headings if self.name(k).lower() == name.lower()]
            matches = matches or [k for k in self.headings if str(k + 1) == name]
            if len(matches) > 1:
                raise self.error(
                    f"{len(matches)} columns are named {text!r}: give {option} a number."
                )
            if not matches and "," not in name:
                raise self.error(f"{option} names {text!r}, but the columns are {self.listed()}.")
            chosen += matches or self.pick(option, name.split(","))
        return list(dict.fromkeys(chosen))

    def input_columns(self, names: Sequence[str]) -> dict[int, int]:
        """The input that each column is headed with. Spelling may differ if all are there."""

        def match(fold: Callable[[str], str]) -> dict[int, int]:
            spellings = enumerate(map(_one_line, names))
            inputs = {fold(text): j for j, name in spellings for text in (name, as_text(name))}
            return {k: inputs[fold(t)] for k, t in self.headings.items() if fold(t) in inputs}

        for fold in (str, str.casefold, lambda name: re.sub(r"\W", ".", name)):  # the last is R's
            if sorted((found := match(fold)).values()) == list(range(len(names))):
                return found
        return match(str)

    def results(self, outputs: list[int], inputs: Collection[int], hint: str = "") -> OutputColumns:
        """The outputs in the rows' order, with doubts about a status or the file's last number."""
        warnings = _check_last_cell(self.sheet, self.rows, [*outputs, *inputs])
        values = np.stack([self.values(k, hint) for k in outputs], axis=1)
        used = [row for row, y in zip(self.rows, values, strict=True) if np.isfinite(y).any()]
        for k in sorted(self.headings.keys() - {*outputs, *inputs}):
            if bad := [row for row in used if BAD_STATUS.search(row.cell(k))]:
                warnings.append(
                    f"Row {bad[0].number} says {bad[0].cell(k)[:60]!r} in column {k + 1}, but has "
                    f"a result, which was used (rows of this kind: {len(bad):,}). If such runs "
                    "failed, empty their results."
                )
        return OutputColumns([self.name(k) for k in outputs], values, list(self.rows), warnings)


def _check_last_cell(sheet: Sheet, rows: list[SheetRow], outputs: list[int]) -> list[str]:
    """Refuse a last number that was cut short, as when a program is killed; warn if it may be."""
    last, column = rows[-1], len(rows[-1].cells) - 1
    text = last.cell(column)
    if not sheet.ends_abruptly or column not in outputs or not numbers.is_number(text):
        return []
    others = [row.cell(column) for row in rows[:-1] if numbers.is_number(row.cell(column))]
    endings = set(map(_ending, others))
    if len(endings) == 1 and "" not in endings:
        (usual,) = endings
        if len(_ending(text)) >= len(usual):
            return []
        if len(others) >= _FEWEST_ALIKE:
            raise sheet.error(
                last,
                f"the file stops at {text!r} in column {column + 1}, which is shorter than the "
                "numbers above it: was the program cut off? Delete this row and make its run "
                "again; or, if the number is whole, end the line.",
            )
    has_exponent = re.search(r"[eEdD][+-]?\d\d", text)
    is_ample = len(re.sub(r"\D", "", text).lstrip("0")) >= _AMPLE_DIGITS
    if has_exponent or is_ample and not re.search("[eEdD]", "".join([text, *others])):
        return []
    return [
        f"The file stops at {text!r} in row {last.number}, with no line ending, so that number "
        "may be cut short. If it is whole, end the line."
    ]


def _ending(number: str) -> str:
    """The form of a number from its decimal mark on: `.000e+00` for `-1.250e-03`."""
    return re.sub(r"\d", "0", re.sub(r"^[+-]?\d*", "", number)).replace("-", "+")
