"""Rows of a parameter file with a keyword where SALib has a number.

They are `name integer low high`, `name boolean [probability]`, `name category value ...` and
`correlation name name value`.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.sheet import Sheet, SheetRow
from jaxsurr._core.diagnostics import name_some
from jaxsurr._inputs.correlation import parse_correlation
from jaxsurr._inputs.discrete import Categorical, Integer
from jaxsurr._inputs.marginals import Law

KINDS = {"integer": "integer", "boolean": "boolean", "category": "category"}
KINDS |= {"int": "integer", "bool": "boolean", "categorical": "category"}
FORMS = {
    "integer": "name integer low high [group=NAME]",
    "boolean": "name boolean [probability of true] [group=NAME]",
    "category": "name category value[=probability] value[=probability] ... [group=NAME]",
    "correlation": "correlation name name value",
}


class Entry(NamedTuple):
    """A row of an input or of a correlation, with the role of each of its cells."""

    sheet: Sheet
    row: SheetRow
    kind: str  # a key of `FORMS`, or empty for a row of SALib's
    name: str  # empty for a correlation
    values: list[tuple[int, str]]  # the law's numbers or categories, each with its column
    group: str = ""
    dist: str = ""
    guessed_group: int | None = None  # the group's column, if no header says that it is one

    def error(self, problem: str) -> ValueError:
        """An error that names the file, the row and the input."""
        return self.sheet.error(self.row, f"input {self.name!r}: " * bool(self.name) + problem)

    def number(self, place: int, expected: str) -> float:
        owner = f" for input {self.name!r}" if self.name else ""
        return self.sheet.number(self.row, self.values[place][0], f"{owner}: expected {expected}")

    def number_cells(self) -> list[tuple[SheetRow, int]]:
        """What should be numbers, each alone in a row, in the form that `settle_decimal` takes."""
        cells = self.values[2:] if self.kind == "correlation" else self.values
        if self.kind == "category":
            cells = [(k, text.rpartition("=")[2].strip()) for k, text in cells if "=" in text]
        return [(self.row._replace(cells=[""] * k + [text]), k) for k, text in cells]


def kind_of(cell: str) -> str | None:
    """The kind of discrete input that a cell names, if it names one."""
    return KINDS.get(cell.split(" #")[0].strip().lower())


def keyword_column(row: SheetRow) -> int | None:
    """Where a row has its keyword: second for an input, and first for a correlation."""
    filled = [k for k, cell in enumerate(row.cells) if cell]
    if len(filled) > 1 and kind_of(row.cells[filled[1]]):
        return filled[1]
    if len(filled) > 1 and row.cells[filled[0]].lower() in ("correlation", "corr"):
        has_bounds = all(numbers.is_number(row.cells[k]) for k in filled[1:3])
        return None if has_bounds else filled[0]  # an input may have this name
    return None


def keyword_entry(sheet: Sheet, row: SheetRow, column: int) -> Entry:
    """The parts of a row whose keyword is in `column`."""
    cells = [(k, text) for k, text in enumerate(row.cells) if text and k > column]
    kind = kind_of(row.cells[column])
    if kind is None:
        return Entry(sheet, row, "correlation", "", cells)
    if " #" in row.cells[column]:
        cells = []
    entry = Entry(sheet, row, kind, next(filter(None, row.cells)), cells)
    if cells and cells[-1][0] - column > len(cells) and sheet.delimiter != "\t":
        raise entry.error(f"a cell is empty: expected {FORMS[kind]}.")
    for k, text in cells:
        if re.search(r"(^|\s)#", text) and sheet.delimiter and not row.ends_in_quote:
            raise entry.error(
                f"the # in column {k + 1} could start a comment, or be part of a value: "
                "move a comment to a line of its own, or put every value in quotes."
            )
        if not entry.group and (group := re.fullmatch(r"(?i:group)\s*=\s*(.*)", text)):
            entry = entry._replace(values=[c for c in cells if c[0] != k], group=group[1])
    return entry


def read_discrete(entry: Entry) -> Integer | Categorical:
    """The law of an integer, a boolean or a category, which is yet to be checked."""
    texts, form = [text for _, text in entry.values], FORMS[entry.kind]
    if entry.kind == "category":
        return _read_category(entry, texts, entry.sheet.mark)
    if entry.kind == "integer" and len(texts) == 2:
        return whole_range([entry.number(0, form), entry.number(1, form)])
    if entry.kind != "boolean" or len(texts) > 1:
        raise entry.error(f"expected {form}.")
    if not texts:
        return Categorical([False, True])
    chance = _probability(texts[0], entry.sheet.mark)
    if chance is None or not 0 < chance < 1:
        raise entry.error(f"{texts[0]!r} is no probability above 0 and below 1: expected {form}.")
    return Categorical([False, True], [1 - chance, chance])


def whole_range(ends: Sequence[float]) -> Integer:
    """An unchecked `Integer`. An end that is not whole is kept, for the check to name."""
    low, high = (int(end) if end.is_integer() else end for end in ends)
    return Integer(low, high)


def _probability(text: str, decimal: str) -> float | None:
    """The value of `0.25`, `25%` or `1/4`."""
    if fraction := re.fullmatch(r"([0-9]+) ?/ ?([1-9][0-9]*)", text):
        return int(fraction[1]) / int(fraction[2])
    # A probability has no thousands, so it may have either mark.
    value = numbers.parse_any(text.removesuffix("%").strip(), decimal)
    return value / 100 if value and text.endswith("%") else value


def _read_category(entry: Entry, texts: list[str], decimal: str) -> Categorical:
    if entry.sheet.delimiter == " ":
        texts = [text.rstrip(",;") for text in texts]  # as in `mono, poly, film`
    if len(texts) < 2 or "=" in texts or "" in texts:
        raise entry.error(f"expected {FORMS['category']}, with two or more values, one to a cell.")
    if not any("=" in text[1:] for text in texts):
        _check_bare_values(entry, texts, decimal)
        return Categorical(_typed(texts, decimal))
    values, chances = [], []
    for text in texts:
        value, _, tail = map(str.strip, text.rpartition("="))
        chance = _probability(tail, decimal)
        if not value or chance is None:
            raise entry.error(f"{text!r} is not value=probability: give all values one, or none.")
        values.append(value)
        chances.append(chance)
    return Categorical(_typed(values, decimal), chances)


def _check_bare_values(entry: Entry, texts: list[str], decimal: str) -> None:
    """Refuse what would be read as categories, but was probably meant as something else."""
    remedy = "If it is a category, give every value a probability."
    if texts[-1] == "NA":
        raise entry.error(f"the last value is 'NA', but this row needs no group. {remedy}")
    tails = [re.split(r"[:(\s]", text.rstrip(")"))[-1] for text in texts]
    chances = [p for tail in tails if (p := _probability(tail, decimal)) and 0 < p < 1]
    has_words = any(_probability(text, decimal) is None for text in texts)
    if has_words and len(chances) > 1 and abs(sum(chances) - 1) < 0.02:  # as with 0.33 thrice
        raise entry.error("the numbers look like probabilities: write mono=0.5, with no blank.")


def _typed(texts: list[str], decimal: str) -> Sequence[float | str]:
    """Numbers, if each would be written back as it was typed; else the texts, such as `007`."""
    values: list[float] = []
    for text in texts:
        spelling = text.replace(decimal, ".")
        number = numbers.parse(spelling, ".")
        if number is not None and number.is_integer() and spelling == str(int(number)):
            values.append(int(number))
        elif number is not None and spelling == repr(number):
            values.append(number)
        else:
            return list(map(str, texts))
    return values


def read_correlations(entries: list[Entry], laws: dict[str, Law]) -> dict[tuple[str, str], float]:
    """The correlation of each pair that has a row. Each is checked, and then all together."""
    found: dict[tuple[str, str], float] = {}
    rows: dict[frozenset[str], int] = {}
    for entry in entries:
        if len(entry.values) != 3:
            raise entry.error(f"expected {FORMS['correlation']}.")
        a, b = pair = str(entry.values[0][1]), str(entry.values[1][1])
        if unknown := {a, b} - laws.keys():
            listed = name_some(list(laws), 10)
            raise entry.error(f"the correlation names {min(unknown)!r}, which is none of {listed}.")
        if a == b:
            raise entry.error(f"the correlation names {a!r} twice.")
        if (first := rows.setdefault(frozenset(pair), entry.row.number)) != entry.row.number:
            raise entry.error(f"{a!r} and {b!r} have a correlation on row {first} already.")
        found[pair] = entry.number(2, FORMS["correlation"])
        try:
            parse_correlation({pair: found[pair]}, pair, [laws[a], laws[b]])
        except ValueError as error:
            raise entry.error(str(error)) from None
    try:
        parse_correlation(found or None, list(laws), list(laws.values()))
    except ValueError as error:
        places = ", ".join(map(str, rows.values()))
        raise ValueError(f"{entries[0].sheet.path}, rows {places}: the {error}") from None
    return found
