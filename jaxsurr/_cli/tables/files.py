"""Files of rows and columns, however they were saved. The one place that reads them."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.decoding import decode
from jaxsurr._cli.tables.sheet import Sheet, SheetRow
from jaxsurr._cli.tables.workbooks import read_workbook

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"  # also a workbook with a password
_ZIP = b"PK\x03\x04"
# Text outside quotes and whole quoted cells, up to a # between blanks.
_BEFORE_COMMENT = re.compile(r'((?:[^"]|"[^"]*")*?)\s#(?:\s|$)(.*)')
_MARKED = (";", "\t", "|", ",")  # in order of preference
_SAMPLE_LINES = 500
_QUOTED = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*"(?![^\s,;|])')
# What stands before the probability of a category, as in `mono=0.5`.
_LABEL = re.compile(r'(?<![^\s,;|"])[^\s,;|"=]+=(?=[0-9.])')


def read_sheet(
    path: Path,
    encoding: str | None = None,
    decimal: str | None = None,
    *,
    worksheet: str | None = None,
    names: Sequence[str] = (),
) -> Sheet:
    """The cells of a text file or an .xlsx workbook, which is told by its content.

    `names` are headings that the file may have, which help to tell its code page.
    """
    data = path.read_bytes()
    if data.startswith(_OLD_WORKBOOK):
        raise ValueError(
            f"{path}: this is an .xls workbook, or one with a password, which cannot be read: "
            "save it as .xlsx with no password, or as CSV text."
        )
    if data.startswith(_ZIP):
        sheet = read_workbook(path, data, worksheet, decimal)
    elif worksheet is not None:
        raise ValueError(f"{path}: --sheet is for a workbook, but this is a text file.")
    else:
        text, notes = decode(path, data, encoding, names)
        sheet = _read_text(path, text, decimal)
        sheet.notes += notes
    if not sheet.rows:
        raise sheet.error(None, "the file has no rows.")
    return sheet


def _read_text(path: Path, text: str, decimal: str | None) -> Sheet:
    lines = re.split(r"\r*\n|\r", text)
    if declared := re.fullmatch(r'"?sep=([^"])"?[,;\s]*', lines[0], re.IGNORECASE):
        lines[0], delimiter = "", declared[1]
    else:
        delimiter = _find_delimiter([x for x in lines if x.strip() and not numbers.is_comment(x)])
    sheet = _split(path, lines, delimiter, decimal)
    if _holds_pairs(sheet, lines):
        sheet = _split(path, lines, ",", decimal)
    if sheet.rows and sheet.rows[-1].number == len(lines) and not sheet.rows[-1].remark:
        last = sheet.rows[-1].cells[-1]
        sheet.ends_abruptly = bool(last) and lines[-1].endswith(last)
    return sheet


def _split(path: Path, lines: list[str], delimiter: str, decimal: str | None) -> Sheet:
    """Parse the lines as CSV. Comments are kept from the parser, as their quotes need not pair."""
    sheet = Sheet(path, delimiter, decimal)
    end = 0
    while end < len(lines):
        start, line = end, lines[end]
        end += 1
        if not line.strip() or line.startswith("```"):
            continue
        if numbers.is_comment(line):
            sheet.comments.append(SheetRow(end, split_line(line, delimiter)))
            continue
        line, remark = _cut_comment(line, delimiter)
        # A quote that is left open would take in a further delimiter.
        if '"' in line and split_line(f"{line}{delimiter}end", delimiter)[-1] != "end":
            cells, end = _read_long_row(sheet, lines, start)
        else:
            cells = split_line(line, delimiter)
        if any(cells):
            sheet.rows.append(SheetRow(start + 1, cells, remark, line.rstrip().endswith('"')))
    return sheet


def _cut_comment(line: str, delimiter: str) -> tuple[str, str]:
    """The line without the comment at its end, and that comment.

    Where cells may hold blanks, a `#` after a word and one blank stays in the cell: `Zone # 1`.
    """
    match = _BEFORE_COMMENT.fullmatch(line) if "#" in line else None
    if match is None:
        return line, ""
    before, cells = match[1], split_line(line[: match.end(1) + 1], delimiter) or [""]
    is_apart = not cells[-1] or numbers.is_value(cells[-1]) or before.endswith((" ", '"'))
    if delimiter == " " or is_apart and any(map(numbers.is_number, cells)):
        return before, f"# {match[2]}"
    return line, ""


def _read_long_row(sheet: Sheet, lines: list[str], start: int) -> tuple[list[str], int]:
    """The cells of a row with line breaks inside quotes, and the position of the next line."""
    following = (lines[k].rstrip(" ") + "\n" for k in range(start, len(lines)))
    reader = csv.reader(following, delimiter=sheet.delimiter, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        row = SheetRow(start + 1, split_line(lines[start], sheet.delimiter))
        problem = f"the quote that opens column {len(row.cells)} is never closed."
        raise sheet.error(row, problem) from None
    return [cell.strip() for cell in cells], start + reader.line_num


def _holds_pairs(sheet: Sheet, lines: list[str]) -> bool:
    """Whether lines such as `1,5` hold two numbers, and not one with a decimal comma."""
    body = [row for row in sheet.rows if len(row.cells) == 1 and numbers.is_number(row.cells[0])]
    texts = [lines[row.number - 1] for row in body]
    if sheet.delimiter != " " or sheet.decimal == "," or not body:
        return False
    if any("," not in text or re.search(',0[0-9]|^"', text) for text in texts):
        return False
    above = [row for row in sheet.rows if row.number < body[0].number]
    if above:
        headings = split_line(lines[above[-1].number - 1], ",")
        if len(list(filter(None, headings))) > 1 or headings[0] == "":
            return True
        if len({row.cells[0].split(",")[0] for row in body}) < len(body):
            return False  # the first of two numbers would be an id, and those do not repeat
    if sheet.decimal == ".":
        return True
    raise sheet.error(
        body[0],
        f"{body[0].cells[0]!r} could be one number or two: add a header, or pass --decimal "
        "comma (one) or --decimal point (two).",
    )


def split_line(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of one line. A space as the delimiter stands for any run of blanks."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell beyond the parser's limit on length
        cells = [line]
    return [cell.strip() for cell in cells]


def _find_delimiter(lines: list[str]) -> str:
    """The delimiter of these lines. A tab, comma, semicolon or bar outranks blanks."""
    text = "\n".join(lines[:_SAMPLE_LINES])
    text = _QUOTED.sub(lambda cell: cell[0].replace("\n", " "), text)
    lines = [_without_comment(line) for line in _LABEL.sub("", text).split("\n")]
    lines = [line for line in lines if re.search("[0-9]", line)]
    if not lines:
        mark = max((",", *_MARKED), key=text.count)
        return mark if mark in text else " "

    # A mark must split half of the lines. The others may be titles.
    splits = {mark: sum(len(split_line(line, mark)) > 1 for line in lines) for mark in _MARKED}
    scores = {m: _digits_in_numbers(lines, m) for m in _MARKED if 2 * splits[m] >= len(lines)}
    best, of_blanks = (
        max(scores, key=scores.__getitem__, default=" "),
        _digits_in_numbers(lines, " "),
    )
    if not scores or scores[best] > of_blanks or not of_blanks:
        return best
    only_aligns = best == "\t" and _tabs_only_align(lines)
    if not scores[best] or only_aligns or best == "," and _commas_are_in_numbers(lines):
        return " "
    return best


def _without_comment(line: str) -> str:
    """The line up to its comment. A `#` with more cells of numbers after it is part of a name."""
    for mark in re.finditer(r"\s#\s", line):
        before = re.findall(r"(?:^|[\s,;|])[-+.]?[0-9]", line[: mark.start()])
        after = re.findall(r"[\t,;|] ?[-+.]?[0-9]", line[mark.end() :])
        if len(before) > 1 or before and not after:
            return line[: mark.start()]
    return line


def _numbers(line: str, delimiter: str) -> list[str]:
    return list(filter(numbers.is_number, split_line(line, delimiter)))


def _digits_in_numbers(lines: list[str], delimiter: str) -> int:
    return sum(c.isdigit() for line in lines for cell in _numbers(line, delimiter) for c in cell)


def _tabs_only_align(lines: list[str]) -> bool:
    """Whether spaces separate numbers too, as in a file that was lined up in an editor."""
    for line in lines:
        if not _numbers(line, "\t") and sum(map(numbers.is_number, line.split()[-2:])) == 2:
            return True
        for cell in split_line(line, "\t"):
            words = cell.split()
            if len(words) < 2 or numbers.is_number(cell) or not numbers.is_number(words[-1]):
                continue
            if all(map(numbers.is_number, words)) or "  " in cell:
                return True
    return False


def _commas_are_in_numbers(lines: list[str]) -> bool:
    """Whether most lines are like `3 1,5`, and not like `Layer 1,5,10`."""

    def is_inside(line: str) -> bool:
        words = split_line(line, " ")
        if not all(numbers.is_number(word) for word in words if "," in word):
            return False
        return numbers.is_number(words[0]) or len(_numbers(line, " ")) >= len(_numbers(line, ","))

    with_commas = [line for line in lines if "," in line]
    return 2 * sum(map(is_inside, with_commas)) >= len(with_commas)
