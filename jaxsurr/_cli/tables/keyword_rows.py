"""Rows of a parameter file with a keyword where SALib has a number.

They are `name integer low high`, `name boolean [probability]`, `name category value ...` and
`correlation name name value`.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.sheet import Sheet, SheetRow
from jaxsurr._core.diagnostics import name_some
from jaxsurr._inputs.correlation import parse_correlation
from jaxsurr._inputs.discrete import Categorical, Integer
from jaxsurr._inputs.marginals import Law
from jaxsurr._inputs.parse import parse_marginal

KINDS = {
    "integer": "integer",
    "int": "integer",
    "boolean": "boolean",
    "bool": "boolean",
    "category": "category",
    "categorical": "category",
}
FORMS = {
    "integer": "name integer low high [group=NAME]",
    "boolean": "name boolean [probability of true] [group=NAME]",
    "category": "name category value[=probability] value[=probability] ... [group=NAME]",
    "correlation": "correlation name name value",
}


class Cell(NamedTuple):
    """Some text of a row, and the column that it is in."""

    column: int
    text: str


class KeywordRow(NamedTuple):
    """A discrete input, or a correlation.

    Attributes:
        row: The row.
        kind: A key of `FORMS`.
        name: The input's name; empty for a correlation.
        values: What follows the keyword, without the group.
        group: The input's group, if it has one.
    """

    row: SheetRow
    kind: str
    name: str
    values: list[Cell]
    group: str | None = None

    def error(self, sheet: Sheet, problem: str) -> ValueError:
        """An error that names the file, the row and the input."""
        if self.name:
            problem = f"input {self.name!r}: {problem}"
        return sheet.error(self.row, problem)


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


def split_keyword_row(sheet: Sheet, row: SheetRow, column: int) -> KeywordRow:
    """The parts of a row whose keyword is in `column`."""
    cells = [Cell(k, text) for k, text in enumerate(row.cells) if text and k > column]
    kind = kind_of(row.cells[column])
    if kind is None:
        return KeywordRow(row, "correlation", "", cells)
    if " #" in row.cells[column]:
        cells = []
    entry = KeywordRow(row, kind, next(filter(None, row.cells)), cells)
    if cells and cells[-1].column - column > len(cells) and sheet.delimiter != "\t":
        raise entry.error(sheet, f"a cell is empty: expected {FORMS[kind]}.")
    for cell in cells:
        if re.search(r"(^|\s)#", cell.text) and sheet.delimiter and not row.ends_in_quote:
            raise entry.error(
                sheet,
                f"the # in column {cell.column + 1} could start a comment, or be part of a value: "
                "move a comment to a line of its own, or put every value in quotes.",
            )
    for cell in cells:
        if group := re.fullmatch(r"group\s*=\s*(.*)", cell.text, re.IGNORECASE):
            rest = [other for other in cells if other != cell]
            return entry._replace(values=rest, group=group[1] if group[1] != "NA" else None)
    return entry


def number_cells(entry: KeywordRow) -> Iterator[tuple[SheetRow, int]]:
    """What should be numbers, each alone in a row, in the form that `find_decimal` takes."""
    cells = entry.values
    if entry.kind == "correlation":
        cells = cells[2:]
    elif entry.kind == "category":
        cells = [Cell(k, text.rpartition("=")[2].strip()) for k, text in cells if "=" in text]
    for column, text in cells:
        yield entry.row._replace(cells=[""] * column + [text]), column


def read_discrete(sheet: Sheet, entry: KeywordRow, decimal: str) -> Law:
    """The checked law of an integer, a boolean or a category."""
    if entry.kind == "category":
        law = _read_category(sheet, entry, decimal)
    elif entry.kind == "integer" and len(entry.values) == 2:
        law = whole_range([_number(sheet, entry, cell, decimal) for cell in entry.values])
    elif entry.kind == "boolean" and len(entry.values) == 1:
        chance = _probability(entry.values[0].text, decimal)
        if chance is None or not 0 < chance < 1:
            problem = f"{entry.values[0].text!r} is no probability above 0 and below 1"
            raise entry.error(sheet, f"{problem}: expected {FORMS['boolean']}.")
        law = Categorical([False, True], [1 - chance, chance])
    elif entry.kind == "boolean" and not entry.values:
        law = Categorical([False, True])
    else:
        raise entry.error(sheet, f"expected {FORMS[entry.kind]}.")
    try:
        return parse_marginal(entry.name, law)
    except ValueError as error:
        raise sheet.error(entry.row, str(error)) from None


def whole_range(ends: Sequence[float]) -> Integer:
    """An unchecked `Integer`. An end that is not whole is kept, for the check to name."""
    low, high = (int(end) if end.is_integer() else end for end in ends)
    return Integer(low, high)


def _number(sheet: Sheet, entry: KeywordRow, cell: Cell, decimal: str) -> float:
    owner = f" for input {entry.name!r}" if entry.name else ""
    return sheet.number(entry.row, cell.column, decimal, f"{owner}: expected {FORMS[entry.kind]}")


def _probability(text: str, decimal: str) -> float | None:
    """The value of `0.25`, `25%` or `1/4`."""
    if fraction := re.fullmatch(r"([0-9]+) ?/ ?([1-9][0-9]*)", text):
        return int(fraction[1]) / int(fraction[2])
    # A probability has no thousands, so it may have either mark.
    value = numbers.parse_any(text.removesuffix("%").strip(), decimal)
    if value is not None and text.endswith("%"):
        return value / 100
    return value


def _read_category(sheet: Sheet, entry: KeywordRow, decimal: str) -> Categorical:
    texts = [cell.text for cell in entry.values]
    if sheet.delimiter == " ":
        texts = [text.rstrip(",;") for text in texts]  # as in `mono, poly, film`
    if len(texts) < 2 or "=" in texts or "" in texts:
        raise entry.error(
            sheet, f"expected {FORMS['category']}, with two or more values, each a cell of its own."
        )
    if not any("=" in text[1:] for text in texts):
        _check_bare_values(sheet, entry, texts, decimal)
        return Categorical(_typed(texts, decimal))
    values, chances = [], []
    for text in texts:
        value, _, tail = map(str.strip, text.rpartition("="))
        chance = _probability(tail, decimal)
        if not value or chance is None:
            raise entry.error(
                sheet, f"{text!r} is not value=probability: give all values a probability, or none."
            )
        values.append(value)
        chances.append(chance)
    return Categorical(_typed(values, decimal), chances)


def _check_bare_values(sheet: Sheet, entry: KeywordRow, texts: list[str], decimal: str) -> None:
    """Refuse what would be read as categories, but was probably meant as something else."""
    remedy = "If it is a category, give every value a probability."
    if texts[-1] == "NA":
        raise entry.error(sheet, f"the last value is 'NA', but this row needs no group. {remedy}")
    tails = [re.split(r"[:(\s]", text.rstrip(")"))[-1] for text in texts]
    chances = [p for tail in tails if (p := _probability(tail, decimal)) and 0 < p < 1]
    has_words = any(_probability(text, decimal) is None for text in texts)
    if has_words and len(chances) > 1 and abs(sum(chances) - 1) < 0.02:  # as with 0.33 thrice
        raise entry.error(
            sheet, "the numbers look like probabilities: write each as in mono=0.5, with no blank."
        )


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


def read_correlations(
    sheet: Sheet, entries: Sequence[KeywordRow], laws: Mapping[str, Law], decimal: str
) -> dict[tuple[str, str], float]:
    """The correlation of each pair that has a row. Each is checked, and then all together."""
    found: dict[tuple[str, str], float] = {}
    rows: dict[frozenset[str], int] = {}
    for entry in entries:
        if len(entry.values) != 3:
            raise entry.error(sheet, f"expected {FORMS['correlation']}.")
        pair = str(entry.values[0].text), str(entry.values[1].text)
        for name in pair:
            if name not in laws:
                listed = name_some(list(laws), 10)
                raise entry.error(
                    sheet, f"the correlation names {name!r}, which is none of {listed}."
                )
        if pair[0] == pair[1]:
            raise entry.error(sheet, f"the correlation names {pair[0]!r} twice.")
        first = rows.setdefault(frozenset(pair), entry.row.number)
        if first != entry.row.number:
            problem = f"{pair[0]!r} and {pair[1]!r} have a correlation on row {first} already."
            raise entry.error(sheet, problem)
        found[pair] = _number(sheet, entry, entry.values[2], decimal)
        try:
            parse_correlation({pair: found[pair]}, pair, [laws[name] for name in pair])
        except ValueError as error:
            raise entry.error(sheet, str(error)) from None
    try:
        parse_correlation(found or None, list(laws), list(laws.values()))
    except ValueError as error:
        places = ", ".join(map(str, rows.values()))
        raise ValueError(f"{sheet.path}, rows {places}: the {error}") from None
    return found
