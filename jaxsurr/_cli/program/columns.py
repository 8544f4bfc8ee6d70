"""Numbers that are named by their place: the columns of a table, and the entries of a list."""

import re

from jaxsurr._cli.program import labels
from jaxsurr._cli.program.labels import UNNAMED
from jaxsurr._cli.program.rows import DECIMAL_COMMAS, HAS_SIGN, Page, Row
from jaxsurr._cli.program.tokens import STAMP, Candidate, Kind, Rank, Token, flat_numbers, is_gap
from jaxsurr._cli.tables import numbers

COMMA_IN_DOUBT = "{!r}, in which the comma is in doubt: pass --decimal point or --decimal comma"
_MOST_UNNAMED = 8  # more numbers than this in one row, with no header, are a series
_FEWEST_WRAPPED = 3  # a line with fewer numbers is too short to have been wrapped
_STAMPS = re.compile(f"(?:(?:{STAMP}) ?)*")
# As in `mass 1,5` or `range 1.5, 2.5`, where the comma does not end a label.
_NUMBER_AT_COMMA = re.compile(r"(?<![\w.])\d+,\d+(?![.\d])| [-+]?\d*\.\d\S*,")
_LABEL_ABOVE = re.compile(r"(.*[^:= ]) *[:=]+|\$([\w.$]+)")  # the second is R's
_DATE_HEADING = re.compile(r"(?<![a-z])(?:date|datum|day|datetime|timestamp)(?![a-z])", re.I)
_DATE_SERIAL = re.compile(r"[2-7]\d{4}(?:[.,]\d+)?")  # a spreadsheet's days, from 1954 to 2119

Column = list[Token]
Block = tuple[list[Candidate], int]  # what some lines hold, and the place of the first of them


def block_ending_at(page: Page, last: int) -> Block | None:
    """The table or the list whose last line is at this place, if there is one."""
    group = page.bracketed(last)
    entries = [entry for entry in group.inner if entry.kind is not Kind.STOP] if group else []
    parts = [flat_numbers([entry]) or [entry] for entry in entries]
    if group and any(len(part) > 1 for part in parts):
        # Equal lists in a list are rows, as in a matrix. The entries of a tuple stay apart.
        if group.text != "(" and len(set(map(len, parts))) == 1:
            parts = list(map(list, zip(*parts, strict=True)))
        return _continued(page, [page.row(last)]) or (_unnamed(parts), last)
    rows = page.rows_ending_at(last)
    return (_continued(page, rows) or _table(page, rows)) if rows else None


def _unnamed(columns: list[Column], problem: str = "") -> list[Candidate]:
    """Columns that have no header: by their number, or as one series if they are a long row."""
    if len(columns) > _MOST_UNNAMED and all(len(cells) == 1 for cells in columns):
        columns = [[cell for (cell,) in columns]]
    names = [f"column {k + 1}" for k in range(len(columns))] if len(columns) > 1 else [UNNAMED]
    pairs = zip(names, columns, strict=True)
    return [Candidate(name, cells, Rank.BLOCK, problem=problem) for name, cells in pairs]


