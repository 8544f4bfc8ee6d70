"""The cells of an .xlsx workbook."""

import io
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.decoding import clean
from jaxsurr._cli.tables.sheet import Sheet, SheetRow
from jaxsurr._core.diagnostics import name_some

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet


def read_workbook(path: Path, data: bytes, name: str | None, decimal: str | None) -> Sheet:
    """The sheet of that name, or else the only one with numbers. Formulas give stored values."""
    page = _choose_page(path, _load(path, data, formulas=False), name)
    sheet = Sheet(path, "", decimal)
    _check_formulas(sheet, page, _load(path, data, formulas=True)[page.title])
    grid: dict[int, dict[int, str]] = {}
    for cell in _cells(page):
        if text := _text(cell.value):
            grid.setdefault(cell.row, {})[cell.column] = text
    for merged in page.merged_cells.ranges:
        # A word merged down a column, such as a group's name, belongs to each of its rows.
        word = grid.get(merged.min_row, {}).get(merged.min_col, "")
        if word and not numbers.is_number(word):
            for number in range(merged.min_row + 1, merged.max_row + 1):
                if any(map(numbers.is_number, grid.get(number, {}).values())):
                    grid[number][merged.min_col] = word
    for number, filled in sorted(grid.items()):
        cells = [filled.get(column + 1, "") for column in range(max(filled))]
        is_comment = numbers.is_comment(cells[0])
        (sheet.comments if is_comment else sheet.rows).append(SheetRow(number, cells))
    return sheet


def _cells(page: "Worksheet") -> Iterable["Cell"]:
    """The cells that the file holds. One with only a colour may lie a million rows down."""
    # The public `iter_rows` makes an object for every place up to the farthest cell.
    return vars(page)["_cells"].values()


def _load(path: Path, data: bytes, formulas: bool) -> "Workbook":
    unreadable = f"{path}: this is no .xlsx workbook, or a damaged one: save it as CSV or .xlsx."
    if b"[Content_Types].xml" not in data:  # a ZIP archive holds its members' names as they are
        raise ValueError(unreadable)
    try:
        import openpyxl
    except ImportError:
        raise ImportError(
            f'{path}: a workbook needs openpyxl: pip install "jaxsurr[excel]", or save it as CSV.'
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            return openpyxl.load_workbook(io.BytesIO(data), data_only=not formulas)
    except Exception as error:  # a damaged part raises whatever its parser does
        raise ValueError(unreadable) from error


def _choose_page(path: Path, book: "Workbook", name: str | None) -> "Worksheet":
    pages = {page.title: page for page in book.worksheets}
    if name is not None:
        if name not in pages:
            raise ValueError(f"{path}: there is no sheet {name!r}, only {name_some(list(pages))}.")
        return pages[name]
    visible = [page for page in pages.values() if page.sheet_state == "visible"]
    tables = [
        page for page in visible if any(numbers.is_number(_text(c.value)) for c in _cells(page))
    ]
    if len(tables) > 1:
        titles = name_some([page.title for page in tables])
        raise ValueError(f"{path}: the sheets {titles} all hold numbers: pick one with --sheet.")
    if not visible:
        raise ValueError(f"{path}: the workbook shows no sheet of cells.")
    return (tables or visible)[0]


def _check_formulas(sheet: Sheet, values: "Worksheet", formulas: "Worksheet") -> None:
    """Refuse formulas that no spreadsheet has computed, as when a program wrote the file."""
    cells = [values[c.coordinate] for c in _cells(formulas) if c.data_type == "f"]
    for cell in cells:
        if cell.value is None and cell.data_type != "str":  # "str" marks a result of empty text
            raise sheet.error(
                SheetRow(cell.row, []),
                f"the formula in column {cell.column} ({cell.coordinate}) has no stored value: "
                "open the workbook in a spreadsheet program, and save it.",
            )
    if cells and all(cell.value == 0 for cell in cells):
        sheet.notes.append(
            "Every formula has the stored value 0, which some programs write in place of "
            "computing it. If so, recalculate the workbook in a spreadsheet program, and save it."
        )


def _text(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return numbers.StoredNumber(repr(value))
    return "" if value is None else clean(str(value)).strip()
