"""Which row of a table is its header, and which rows are its data."""

import collections
import re
from collections.abc import Collection

from jaxsurr._cli.tables.numbers import NO_UNIT, is_number, is_unit, is_value
from jaxsurr._cli.tables.sheet import Sheet, SheetRow
from jaxsurr._plans import plain

_SAMPLE_ROWS = 200


def is_index_heading(heading: str) -> bool:
    """Whether pandas or R could have written this above the labels of their rows."""
    return bool(re.fullmatch(r"|Unnamed: \d+(\.\d+)?|\.\.\.1", heading))


def find_header(
    sheet: Sheet, known: Collection[str] = (), expected: int | None = None
) -> tuple[SheetRow | None, list[SheetRow]]:
    """The header, if there is one, and the rows of data. Titles and units are left out.

    `known` headings mark a row as the header, and a whole file has the `expected` number of rows.
    """
    known = set(map(plain, known)) - {""}
    numeric = _numeric_columns(sheet)
    start = next(k for k, row in enumerate(sheet.rows) if is_value(row.cell(numeric[0])))
    if [_has_known_heading(row, known) for row in sheet.rows[start : start + 2]] == [True, False]:
        start += 1  # a header whose other cells are numbers, such as years
    above, rows = sheet.rows[:start], sheet.rows[start:]

    header = _choose_header(above, known, numeric[-1] + 1)
    if header is None and _is_row_of_labels(sheet, rows, expected):
        sheet.notes.append(f"Row {rows[0].number} was taken for a header that numbers the columns.")
        header, rows = rows[0], rows[1:]
    if header is None and above:
        header = _short_header(sheet, above[-1], rows)
    if header is None and not above:
        # `numpy.savetxt` writes its header as a comment.
        comments = [row for row in sheet.comment_texts() if row.number < rows[0].number][-2:]
        width = rows[0].width
        header = _choose_header([row for row in comments if row.width == width], set(), width)
    if header is None:
        return None, rows

    # Between the header and the first whole row: units, or data that lack their first number.
    between = [row for row in above if row.number > header.number and not _is_row_of_units(row)]
    rows = [row for row in between if any(map(is_value, row.cells))] + rows
    repeats = [row.cells for row in above if row.number >= header.number and row not in rows]
    if header in above:
        rows = [row for row in rows if row.cells not in repeats]
    return with_row_names(header, rows), rows


def with_row_names(header: SheetRow, rows: list[SheetRow]) -> SheetRow:
    """The header, moved right if it lacks a cell for the row names, as R's `write.table` has it."""
    if not rows or any(len(row.cells) <= header.width for row in rows):
        return header
    labels = [row.cells[0] for row in rows]
    are_names = all(map(str.isdigit, labels)) or not any(map(is_number, labels))
    if are_names and usual_width(rows) == header.width + 1 and len(set(labels)) == len(labels):
        return header._replace(cells=["", *header.cells])
    return header


def usual_width(rows: list[SheetRow]) -> int:
    """The commonest number of cells in a row."""
    return collections.Counter(row.width for row in rows).most_common(1)[0][0]


def _numeric_columns(sheet: Sheet) -> list[int]:
    """The columns that hold numbers in many rows; or marks of failure, if there is no number."""
    sample = sheet.rows[:_SAMPLE_ROWS]
    with_numbers = {k for row in sample for k, cell in enumerate(row.cells) if is_number(cell)}
    counts = collections.Counter(
        k
        for row in sample
        for k, cell in enumerate(row.cells)
        if is_value(cell) and (k in with_numbers or not with_numbers)
    )
    if not counts:
        raise sheet.error(None, "there are no numbers in the file.")
    return sorted(k for k, count in counts.items() if 2 * count > max(counts.values()))


def _has_known_heading(row: SheetRow, known: set[str]) -> bool:
    return any(plain(cell) in known and not is_number(cell) for cell in row.cells)


def _is_row_of_units(row: SheetRow) -> bool:
    words = [cell for cell in row.cells if cell and not is_value(cell)]
    if not words or any(is_number(cell) and cell != "1" for cell in row.cells):
        return False
    return 2 * sum(map(is_unit, words)) >= len(words)


def _choose_header(above: list[SheetRow], known: set[str], width: int) -> SheetRow | None:
    """Of the rows above the data that span its columns, the last that is not one of units."""
    wide = [row for row in above if row.width >= width]
    wide = [row for row in wide if not all(re.fullmatch(NO_UNIT, cell) for cell in row.cells)]
    named = [row for row in wide if _has_known_heading(row, known)]
    words = [row for row in wide if not any(is_number(cell) and cell != "1" for cell in row.cells)]
    if words and words[-1].width == wide[-1].width:
        wide = words  # the rows below are data that lack their first number
    has_units = len(wide) > 1 and wide[-2].width == wide[-1].width and _is_row_of_units(wide[-1])
    # A heading such as `m` or `t` looks like a unit, but may be an input's name.
    if has_units and named != [wide[-1]]:
        return wide[-2]
    return (named or wide or [None])[-1]


def _short_header(sheet: Sheet, row: SheetRow, rows: list[SheetRow]) -> SheetRow | None:
    """A row with fewer cells than the data: R's header, a title (`None`), or a mistake."""
    if with_row_names(row, rows) != row:
        return row
    is_prose = sheet.delimiter == " " or any(" " in cell for cell in row.cells)
    if is_prose or not 1 < row.width < usual_width(rows) or all(map(is_unit, row.cells)):
        return None
    raise sheet.error(
        row,
        f"there are {row.width} headings for {usual_width(rows)} columns: give column "
        f"{row.width + 1} one too, or start the row with # if it is a title.",
    )


def _is_row_of_labels(sheet: Sheet, rows: list[SheetRow], expected: int | None) -> bool:
    """Whether the first row is a header of whole numbers, such as pandas' `0,1,2`, or years."""
    labels, rest = rows[0].cells[: rows[0].width], rows[1:_SAMPLE_ROWS]
    if not rest or not all(map(str.isdecimal, labels)):
        return False
    cells = [[row.cell(k) for row in rest if is_number(row.cell(k))] for k in range(len(labels))]
    # pandas writes a decimal point in every float, even a whole one.
    is_float = [not any(re.fullmatch(r"-?\d+", cell) for cell in column) for column in cells]
    counts = list(map(int, labels))
    is_from_pandas = counts == list(range(len(counts)))
    is_rising = len(counts) > 1 and counts == sorted(set(counts))
    is_header = is_from_pandas and any(is_float) or is_rising and all(is_float)
    runs_if_wrong = len(rows) if is_header else len(rows) - 1
    if runs_if_wrong != expected or not (is_header or is_from_pandas):
        return is_header
    raise sheet.error(
        rows[0],
        f"{labels[0]!r} in column 1 could be a heading, as pandas numbers columns, or a result: "
        "start the file with a header of names, in place of this row if it is one.",
    )