def _continued(page: Page, rows: list[Row]) -> Block | None:
    """Rows of bare numbers as one value that began above them, as after `y =` or `y = 1 2 3`."""
    cells, top = [cell for row in rows for cell in row.cells if cell.text], rows[0].place
    widths, above = [row.width for row in rows], page.own(top - 1)
    if any(r.words or r.mark == "," and DECIMAL_COMMAS.fullmatch(page.own(top)) for r in rows):
        return None
    # R begins each line of a vector with the place of its first entry.
    is_vector = page.indent(rows[-1].cells[0].start).strip() == f"[{sum(widths[:-1]) + 1}]"
    is_ragged = len(set(widths[:-1])) == 1 and widths[-1] < widths[0] >= _FEWEST_WRAPPED
    label = _LABEL_ABOVE.fullmatch(above)
    if label and not HAS_SIGN.search(name := label[1] or label[2]):
        is_value = not above.endswith(":") or max(widths) == 1 or page.bracketed(top)
        if is_value or is_vector or is_ragged:
            span = page.lines[top - 1][:2]
            return [Candidate(name, cells, Rank.PAIR, span, aliases=(UNNAMED,))], top - 1
    if is_vector and len(rows) > 1:
        return _unnamed([cells]), top
    if not re.search(r"\d[ ,&\\]*$", above) or page.bracketed(top):
        return None
    items = page.tokens(top - 1)
    heads = list(labels.pairs(page.text, items)) or labels.labelled(page.text, items)
    head = heads[-1] if heads and heads[-1].rank >= Rank.LABEL and heads[-1].cells else None
    if head is None or page.text[head.cells[-1].end : page.lines[top - 1].end].strip(" ,&\\"):
        return None
    whole = head._replace(cells=[*head.cells, *cells], rank=Rank.PAIR)
    indent, lead = (len(page.indent(row[0].start)) for row in (cells, head.cells))
    if above[-1] in ",&\\" or len(head.cells) > 1 and (is_ragged or indent >= lead - 1):
        return [*heads[:-1], whole], top - 1
    # Whole numbers above fractions, as in `grid = 9 9 9`, are no part of the same list.
    is_count = all(c.text.isdecimal() for c in head.cells) > all(c.text.isdecimal() for c in cells)
    if len(head.cells) < _FEWEST_WRAPPED or is_count:
        return None
    apart = (_table(page, rows) or (_unnamed([cells]), top))[0]
    problem = (
        f"numbers that may go on from the line of {head.name!r}: pass --column {head.name!r} if "
        f"they do, or --column {apart[-1].name!r} if they do not"
    )
    return [Candidate("", [], Rank.BLOCK, problem=problem), whole, *apart], top - 1


def _holds_numbers(column: Column) -> bool:
    """Whether half of a column's cells are numbers. Any words among them are then mistakes."""
    kinds = [c.kind for c in column if c.kind is Kind.NUMBER or not is_gap(c.text)]
    if not kinds:
        return any(cell.text and cell.kind is Kind.STOP for cell in column)
    return kinds.count(Kind.NUMBER) >= kinds.count(Kind.WORD)


def _header(page: Page, rows: list[Row], grid: list[Column], needed: int) -> Row | None:
    """The header of these rows. pandas and R give the labels of their rows no heading."""
    top, width = rows[0].place, len(grid)
    if (header := page.header(top, width, needed)) or needed < 2:
        return header
    short = page.header(top, width - 1, width - 1) if _is_index(grid[0]) else None
    if short is None:
        return None
    is_aligned = len(page.indent(short.cells[0].start)) > len(page.indent(grid[0][0].end))
    if len(rows) == 1 and grid[0][0].text != "0" and not (is_aligned and rows[0].mark == " "):
        return None
    return short._replace(cells=[Token(Kind.STOP, "", 0, 0), *short.cells])


def _is_index(column: Column) -> bool:
    """Whether a first column labels the rows: by counting them, or with words."""
    counts = [list(map(str, range(first, first + len(column)))) for first in (0, 1)]
    return [cell.text for cell in column] in counts or all(c.kind is Kind.WORD for c in column)


def _table(page: Page, rows: list[Row]) -> Block | None:
    """The columns of numbers in rows, under the names of any header."""
    top, mark = rows[0].place, rows[0].mark
    if dots := [row for row in rows if not row.is_data and row.cells[0].text[-1:] in ".⋮…"]:
        return _unnamed([[dots[0].cells[0]._replace(text="...")]]), top
    if len({len(row.cells) for row in rows}) > 1 and len({row.width for row in rows}) > 1:
        problem = "rows of numbers of unequal length: part them with blanks, or print y = [1, 2, 3]"
        return _unnamed([rows[-1].cells], problem), top
    grid = [list(cells) for cells in zip(*(row.cells for row in rows), strict=False)]
    numeric = [k for k, cells in enumerate(grid) if _holds_numbers(cells)]
    if not numeric:
        return None
    header = _header(page, rows, grid, numeric[-1] + 1)
    texts = [grid[k] for k in sorted(set(range(len(grid))).difference(numeric))]
    texts = [cells for cells in texts if not all(_STAMPS.fullmatch(c.text) for c in cells)]
    if header and not header.cells[0].text and len(numeric) > 1 and _is_index(grid[0]):
        numeric = [k for k in numeric if k]
    if texts and header and header.mark != mark:
        header = None
    if mark == ";" and page.decimal is None:
        grid = _with_decimal_points(grid)

    if listed := _names_and_values(page, rows, header, {k: grid[k] for k in numeric}, texts):
        return listed, top
    if header is None and page.is_file and top == 1 and ", " not in page.own(0):
        first = page.row(0)
        if first.mark != " " and not first.numeric and first.width > len(grid):
            return _unnamed([rows[-1].cells], "a row with fewer cells than its header"), top
    # A heading with only gaps below it is a result that is missing, and no column of text.
    if header and (header.mark != " " or numeric[0] == 0):
        named = (k for k, cell in enumerate(header.cells[: len(grid)]) if cell.text)
        numeric = sorted({*numeric, *(k for k in named if all(is_gap(c.text) for c in grid[k]))})
    elif header is None and mark in ",;":
        inner = range(numeric[0], numeric[-1] + 1)
        numeric = sorted({*numeric, *(k for k in inner if not any(c.text for c in grid[k]))})
    # Between blanks, rows with words may be the sentences of a log.
    is_dense = 2 * len(numeric) >= len(grid) and not {k + 1 for k in numeric}.isdisjoint(numeric)
    if texts and not (header and (header.mark != " " or is_dense)):
        return None

    columns = [grid[k] for k in numeric]
    # Rows such as `1,5` may hold one number or two, unless a header of two names says which.
    is_open = mark == "," and not page.decimal and (not header or ", " in page.own(header.place))
    if is_open and all(DECIMAL_COMMAS.fullmatch(page.own(row.place)) for row in rows):
        return _unnamed(columns, COMMA_IN_DOUBT.format(page.own(top))), top
    return _headed(page, header, numeric, columns) if header else _unnamed(columns), top


