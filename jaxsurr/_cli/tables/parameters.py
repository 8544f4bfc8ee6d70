"""Parameter files: SALib's rows of `name low high [group [dist]]`, and rows with a keyword."""

import math
import re
import sys

import numpy as np

from jaxsurr._cli.tables import keyword_rows, numbers
from jaxsurr._cli.tables.keyword_rows import Entry
from jaxsurr._cli.tables.parameter_columns import EXPECTED, LAYOUT, find_entries, is_law, may_be_law
from jaxsurr._cli.tables.sheet import Sheet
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
    found = find_entries(sheet)
    entries = [entry for entry in found if entry.kind != "correlation"]
    if not entries:
        raise sheet.error(None, f"there are no inputs: each needs a row {LAYOUT}.")
    sheet.settle_decimal(cell for entry in found for cell in entry.number_cells())
    _check_groups([entry for entry in entries if not entry.kind])

    laws, first_rows, sums = {}, {}, np.zeros(2)
    for entry in entries:
        name, row, bounds = entry.name, entry.row, _bounds(entry)
        if not name:
            raise entry.error("the input has no name.")
        if first_rows.setdefault(name, row.number) != row.number:
            raise sheet.error(row, f"input {name!r} is on row {first_rows[name]} already.")
        if bounds and plain(name) in ("total", "sum") and np.allclose(sums, bounds[:2], 1e-3, 0):
            raise sheet.error(row, "this row adds up the others, and is no input: remove it.")
        sums += bounds[:2] or 0
        laws[name] = _read_law(entry, bounds)
    groups = list(map(_read_group, entries))
    _note_groups(sheet, entries, groups)
    pairs = keyword_rows.read_correlations([e for e in found if e.kind == "correlation"], laws)
    return JointLaw(laws, groups=groups, correlation=pairs or None)


def _note_groups(sheet: Sheet, entries: list[Entry], groups: list[str | None]) -> None:
    """Tell of groups that are spelled nearly alike, and of one that ends a list of categories."""
    spellings: dict[str, str] = {}
    for group in dict.fromkeys(filter(None, groups)):
        if spellings.setdefault(plain(group), group) != group:
            sheet.notes.append(f"{spellings[plain(group)]!r} and {group!r} are two groups.")
    for entry, group in zip(entries, groups, strict=True):
        if entry.kind == "category" and not group and (last := entry.values[-1][1]) in groups:
            sheet.notes.append(
                f"{last!r} was taken for a category of {entry.name!r}: a group is group={last}."
            )


def _bounds(entry: Entry) -> list[float]:
    """The numbers in a row of SALib's; none for a row with a keyword."""
    values = [] if entry.kind else entry.values
    if empty := [k for k, text in values if not text]:
        problem = f"a bound is missing in column {empty[0] + 1}: expected {LAYOUT}."
        raise entry.sheet.error(entry.row, problem)
    return [entry.number(place, EXPECTED) for place in range(len(values))]


def _read_law(entry: Entry, values: list[float]) -> Law:
    name, sheet, dist = entry.name, entry.sheet, entry.dist.split(" #")[0].strip().lower()
    if dist == "lognorm" and len(values) == 2:
        mean, sd = values
        meaning = "the numbers of lognorm are the mean and standard deviation of the logarithm"
        if _LARGEST_LOG < abs(mean) + _FARTHEST_DRAW * sd < math.inf:
            problem = f"input {name!r} would go beyond the range of floating point: {meaning}."
            raise sheet.error(entry.row, problem)
        if abs(mean) + 2 * sd > _LARGEST_LIKELY_LOG:
            sheet.notes.append(f"Input {name!r} reaches beyond 1e30 or 1e-30: {meaning}.")
    law = keyword_rows.read_discrete(entry) if entry.kind else None
    try:
        if law is None and keyword_rows.kind_of(dist):
            law = keyword_rows.whole_range(values)
        elif law is None:
            dists = ["unif" if dist in ("", "na") else dist]
            law = Inputs.from_salib(
                {"names": [name], "bounds": [values], "dists": dists}
            ).marginals[0]
        return parse_marginal(name, law)
    except ValueError as error:
        raise sheet.error(entry.row, str(error)) from None


def _read_group(entry: Entry) -> str | None:
    """The group as it is typed, unless a `#` leaves in doubt where the row ends."""
    group, row, delimiter = entry.group, entry.row, entry.sheet.delimiter
    if entry.guessed_group and not (entry.dist or row.ends_in_quote):
        has_hash = re.search(r"(^|\s)#(?! ?\d+$)", group) and group not in _NO_GROUP
        # After a delimiter, the last word of a comment would be the row's law if it were none.
        last = row.remark.split(delimiter)[1:][-1:] if delimiter else []
        if has_hash or last and is_law(last[0]) and (group or delimiter != " "):
            raise entry.sheet.error(
                row,
                f"the # in column {entry.guessed_group + bool(group)} or after it could start a "
                "comment, or be part of the group: move a comment to a line of its own, or put "
                "the group in quotes.",
            )
    return None if group in _NO_GROUP else group


def _check_groups(entries: list[Entry]) -> None:
    """Refuse rows like `a 1 5 10` and `b 5 10 normal`, whose group may be something else."""

    def misplaced(entry: Entry, advice: str) -> ValueError:
        place = f"stands where the group goes, in column {(entry.guessed_group or 0) + 1}"
        return entry.sheet.error(entry.row, f"{entry.group!r} {place}: {advice}.")

    unsure = [e for e in entries if e.guessed_group and e.group not in _NO_GROUP]
    numbered = [e for e in unsure if len(e.values) == 2 and numbers.is_number(e.group)]
    triples = [(low, high, e.group) for e in numbered for low, high in [_bounds(e)]]
    if numbered and numbered[0].sheet.delimiter == "," and not all(e.group for e in entries):
        raise misplaced(numbered[0], "is a number split at its comma? If not, add a header")
    if numbered and not _are_labels(triples):
        raise misplaced(
            numbered[0],
            "is it a third number? Add a header such as name, min, default, max or name, low, "
            "high, group; a law of three numbers needs NA before its name",
        )
    unsure = [entry for entry in unsure if not entry.dist]
    for entry in unsure:
        if is_law(entry.group) or all(may_be_law(other.group) for other in unsure):
            advice = "put NA before it if it is the law, or unif after it if it is a group"
            raise misplaced(entry, advice)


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
