"""The results in what one run of a program prints, or writes to its result file."""

import csv
import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.decoding import decode
from jaxsurr._core.diagnostics import name_some

Results = dict[str, float | list[float]]
UNNAMED = "output"
_MOST_UNNAMED = 8  # more numbers than this in one row, with no header, are a series
# A name, and a word that may hold a comma before a digit. A time such as 12:30 is no pair.
_PAIR = re.compile(r"([^\W\d][^=:,;]{0,80}?)\s*(?:=|:(?<!\d:)|:(?!\d))\s*((?:[^\s,;=]|,(?=\d))+)")
_DECIMAL_COMMAS = re.compile(r"([+-]?\d+,\d+([eE][+-]?\d+)?(\s+|$))+")
_NO_RESULT = "no result, such as a number, 'name = number' or JSON"


class UnreadableError(ValueError):
    """What a text holds in place of results, in words that can follow "it gave"."""


class ResultOptions(NamedTuple):
    """What the user has said of the results."""

    pattern: re.Pattern[str] | None = None
    columns: Sequence[str] = ()
    decimal: str | None = None
    encoding: str | None = None
    is_file: bool = False


def _number(text: str, decimal: str | None) -> float | None:
    """The number in a word. A comma in it needs `decimal`, since it may have three meanings."""
    if "," in text and decimal is None and numbers.is_number(text):
        raise UnreadableError(f"{text!r}, in which the comma is in doubt: pass --decimal")
    value = numbers.parse(text, decimal or ".")
    return numbers.parse_failure(text) if value is None and text else value


def _cells(line: str, decimal: str | None, is_csv: bool = False) -> list[str]:
    """A tab or a semicolon outranks a comma, and that outranks blanks."""
    marks = "\t;" if decimal == "," else "\t;,"
    if decimal is None and not is_csv and _DECIMAL_COMMAS.fullmatch(line):
        marks = ""  # `_number` asks what the comma means
    mark = next((mark for mark in marks if mark in line), None)
    if mark is None:
        return line.split()
    return [cell.strip() for cell in next(csv.reader([line.rstrip(mark)], delimiter=mark), [])]


def _row(line: str, decimal: str | None, is_csv: bool) -> list[float] | None:
    """The numbers of a line that holds nothing else. Brackets around them are allowed."""
    cells = _cells(line.strip("[]() "), decimal, is_csv)
    if not cells or not all(numbers.is_value(cell) or not cell for cell in cells):
        return None
    if not any(map(numbers.is_number, cells)) and set(line) <= set("*,; \t"):
        return None  # a rule of stars, which alone looks like Fortran's overflow
    values = [_number(cell, decimal) for cell in cells]
    return [math.nan if value is None else value for value in values]


def _table(lines: list[str], end: int, reading: ResultOptions, is_csv: bool) -> Results:
    """The rows of numbers that end at line `end`, under the names of any header above them."""
    rows: list[list[float]] = []
    decimal = reading.decimal
    while end >= 0 and (row := _row(lines[end], decimal, is_csv)):
        if rows and len(row) != len(rows[0]):
            raise UnreadableError("rows of numbers of unequal length")
        rows.append(row)
        end -= 1
    columns = [list(column) for column in zip(*rows[::-1], strict=True)]
    header = _cells(lines[end].lstrip("#% "), decimal) if end >= 0 else []
    # One word above one column may be a log's, unless it begins a file or the user has named it.
    is_sure = len(columns) > 1 or (reading.is_file and end == 0) or header == list(reading.columns)
    if len(set(header)) == len(header) == len(columns) and is_sure:
        names = header
    elif len(columns) == 1:
        names = [UNNAMED]
    elif len(rows) == 1 and len(columns) > _MOST_UNNAMED:
        return {UNNAMED: rows[0]}
    else:
        names = [f"column {k + 1}" for k in range(len(columns))]
    pairs = zip(names, columns, strict=True)
    return {name: column[0] if len(rows) == 1 else column for name, column in pairs}