def _with_decimal_points(grid: list[Column]) -> list[Column]:
    """Between semicolons a comma is the decimal mark, unless another number has a point."""
    texts = (cell.text for column in grid for cell in column if cell.kind is Kind.NUMBER)
    if any("." in text and "," not in text for text in texts):
        return grid

    def respelled(cell: Token) -> Token:
        value = numbers.parse(cell.text, ",")
        return cell if value is None else cell._replace(text=repr(value))

    return [list(map(respelled, column)) for column in grid]


def _names_and_values(
    page: Page, rows: list[Row], header: Row | None, numeric: dict[int, Column], texts: list[Column]
) -> list[Candidate]:
    """Rows such as `mass,1.5,kg`, each under its label, if a column of text tells them apart."""
    if len(numeric) > 1 or rows[0].mark == " ":  # between blanks they are labels, word by word
        return []
    ((k, values),) = numeric.items()
    distinct = [cells for cells in texts if len({cell.text for cell in cells}) == len(rows)]
    distinct = [c for c in distinct if not all(map(numbers.is_number, c[0].text.split()))]
    if header and len(rows) == 1 and header.cells[k].text.lower() != "value":
        return []
    if not distinct or not header and any(_NUMBER_AT_COMMA.search(page.own(r.place)) for r in rows):
        return []
    names = min(distinct, key=lambda cells: sum(numbers.is_unit(cell.text) for cell in cells))
    for units in (c for c in texts if c is not names and all(numbers.is_unit(u.text) for u in c)):
        values = [v._replace(unit=v.unit or u.text) for v, u in zip(values, units, strict=True)]
    rank = Rank.BLOCK if header else Rank.LABEL
    pairs = zip(names, values, strict=True)
    return [Candidate(name.text, [value], rank, (name.start, name.end)) for name, value in pairs]


def _headed(page: Page, header: Row, numeric: list[int], columns: list[Column]) -> list[Candidate]:
    """Columns under their headings, if those tell them apart."""
    names = [header.cells[k].text or f"column {k + 1}" for k in numeric]
    if len(set(names)) < len(names):
        return _unnamed(columns)
    # One word above one column may be a log's, unless it begins a file.
    if len(header.cells) == 1 and not (page.is_file and header.place == 0):
        return [_unnamed(columns)[0]._replace(aliases=tuple(names))]
    found = []
    for k, name, cells in zip(numeric, names, columns, strict=True):
        is_date = _DATE_HEADING.search(name) and all(_DATE_SERIAL.fullmatch(c.text) for c in cells)
        rank = Rank.ASIDE if is_date and len(names) > 1 else Rank.BLOCK
        label = header.cells[k].start, header.cells[k].end
        alias = f"column {k + 1}" if len(header.cells) > 1 else UNNAMED
        found.append(Candidate(name, cells, rank, label, aliases=(alias,)))
    return found
