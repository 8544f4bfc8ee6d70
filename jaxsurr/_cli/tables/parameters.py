"""Parameter files: SALib's rows of `name low high [group [dist]]`, and rows with a keyword."""

import math
import re
import sys

import numpy as np

from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.files import split_line
from jaxsurr._cli.tables.keyword_rows import (
    FORMS,
    Cell,
    KeywordRow,
    kind_of,
    number_cells,
    read_correlations,
    read_discrete,
    whole_range,
)
from jaxsurr._cli.tables.parameter_columns import (
    EXPECTED,
    LAYOUT,
    ParameterRow,
    find_parameter_rows,
    is_law,
    may_be_law,
)
from jaxsurr._cli.tables.sheet import Sheet, SheetRow
from jaxsurr._inputs.inputs import Inputs
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._inputs.marginals import Law
from jaxsurr._inputs.parse import parse_marginal
from jaxsurr._plans import plain

_NO_GROUP = ("", "NA", "N/A", "n/a", "#N/A")  # but `Na` is sodium
_LARGEST_LOG = math.log(sys.float_info.max)
# A normal variable is beyond this many standard deviations once in 500 million draws.
_FARTHEST_DRAW = 6
# Few quantities are beyond 1e±30 in any unit, so such a law was probably not meant.
_LARGEST_LIKELY_LOG = 69


def read_parameters(sheet: Sheet) -> JointLaw:
    """The inputs that a parameter file describes."""
    found = [_with_keyword(sheet, entry) for entry in find_parameter_rows(sheet)]
    pairs = [e for e in found if isinstance(e, KeywordRow) and e.kind == "correlation"]
    entries = [entry for entry in found if entry not in pairs]
    if not entries:
        raise sheet.error(None, f"there are no inputs: each needs a row {LAYOUT}.")
    decimal = sheet.find_decimal(cell for entry in found for cell in _number_cells(entry))
    placed = [entry for entry in entries if isinstance(entry, ParameterRow)]
    bounds = {entry.row.number: _read_bounds(sheet, entry, decimal) for entry in placed}
    _check_numbers_as_groups(sheet, placed, list(bounds.values()))
    _check_laws_as_groups(sheet, placed)

    marginals, groups, first_rows, sums = {}, [], {}, np.zeros(2)
    for entry in entries:
        row = entry.row
        name = entry.name if isinstance(entry, KeywordRow) else entry.text(entry.name)
        if not name:
            raise sheet.error(row, "the input has no name.")
        if first_rows.setdefault(name, row.number) != row.number:
            raise sheet.error(row, f"input {name!r} is on row {first_rows[name]} already.")
        if isinstance(entry, KeywordRow):
            marginals[name] = read_discrete(sheet, entry, decimal)
            groups.append(entry.group or None)
            continue
        values = bounds[row.number]
        if plain(name) in ("total", "sum") and np.allclose(sums, values[:2], 1e-3, 0):
            raise sheet.error(row, "this row adds up the others, and is no input: remove it.")
        sums += values[:2]
        marginals[name] = _read_marginal(sheet, entry, values)
        groups.append(_read_group(sheet, entry))
    _note_groups(sheet, entries, groups)
    correlation = read_correlations(sheet, pairs, marginals, decimal)
    return JointLaw(marginals, groups=groups, correlation=correlation or None)


def _note_groups(
    sheet: Sheet, entries: list[ParameterRow | KeywordRow], groups: list[str | None]
) -> None:
    """Tell of groups that are spelled nearly alike, and of one that ends a list of categories."""
    spellings: dict[str, str] = {}
    for group in dict.fromkeys(filter(None, groups)):
        if spellings.setdefault(plain(group), group) != group:
            sheet.notes.append(f"{spellings[plain(group)]!r} and {group!r} are two groups.")
    for entry in entries:
        if not (isinstance(entry, KeywordRow) and entry.kind == "category"):
            continue
        if not entry.group and (last := entry.values[-1].text) in groups:
            sheet.notes.append(
                f"{last!r} was taken for a category of {entry.name!r}: a group is group={last}."
            )


def _number_cells(entry: ParameterRow | KeywordRow) -> list[tuple[SheetRow, int]]:
    if isinstance(entry, KeywordRow):
        return list(number_cells(entry))
    return [(entry.row, k) for k in entry.bounds]


def _with_keyword(sheet: Sheet, entry: ParameterRow | KeywordRow) -> ParameterRow | KeywordRow:
    """A row whose `dist` is boolean or category, in the form of a row with that keyword."""
    if isinstance(entry, KeywordRow):
        return entry
    kind, listed = kind_of(entry.text(entry.dist)), entry.text(entry.values)
    name = entry.text(entry.name)
    if kind not in ("boolean", "category"):
        if listed:
            raise sheet.error(
                entry.row, f"input {name!r} has values, but its dist is not category."
            )
        return entry
    bounds = [entry.text(k).lower() for k in entry.bounds]
    are_flags = kind == "boolean" and bounds in (["0", "1"], ["false", "true"])
    has_bounds = any(b not in ("", "na") for b in bounds) and not are_flags
    if has_bounds or kind == "category" and not listed:
        raise sheet.error(
            entry.row,
            f"input {name!r}: a {kind} has no bounds, and its values go in a column headed "
            f"values. With no header, write {FORMS[kind]}.",
        )
    texts = _split_values(listed) if kind == "category" else [listed]
    cells = [Cell(entry.values or 0, text) for text in texts if text]
    return KeywordRow(entry.row, kind, name, cells, _read_group(sheet, entry))


