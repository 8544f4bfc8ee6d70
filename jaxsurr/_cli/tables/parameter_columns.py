"""Which cell of a parameter file's row is the name, a bound, the group or the law."""

import re

from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.files import split_line
from jaxsurr._cli.tables.headers import is_index_heading, with_row_names
from jaxsurr._cli.tables.keyword_rows import (
    FORMS,
    KINDS,
    Entry,
    keyword_column,
    keyword_entry,
    kind_of,
)
from jaxsurr._cli.tables.sheet import Sheet, SheetRow
from jaxsurr._inputs.parse import SALIB_LAWS
from jaxsurr._plans import plain

LAYOUT = "name low high [group [dist]]"
EXPECTED = f"{LAYOUT}, or integer, boolean or category after the name, or a # comment"
_HEADINGS = {
    "name": "name names parameter parameters param input inputs variable var factor",
    "low": "low lower lowerbound min minimum lb lo from",
    "high": "high upper upperbound max maximum ub hi to",
    "group": "group groups",
    "dist": "dist dists distribution law",
    "values": "values categories levels choices",
    "ignored": "unit units description note notes comment comments remark remarks default nominal "
    "initial baseline",
}
_FIELDS = {word: field for field, words in _HEADINGS.items() for word in words.split()}
_LAW = re.compile(
    r"(log|log10|ln|trunc|truncated|half)?(norm|normale?|gauss|gaussian|unif|uniforme?|triang"
    r"|triangle|triangular|weibull|gumbel|exponential|expon|poisson|pert|lognorm|logn|gleich)"
    r"(dist|distribution|verteilt|verteilung)?"
)
# Laws and scales whose names are fair names of groups too.
_MAYBE_LAWS = "beta gamma exp tri n u ln lu log log10 lin linear fixed constant discrete"


def is_law(cell: str) -> bool:
    """Whether a cell is the name of a distribution, in any usual spelling."""
    word = plain(cell.split("(")[0])
    return word in KINDS or bool(_LAW.fullmatch(word))


def may_be_law(cell: str) -> bool:
    """Whether a cell is a word that can name a distribution or a scale, among other things."""
    return is_law(cell) or plain(cell.split("(")[0]) in _MAYBE_LAWS.split()


def find_entries(sheet: Sheet) -> list[Entry]:
    """The rows of inputs and of correlations, in the file's order."""
    header = _find_header(sheet)
    others, rows = [], []
    for row in sheet.rows:
        column = keyword_column(row)
        if header and row.cells == header.cells:
            continue
        if column is not None and not (header and _is_placed(row, column, header)):
            others.append(keyword_entry(sheet, row, column))
        elif header is None or row.number > header.number:
            rows.append(row)
    placed = _by_header(sheet, header, rows) if header else _with_no_header(sheet, rows, others)
    found = sorted([*others, *placed], key=lambda entry: entry.row.number)
    sheet.note_unused(entry.row for entry in found)
    return found


def _find_header(sheet: Sheet) -> SheetRow | None:
    for row in sheet.rows:
        fields = _fields(row)
        is_input = keyword_column(row) is not None and "name" not in fields[:2]
        if {"low", "high"} <= set(fields) and not is_input:  # but not `level category low high`
            return row
        if sum(map(numbers.is_number, row.cells)) >= 2 and sheet.delimiter != " ":
            break
    return None


def _is_placed(row: SheetRow, keyword: int, header: SheetRow) -> bool:
    """Whether the header explains a keyword: as a group, a unit, a law or an input's name."""
    if row.number < header.number:
        return False
    bounds = [k for k, field in enumerate(_fields(header)) if field in ("low", "high")]
    if kind_of(row.cells[keyword]):
        return keyword not in bounds
    return all(numbers.is_number(row.cell(k)) for k in bounds)


def _with_no_header(sheet: Sheet, rows: list[SheetRow], others: list[Entry]) -> list[Entry]:
    """The rows placed by a comment that names the columns, and else as SALib has them."""
    # Only what stands above the first input can be a title.
    start = min((entry.row.number for entry in others), default=sheet.rows[-1].number)
    while rows and rows[0].number < start and _is_title(rows[0]):
        rows = rows[1:]
    if not rows:
        return []
    for comment in sheet.comment_texts():
        if comment.number < rows[0].number and _describes(comment, rows):
            return _by_header(sheet, comment, rows)
    return [_by_position(sheet, row) for row in _without_frame_labels(sheet, rows)]


def _fields(header: SheetRow) -> list[str]:
    """The role that each heading names; "?" if it names none."""
    cells = header.cells[: header.width]
    words = [plain(re.sub(r"\s*[\[(].*[\])]$", "", cell)) for cell in cells]  # less any unit
    pairs = zip(cells, words, strict=True)
    return ["ignored" if is_index_heading(cell) else _FIELDS.get(word, "?") for cell, word in pairs]


def _is_title(row: SheetRow) -> bool:
    """With no header, only a lone cell is a title: anything more may be a mistyped input."""
    cells = list(filter(None, row.cells))
    if len(cells) > 1 or any(map(kind_of, re.split(r"[\s,;|]+", cells[0])[1:2])):
        return False
    return not re.search(r"[\s,;|][-+]?[\d.]+[\s,;|]+[-+]?[\d.]+", cells[0])


def _describes(comment: SheetRow, rows: list[SheetRow]) -> bool:
    """Whether a comment is a header: all its words are headings, one for each cell of each row."""
    fields = _fields(comment)
    if "?" in fields or not {"name", "low", "high"} <= set(fields):
        return False
    return all(row.width == comment.width and all(row.cells[: row.width]) for row in rows)