def _pairs(line: str, decimal: str | None) -> Results:
    """Each `name = number` or `name: number` in a line."""
    found = {}
    for name, text in _PAIR.findall(line):
        value = _number(text if numbers.is_value(text) else text.rstrip(".)"), decimal)
        if value is not None:
            found[name.strip()] = value
    return found


def _from_json(value: object, name: str) -> Results:
    """The numbers and lists of numbers in a JSON value. Text is left out, and null is a failure."""
    if isinstance(value, dict):
        prefix = f"{name}." if name else ""
        parts = (_from_json(part, prefix + key) for key, part in value.items())
        return {key: number for part in parts for key, number in part.items()}
    entries: list = value if isinstance(value, list) else [value]
    if not entries or not all(isinstance(entry, int | float | None) for entry in entries):
        return {}
    found = [math.nan if entry is None else float(entry) for entry in entries]
    return {name: found if isinstance(value, list) else found[0]}


def _json_object(text: str) -> Results:
    if not text.startswith("{"):
        return {}
    try:
        return _from_json(json.loads(text), "")
    except ValueError:
        return {}


def _recognised(text: str, reading: ResultOptions) -> Results:
    """The last JSON object or table of numbers, with any named numbers after it.

    With neither of those, all named numbers; and with none, lines of a name and a number.
    """
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    named: Results = {}
    decimal = reading.decimal
    # A first line of names between commas shows that commas part the cells.
    is_csv = bool(lines and re.fullmatch(r'("?[^\W\d][^,;\t]*,)+"?[^\W\d][^,;\t]*', lines[0]))
    is_csv = is_csv and ", " not in lines[0]
    for end in reversed(range(len(lines))):
        if lines[end].startswith("{"):
            found = _json_object(lines[end]) or _json_object("\n".join(lines[end:]))
            if found:
                return found
        if _row(lines[end], decimal, is_csv):
            if any(line.startswith("{") for line in lines[:end]) and lines[-1].endswith("}"):
                continue  # an entry of a list in JSON of many lines
            return _table(lines, end, reading, is_csv) | named
        if not lines[end].startswith(("#", '"')):
            named = _pairs(lines[end], decimal) | named
    if named:
        return named
    for cells in (_cells(line, decimal) for line in lines):
        if len(cells) == 2 and (value := _number(cells[1], decimal)) is not None:
            named[cells[0]] = value
    return named


def _matched(text: str, pattern: re.Pattern[str], decimal: str | None) -> Results:
    """The groups of the pattern's last match."""
    matches = list(pattern.finditer(text.replace("\r\n", "\n")))
    if not matches:
        raise UnreadableError("nothing that --pattern matches")
    names = {number: name for name, number in pattern.groupindex.items()}
    if not names and pattern.groups > 1:
        names = {number: f"group {number}" for number in range(1, pattern.groups + 1)}
    found: Results = {}
    for number, name in (names or {pattern.groups: UNNAMED}).items():
        word = (matches[-1][number] or "").strip()
        value = _number(word, decimal)
        if value is None:
            raise UnreadableError(f"{word[:40]!r} where --pattern expects a number")
        found[name] = value
    return found


def _chosen(found: Results, columns: Sequence[str]) -> Results:
    """The results with these names, or at these places from 1."""
    places = {str(place): name for place, name in enumerate(found, start=1)}
    names = [column if column in found else places.get(column, column) for column in columns]
    for name in names:
        if name not in found:
            raise UnreadableError(f"no {name!r}, only {name_some(list(found), 12)}")
    return {name: found[name] for name in names or found}


def read(data: bytes, reading: ResultOptions) -> Results:
    """The finite results in the bytes of a text, by name."""
    try:
        text, _ = decode(Path("text"), data, reading.encoding, reading.columns)
    except ValueError:
        raise UnreadableError("something that is not text in the expected encoding") from None
    if reading.pattern is None:
        found = _recognised(text, reading)
    else:
        found = _matched(text, reading.pattern, reading.decimal)
    if not found:
        raise UnreadableError(_NO_RESULT)
    found = _chosen(found, reading.columns)
    for name, values in found.items():
        if not all(map(math.isfinite, values if isinstance(values, list) else [values])):
            raise UnreadableError(f"NaN or infinity for {name!r}")
    return found