def _split_values(cell: str) -> list[str]:
    """The categories that one cell lists. In `0,5 1,5` the commas are decimal marks."""
    marks = [mark for mark in ";|," if mark in cell]
    if marks == [","] and " " in cell and not re.search(r"\D,|,\D", cell):
        marks = []
    return split_line(cell, marks[0] if marks else " ")


def _read_bounds(sheet: Sheet, entry: ParameterRow, decimal: str) -> list[float]:
    for k in entry.bounds:
        if not entry.text(k):
            raise sheet.error(
                entry.row, f"a bound is missing in column {k + 1}: expected {LAYOUT}."
            )
    hint = f" for input {entry.text(entry.name)!r}: {EXPECTED}"
    return [sheet.number(entry.row, k, decimal, hint) for k in entry.bounds]


def _read_marginal(sheet: Sheet, entry: ParameterRow, values: list[float]) -> Law:
    name, dist = entry.text(entry.name), entry.text(entry.dist).split(" #")[0].strip().lower()
    if dist in ("", "na"):
        dist = "unif"
    if dist == "lognorm" and len(values) == 2:
        mean, sd = values
        meaning = "the numbers of lognorm are the mean and standard deviation of the logarithm"
        if _LARGEST_LOG < abs(mean) + _FARTHEST_DRAW * sd < math.inf:
            raise sheet.error(
                entry.row, f"input {name!r} would go beyond the range of floating point: {meaning}."
            )
        if abs(mean) + 2 * sd > _LARGEST_LIKELY_LOG:
            sheet.notes.append(f"Input {name!r} reaches beyond 1e30 or 1e-30: {meaning}.")
    try:
        if kind_of(dist):
            return parse_marginal(name, whole_range(values))
        problem = {"names": [name], "bounds": [values], "dists": [dist]}
        return parse_marginal(name, Inputs.from_salib(problem).marginals[0])
    except ValueError as error:
        raise sheet.error(entry.row, str(error)) from None


def _misplaced(sheet: Sheet, entry: ParameterRow, advice: str) -> ValueError:
    """The error for a group that may be something else."""
    place = f"stands where the group goes, in column {(entry.group or 0) + 1}"
    return sheet.error(entry.row, f"{entry.text(entry.group)!r} {place}: {advice}.")


def _read_group(sheet: Sheet, entry: ParameterRow) -> str | None:
    """The group as it is typed, unless a `#` leaves in doubt where the row ends."""
    group = entry.text(entry.group)
    if group in _NO_GROUP and not entry.row.remark:
        return None
    if not (entry.text(entry.dist) or entry.is_headed or entry.row.ends_in_quote):
        has_hash = re.search(r"(^|\s)#(?! ?\d+$)", group) and group not in _NO_GROUP
        # After a delimiter, the last word of a comment would be the row's law if it were none.
        marks = re.escape(sheet.delimiter)
        last = re.split(f"[{marks}]", entry.row.remark)[1:][-1:] if marks else []
        hides_law = last and is_law(last[0]) and (group or sheet.delimiter != " ")
        if has_hash or hides_law:
            raise sheet.error(
                entry.row,
                f"the # in column {(entry.group or entry.bounds[-1]) + 1} or after it could start "
                "a comment, or be part of the group: move a comment to a line of its own, or put "
                "the group in quotes.",
            )
    return None if group in _NO_GROUP else group


def _check_laws_as_groups(sheet: Sheet, entries: list[ParameterRow]) -> None:
    """Refuse rows like `b 5 10 normal`, which would give a uniform input."""
    unsure = [e for e in entries if not e.is_headed and not e.text(e.dist)]
    unsure = [e for e in unsure if e.text(e.group) not in _NO_GROUP]
    are_all_laws = all(may_be_law(e.text(e.group)) for e in unsure)
    for entry in unsure:
        if are_all_laws or is_law(entry.text(entry.group)):
            advice = "put NA before it if it is the law, or unif after it if it is a group"
            raise _misplaced(sheet, entry, advice)


def _check_numbers_as_groups(
    sheet: Sheet, entries: list[ParameterRow], bounds: list[list[float]]
) -> None:
    """Refuse rows like `a 1 5 10`, unless the last numbers can only be the labels of groups."""
    unsure = [
        (entry, values)
        for entry, values in zip(entries, bounds, strict=True)
        if not entry.is_headed and len(values) == 2 and numbers.is_number(entry.text(entry.group))
    ]
    if not unsure:
        return
    first = unsure[0][0]
    if sheet.delimiter == "," and not all(entry.text(entry.group) for entry in entries):
        raise _misplaced(sheet, first, "is a number split at its comma? If not, add a header")
    triples = [(low, high, entry.text(entry.group)) for entry, (low, high) in unsure]
    if _are_labels(triples):
        return
    raise _misplaced(
        sheet,
        first,
        "is it a third number? Add a header such as name, min, default, max or name, low, high, "
        "group; a law of three numbers needs NA before its name",
    )


def _are_labels(triples: list[tuple[float, float, str]]) -> bool:
    """Whether the last of three numbers counts groups, and is neither a bound nor a default."""
    if not all(last.isdecimal() for _, _, last in triples):
        return False
    rows = [(low, high, int(last)) for low, high, last in triples]
    labels = sorted({last for _, _, last in rows})
    if labels[0] > 1 or labels != list(range(labels[0], labels[-1] + 1)):
        return any(last < low < high for low, high, last in rows)
    if any(last < high for _, high, last in rows):
        return True
    rising = sum(low < high < last for low, high, last in rows)
    return rising == 0 or len(labels) > 1 and 2 * rising <= len(rows)