def _without_frame_labels(sheet: Sheet, rows: list[SheetRow]) -> list[SheetRow]:
    """The rows without what pandas and R add to unnamed columns: `0,1,2` or `V1,V2,V3`."""
    header, body = with_row_names(rows[0], rows[1:]), rows[1:]
    labels = list(filter(None, header.cells))
    from_pandas = [str(k) for k in range(len(labels))]
    from_r = [[f"{letter}{k + 1}" for k in range(len(labels))] for letter in "VX"]
    if not body or labels not in (from_pandas, *from_r):
        return rows
    if header.cells[0] and all(numbers.is_number(row.cells[0]) for row in body):
        raise sheet.error(
            header,
            f"{labels[0]!r} in column 1 could be an input's name, or a heading as pandas numbers "
            "columns: start the file with the header name, low, high.",
        )
    sheet.notes.append(f"Row {header.number} was taken for a header that numbers the columns.")
    if not header.cells[0] and not any(numbers.is_number(row.cell(1)) for row in body):
        return [row._replace(cells=["", *row.cells[1:]]) for row in body]  # labels, then names
    return body


def _by_header(sheet: Sheet, header: SheetRow, rows: list[SheetRow]) -> list[Entry]:
    if rows and all(numbers.is_unit(cell) and cell != "1" for cell in rows[0].cells):
        rows = rows[1:]
    header = with_row_names(header, rows)
    fields = _fields(header)
    if "name" not in fields and "?" in fields:
        fields[fields.index("?")] = "name"
    elif "name" not in fields and fields[0] == "ignored":
        fields[0] = "name"
    if "name" not in fields:
        raise sheet.error(header, "there is no column of names.")
    for k, field in enumerate(fields):
        cells = [row.cell(k) for row in rows]
        if field == "?" and not any(numbers.is_number(c) or may_be_law(c) for c in cells):
            sheet.notes.append(f"Column {header.cells[k]!r} was left out: it is none of {LAYOUT}.")
        elif field == "?" or field != "ignored" and fields.count(field) > 1:
            raise sheet.error(header, f"cannot place column {header.cells[k]!r} among {LAYOUT}.")
    found, at = [], {field: k for k, field in enumerate(fields)}
    for row in rows:
        if row.width > len(fields):
            raise sheet.error(row, f"there are more cells than the {len(fields)} of the header.")
        name, group, dist = (row.cell(at[f]) if f in at else "" for f in ("name", "group", "dist"))
        bounds = [(at[field], row.cell(at[field])) for field in ("low", "high")]
        found.append(_by_dist(Entry(sheet, row, "", name, bounds, group, dist), at.get("values")))
    return found


def _by_dist(entry: Entry, column: int | None) -> Entry:
    """A row whose `dist` is boolean or category has its values in this column, and no bounds."""
    kind, listed = kind_of(entry.dist), "" if column is None else entry.row.cell(column)
    if kind not in ("boolean", "category"):
        if listed:
            raise entry.error("it has values, but its dist is not category.")
        return entry
    bounds = [text.lower() for _, text in entry.values]
    are_flags = kind == "boolean" and bounds in (["0", "1"], ["false", "true"])
    if set(bounds) - {"", "na"} and not are_flags or kind == "category" and not listed:
        raise entry.error(
            f"a {kind} has no bounds, and its values go in a column headed values. With no "
            f"header, write {FORMS[kind]}."
        )
    marks = [mark for mark in ";|," if mark in listed]
    if marks == [","] and " " in listed and not re.search(r"\D,|,\D", listed):
        marks = []  # as in `0,5 1,5`
    texts = split_line(listed, [*marks, " "][0]) if kind == "category" else [listed]
    return entry._replace(kind=kind, values=[(column or 0, text) for text in texts if text])


def _by_position(sheet: Sheet, row: SheetRow) -> Entry:
    filled = [k for k, cell in enumerate(row.cells) if cell] or [0]
    columns = list(range(filled[0], filled[-1] + 1))
    has_empty_group = len(columns) == 5 and filled[:3] == columns[:3]
    if sheet.delimiter == "\t" and not has_empty_group:
        columns = filled  # tabs may be doubled to line up the columns
    for place, k in enumerate(columns[4:], start=5):
        law, *comment = row.cells[k].split(" #", 1)
        if comment and (law.strip().lower() in SALIB_LAWS or kind_of(law)):
            row, columns = row._replace(cells=[*row.cells[:k], law.strip()]), columns[:place]
            break
    if len(columns) < 3:
        raise sheet.error(row, f"expected {EXPECTED}.")
    kind = kind_of(row.cells[columns[-1]])
    has_bounds = all(numbers.is_number(row.cells[k]) for k in columns[1:3])
    if kind and (len(columns) > 5 or kind == "category" and not has_bounds):
        raise sheet.error(row, f"input {row.cells[columns[0]]!r}: expected {FORMS[kind]}.")
    if len(columns) > 5 and row.cells[columns[-1]].lower() not in SALIB_LAWS:
        hint = " Put a name with blanks in quotes." if sheet.delimiter == " " else ""
        raise sheet.error(row, f"expected {LAYOUT}, but there are {len(columns)} cells.{hint}")
    # A law of three or four numbers has both its group and its dist.
    name, *bounds, group, dist = [*columns, *range(row.width, row.width + 5 - len(columns))]
    values = [(k, row.cells[k]) for k in bounds]
    parts = row.cells[name], values, row.cell(group), row.cell(dist), group
    return _by_dist(Entry(sheet, row, "", *parts), None)
