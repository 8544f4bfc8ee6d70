"""Text files of rows and columns, however they were saved. The one place that reads them."""

import codecs
import csv
import dataclasses
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxsurr._cli import numbers

# In order of preference; a space stands for any run of blanks.
_DELIMITERS = (";", "\t", "|", " ", ",")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Marks inside joined files, padding after text, the Ctrl-Z of DOS, a terminal's colours.
_INVISIBLE = re.compile(r"[\ufeff\u200b\x1a]|(?<=[^\W\d])\0+|\x1b\[[0-9;]*m")
_SAMPLE_LINES = 500


class Row(NamedTuple):
    """The trimmed cells of one line, and its number as an editor shows it."""

    number: int
    cells: list[str]


@dataclasses.dataclass
class Sheet:
    """A file's rows that are not empty, and its comments split in the same way."""

    path: Path
    rows: list[Row]
    comments: list[Row]
    delimiter: str
    decimal: str | None

    def error(self, row: Row | None, problem: str) -> ValueError:
        """An error that says where."""
        return ValueError(f"{self.path}{f', row {row.number}' if row else ''}: {problem}")

    def settle_decimal(self, cells: Iterable[tuple[Row, str]]) -> str:
        """The decimal mark of the cells that should be numbers: the user's, or one they prove."""
        if self.decimal:
            return self.decimal
        unsure = None
        for row, text in cells:
            point, comma = numbers.parse(text, "."), numbers.parse(text, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
            if point != comma and ("," in text or self.delimiter == ";"):
                unsure = unsure or (row, text)
        if unsure:
            row, text = unsure
            mark = "," if "," in text else "."
            raise self.error(
                row,
                f"{text!r} could be {text.replace(mark, '')} or {text.replace(mark, '.')}: "
                "pass --decimal point or --decimal comma.",
            )
        return "."

    def number(self, row: Row, text: str, decimal: str, hint: str = "") -> float:
        """The value of a cell; NaN or infinite if it says that there is none."""
        value = numbers.parse(text, decimal)
        value = numbers.parse_failure(text) if value is None else value
        if value is not None:
            return value
        if numbers.is_number(text):
            name = "point" if decimal == "." else "comma"
            raise self.error(row, f"{text!r} does not have the file's decimal {name}.")
        raise self.error(row, f"{text[:60]!r} is not a number{hint}.")


def _decode(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY")):
        raise ValueError(f"{path}: this is a workbook or other binary file: save it as CSV text.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None:
        even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
        is_wide = abs(even - odd) > min(len(data), 2000) / 4
        encoding = ("utf-16-be" if even > odd else "utf-16-le") if is_wide else "utf-8"
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        row = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(
            f"{path}, row {row}: the text is not {encoding}: save it as UTF-8, or name its "
            "encoding, as in --encoding cp1252."
        ) from None
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).replace("\u00a0", " ")


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        cells = re.split(r"[ \t]+", line.strip()) if delimiter == " " else line.split(delimiter)
    else:
        line = line.replace("\t", " ").strip() if delimiter == " " else line
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    return [cell.strip() for cell in cells]


def _find_delimiter(lines: list[str]) -> str:
    """The delimiter that leaves the most digits in cells that are numbers."""
    lines = lines[:_SAMPLE_LINES]
    with_digits = [line for line in lines if re.search("[0-9]", line)]

    def score(delimiter: str) -> int:
        if delimiter != " " and 2 * sum(delimiter in x for x in with_digits) < len(with_digits):
            return -1
        cells = (cell for line in with_digits for cell in _split(line, delimiter))
        return sum(sum(map(str.isdigit, cell)) for cell in cells if numbers.is_number(cell))

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    return max(scores, key=scores.__getitem__) if with_digits else ","


def _split_commas(sheet: Sheet, lines: dict[int, str]) -> bool:
    """Whether lines such as `1,5` hold two numbers, and not one with a decimal comma."""
    body = [row for row in sheet.rows if len(row.cells) == 1 and numbers.is_number(row.cells[0])]
    paired = [row for row in body if "," in lines[row.number]]
    if sheet.delimiter != " " or not paired or sheet.decimal == ",":
        return False
    if len(paired) < len(body) or any(re.search(',0[0-9]|^"', lines[r.number]) for r in paired):
        return False
    above = [row for row in sheet.rows if row.number < body[0].number]
    if above and len(list(filter(None, _split(lines[above[-1].number], ",")))) > 1:
        return True
    leads = {row.cells[0].split(",")[0] for row in paired}
    if above and len(leads) < len(paired):
        return False
    if sheet.decimal == ".":
        return True
    raise sheet.error(
        paired[0],
        f"{paired[0].cells[0]!r} could be one number or two: add a header, or pass --decimal "
        "comma (one) or --decimal point (two).",
    )


def _is_comment(line: str) -> bool:
    start = re.split(r"[\s,;|]", line.strip().lstrip('"'), maxsplit=1)[0].rstrip('"')
    return start.startswith("#") and numbers.parse_failure(start) is None


def read_sheet(path: Path, encoding: str | None = None, decimal: str | None = None) -> Sheet:
    """Decode and split a file. `decimal` is "." or "," if the user has said which."""
    lines = dict(enumerate(re.split(r"\r*\n|\r", _decode(path, encoding)), start=1))
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[1], re.IGNORECASE):
        del lines[1]
    lines = {k: line for k, line in lines.items() if line.strip() and line[:3] != "```"}
    comments = {k: x.strip().lstrip("#") for k, x in lines.items() if "#" in x and _is_comment(x)}
    lines = {k: re.sub(r"\s#\s[^\"]*$", "", x) for k, x in lines.items() if k not in comments}

    def build(delimiter: str) -> Sheet:
        rows, remarks = (
            [row for k, x in part.items() if any((row := Row(k, _split(x, delimiter))).cells)]
            for part in (lines, comments)
        )
        return Sheet(path, rows, remarks, delimiter, decimal)

    sheet = build(declared[1] if declared else _find_delimiter(list(lines.values())))
    if not sheet.rows:
        raise sheet.error(None, "the file has no rows.")
    return build(",") if _split_commas(sheet, lines) else sheet
