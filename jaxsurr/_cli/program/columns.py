"""Numbers that are named by their place: the columns of a table, and the entries of a list."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxsurr._cli.program.rows import DECIMAL_COMMAS, HAS_SIGN, PrintedRows, Row
from jaxsurr._cli.program.tokens import STAMP, Candidate, Kind, Rank, Token, is_gap
from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.headers import is_unit

UNNAMED = "output"
_MOST_UNNAMED = 8  # more numbers than this in one row, with no header, are a series
_STAMPS = re.compile(f"(?:(?:{STAMP}) ?)*")
# As in `mass 1,5` or `range 1.5, 2.5`, where the comma does not end a label.
_NUMBER_AT_COMMA = re.compile(r"(?<![\w.])\d+,\d+(?![.\d])| [-+]?\d*\.\d\S*,")

Column = list[Token]


class PrintedTable(NamedTuple):
    """What some lines hold, and the place of the first of those lines."""

    columns: list[Candidate]
    top: int


def comma_in_doubt(text: str) -> str:
    """The problem with a number such as `1,5`, in words that can follow "it gave"."""
    return f"{text!r}, in which the comma is in doubt: pass --decimal point or --decimal comma"


def table_ending_at(rows: PrintedRows, last: int) -> PrintedTable | None:
    """The table or the list whose last line is at this place, if there is one."""
    parts = rows.list_entries(rows.lines[last])
    if any(len(part) > 1 for part in parts):
        # Equal lists in a list are rows, as in a matrix. The entries of a tuple stay apart.
        if rows.own(last)[0] != "(" and len(set(map(len, parts))) == 1:
            parts = list(map(list, zip(*parts, strict=True)))
        return _under_label(rows, parts, last) or PrintedTable(_unnamed(parts), last)
    found, top = rows.ending_at(last)
    if len(found) > 1 and not found[-1].words:
        # R begins each line of a long vector with the place of its first entry.
        cells = [cell for row in found for cell in row.cells]
        place, start = len(cells) - len(found[-1].cells) + 1, found[-1].line.start
        if rows.text[max(0, start - 40) : start].rstrip(" ").endswith(f"[{place}]"):
            return PrintedTable(_unnamed([cells]), top)
    return _table(rows, found, top) if found else None


def _unnamed(columns: list[Column], problem: str = "") -> list[Candidate]:
    """Columns that have no header: by their number, or as one series if they are a long row."""
    if len(columns) > _MOST_UNNAMED and all(len(cells) == 1 for cells in columns):
        columns = [[cell for (cell,) in columns]]
    found = []
    for place, cells in enumerate(columns, start=1):
        name = f"column {place}" if len(columns) > 1 else UNNAMED
        label = cells[0].start, cells[0].start
        found.append(Candidate(name, cells, Rank.BLOCK, label, len(cells) > 1, problem=problem))
    return found


def _under_label(rows: PrintedRows, columns: list[Column], top: int) -> PrintedTable | None:
    """A column or a list as the value of a line above it such as `drag:`."""
    label = rows.own(top - 1) if top else ""
    name = label.rstrip(":= ")
    if name in (label, "") or HAS_SIGN.search(name):
        return None
    if len(columns) > 1 and not rows.list_entries(rows.lines[top]):
        return None
    cells = sorted(itertools.chain(*columns), key=lambda cell: cell.start)
    start = rows.lines[top - 1].start
    entry = Candidate(name, cells, Rank.PAIR, (start, start + len(name)), len(cells) > 1)
    return PrintedTable([entry._replace(aliases=(UNNAMED,))], top - 1)


def _holds_numbers(column: Column) -> bool:
    """Whether half of a column's cells are numbers. Any words among them are then mistakes."""
    kinds = [cell.kind for cell in column if cell.text]
    return bool(kinds) and kinds.count(Kind.NUMBER) >= kinds.count(Kind.WORD)


def _is_index(column: Column) -> bool:
    """Whether a first column labels the rows: by counting them, or with words."""
    texts, count = [cell.text for cell in column], len(column)
    if texts == list(map(str, range(count))):
        return True
    is_counted = texts == list(map(str, range(1, count + 1)))
    return count > 1 and (is_counted or all(cell.kind is Kind.WORD for cell in column))


def _with_decimal_points(grid: list[Column]) -> list[Column]:
    """Between semicolons a comma is the decimal mark, unless another number has a point."""
    cells = [cell.text for column in grid for cell in column if cell.kind is Kind.NUMBER]
    if any("." in text and "," not in text for text in cells):
        return grid

    def respelled(cell: Token) -> Token:
        value = numbers.parse(cell.text, ",")
        return cell if value is None else cell._replace(text=repr(value))

    return [list(map(respelled, column)) for column in grid]


def _comma_problem(rows: PrintedRows, found: list[Row], header: Row | None) -> str:
    """Rows such as `1,5` may hold one number or two, unless a header of two names says which."""
    if found[0].mark != "," or rows.decimal:
        return ""
    if header and ", " not in rows.text[header.line.start : header.line.end]:
        return ""
    texts = [rows.text[row.line.start : row.line.end] for row in found]
    return comma_in_doubt(texts[0]) if all(map(DECIMAL_COMMAS.fullmatch, texts)) else ""


def _may_be_list(rows: PrintedRows, found: list[Row], header: Row | None, column: int) -> bool:
    """Whether rows with one number each may be names with their values, as `mass,1.5,kg` is."""
    if found[0].mark == " ":
        return False  # they are read as labels, word by word
    if header:
        return len(found) > 1 or header.cells[column].text.lower() == "value"
    return not _NUMBER_AT_COMMA.search(rows.text, found[0].line.start, found[-1].line.end)


def _by_labels(values: Column, texts: list[Column], rank: Rank) -> list[Candidate]:
    """Each number under the label in its row, if a column of text tells the rows apart."""
    distinct = [cells for cells in texts if len({cell.text for cell in cells}) == len(values)]
    if not distinct:
        return []
    labels = min(distinct, key=lambda cells: sum(is_unit(cell.text) for cell in cells))
    return [
        Candidate(label.text, [value], rank, (label.start, label.end))
        for label, value in zip(labels, values, strict=True)
    ]


def _is_table_with_text(header: Row, numeric: Sequence[int]) -> bool:
    """Whether rows with words are a table. Between blanks they may be sentences of a log."""
    side_by_side = any(b - a == 1 for a, b in itertools.pairwise(numeric))
    return header.mark != " " or side_by_side and 2 * len(numeric) >= header.width


def _table(rows: PrintedRows, found: list[Row], top: int) -> PrintedTable | None:
    """The columns of numbers in rows, under the names of any header."""
    if len({len(row.cells) for row in found}) > 1 and len({row.width for row in found}) > 1:
        return PrintedTable(_unnamed([found[-1].cells], "rows of numbers of unequal length"), top)
    grid = [list(cells) for cells in zip(*(row.cells for row in found), strict=False)]
    if found[0].mark == ";" and rows.decimal is None:
        grid = _with_decimal_points(grid)
    width, numeric = len(grid), [k for k, cells in enumerate(grid) if _holds_numbers(cells)]
    if not numeric:
        return None
    header = rows.header(top, width, numeric[-1] + 1)
    # pandas and R give the labels of their rows no heading.
    has_index = len(numeric) > (numeric[0] == 0) and _is_index(grid[0])
    if header is None and has_index and (short := rows.header(top, width - 1, width - 1)):
        header = short._replace(cells=[Token(Kind.STOP, "", 0, 0), *short.cells])
    if header and has_index and not header.cells[0].text:
        numeric = [k for k in numeric if k]

    others = (cells for cells in grid if not _holds_numbers(cells))
    texts = [cells for cells in others if not all(_STAMPS.fullmatch(c.text) for c in cells)]
    if texts and header and header.mark != found[0].mark:
        header = None
    is_list = len(numeric) == 1 and _may_be_list(rows, found, header, numeric[0])
    rank = Rank.BLOCK if header else Rank.LABEL
    if is_list and (labelled := _by_labels(grid[numeric[0]], texts, rank)):
        return PrintedTable(labelled, top)
    if header is None and rows.is_under_wider_header(top, width):
        return PrintedTable(
            _unnamed([found[-1].cells], "a row with fewer cells than its header"), top
        )
    # A heading with only gaps below it is a result that is missing, and no column of text.
    if header and (header.mark != " " or numeric[0] == 0):
        named = (k for k, cell in enumerate(header.cells[:width]) if cell.text)
        numeric = sorted({*numeric, *(k for k in named if all(is_gap(c.text) for c in grid[k]))})
    elif header is None and found[0].mark in ",;":
        inner = range(numeric[0], numeric[-1] + 1)
        numeric = [k for k in inner if k in numeric or not any(cell.text for cell in grid[k])]
    if texts and not (header and _is_table_with_text(header, numeric)):
        return None

    columns = [grid[k] for k in numeric]
    if problem := _comma_problem(rows, found, header):
        return PrintedTable(_unnamed(columns, problem), top)
    if header is None:
        return _under_label(rows, columns, top) or PrintedTable(_unnamed(columns), top)
    return PrintedTable(_headed(rows, header, numeric, columns), top)


def _headed(
    rows: PrintedRows, header: Row, numeric: list[int], columns: list[Column]
) -> list[Candidate]:
    """Columns under their headings, if those tell them apart."""
    names = [header.cells[k].text or f"column {k + 1}" for k in numeric]
    if len(set(names)) < len(names):
        return _unnamed(columns)
    # One word above one column may be a log's, unless it begins a file.
    if len(header.cells) == 1 and not (rows.is_file and header.line.end == rows.lines[0].end):
        return [_unnamed(columns)[0]._replace(aliases=tuple(names))]
    found = []
    for k, name, cells in zip(numeric, names, columns, strict=True):
        label = header.cells[k].start, header.cells[k].end
        alias = f"column {k + 1}" if len(header.cells) > 1 else UNNAMED
        found.append(Candidate(name, cells, Rank.BLOCK, label, len(cells) > 1, aliases=(alias,)))
    return found
