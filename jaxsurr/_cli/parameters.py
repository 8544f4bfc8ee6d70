"""SALib's parameter files: rows of `name low high [group [dist]]`."""

import re
from typing import NamedTuple

import numpy as np

from jaxsurr._cli import numbers
from jaxsurr._cli.tables import Row, Sheet
from jaxsurr._inputs.inputs import Inputs
from jaxsurr._inputs.parse import SALIB_LAWS
from jaxsurr._plans import plain

_LAYOUT = "name low high [group [dist]]"
_HEADINGS = {
    "name": "name names parameter parameters param input inputs variable var factor",
    "low": "low lower lowerbound min minimum lb lo from",
    "high": "high upper upperbound max maximum ub hi to",
    "group": "group groups",
    "dist": "dist dists distribution law",
    "ignored": "unit units description note notes comment comments remark remarks",
}
_FIELDS = {word: field for field, words in _HEADINGS.items() for word in words.split()}


class _Entry(NamedTuple):
    row: Row
    name: str
    bounds: list[str]
    group: str
    dist: str


def _trim(cells: list[str]) -> list[str]:
    filled = [k for k, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1]


def _find_header(sheet: Sheet) -> tuple[list[str] | None, list[Row]]:
    """The meaning of each column if a header gives it, and the rows of inputs."""
    for k, row in enumerate(sheet.rows):
        fields = [_FIELDS.get(plain(cell), "?") if cell else "ignored" for cell in row.cells]
        if "low" in fields and "high" in fields:
            if "name" not in fields and "?" in fields:
                fields[fields.index("?")] = "name"
            for cell, field in zip(row.cells, fields, strict=True):
                if field == "?" or field != "ignored" and fields.count(field) > 1:
                    raise sheet.error(row, f"cannot place column {cell!r} among {_LAYOUT}.")
            if "name" not in fields:
                fields[0] = "name" if fields[0] == "ignored" else fields[0]
            if "name" not in fields:
                raise sheet.error(row, "there is no column of names.")
            return fields, [r for r in sheet.rows[k + 1 :] if r.cells != row.cells]
        if sum(map(numbers.is_number, row.cells)) >= 2 and sheet.delimiter != " ":
            break
    # With no header, only a lone cell is a title: anything more may be a mistyped input.
    start = 0
    while start < len(sheet.rows) - 1 and _is_title(sheet.rows[start]):
        start += 1
    return None, sheet.rows[start:]


def _is_title(row: Row) -> bool:
    cells = _trim(row.cells)
    return len(cells) == 1 and not re.search(r"[\s,;|][-+]?[\d.]+[\s,;|]+[-+]?[\d.]+", cells[0])


def _by_header(sheet: Sheet, row: Row, fields: list[str]) -> _Entry:
    if any(row.cells[len(fields) :]):
        raise sheet.error(row, f"there are more cells than the {len(fields)} of the header.")
    cells = dict.fromkeys(_HEADINGS, "") | dict(zip(fields, row.cells, strict=False))
    return _Entry(row, cells["name"], [cells["low"], cells["high"]], cells["group"], cells["dist"])


def _by_position(sheet: Sheet, row: Row) -> _Entry:
    cells = list(filter(None, row.cells)) if sheet.delimiter == "\t" else _trim(row.cells)
    if sheet.delimiter == "\t" and len(_trim(row.cells)) == 5 and all(row.cells[:3]):
        cells = _trim(row.cells)  # an empty group, and not tabs that align the columns
    if len(cells) < 3:
        raise sheet.error(row, f"expected {_LAYOUT}, or a comment that starts with #.")
    if len(cells) > 5 and cells[-1].lower() in SALIB_LAWS:  # a law of three or four numbers
        return _Entry(row, cells[0], cells[1:-2], cells[-2], cells[-1])
    if len(cells) > 5:
        raise sheet.error(row, f"expected {_LAYOUT}, but there are {len(cells)} cells.")
    if len(cells) == 4 and cells[3].lower() in SALIB_LAWS:
        raise sheet.error(row, f"{cells[3]!r} stands where the group goes: put NA before it.")
    name, low, high, group, dist = (*cells, "", "")[:5]
    return _Entry(row, name, [low, high], group, dist)


def read_parameters(sheet: Sheet) -> Inputs:
    """The inputs that a parameter file describes."""
    fields, rows = _find_header(sheet)
    if not rows:
        raise sheet.error(None, f"there are no inputs: each needs a row {_LAYOUT}.")
    entries = [_by_header(sheet, r, fields) if fields else _by_position(sheet, r) for r in rows]
    decimal = sheet.settle_decimal((e.row, text) for e in entries for text in e.bounds)
    marginals, groups, first_rows = {}, [], {}
    sums = np.zeros(2)
    for row, name, bounds, group, dist in entries:
        if not name:
            raise sheet.error(row, "the input has no name.")
        if first_rows.setdefault(name, row.number) != row.number:
            raise sheet.error(row, f"input {name!r} is on row {first_rows[name]} already.")
        if group.isdigit() and sheet.delimiter == "," and not all(e.group for e in entries):
            raise sheet.error(row, f"{group!r} stands where the group goes: is a number split?")
        if not all(bounds):
            raise sheet.error(row, f"a bound is missing: expected {_LAYOUT}.")
        hint = f": expected {_LAYOUT}, or a comment that starts with #"
        values = [sheet.number(row, text, decimal, hint) for text in bounds]
        if plain(name) in ("total", "sum") and np.allclose(sums, values[:2], 1e-3, 0):
            raise sheet.error(row, "this row adds up the others, and is no input: remove it.")
        sums += values[:2]
        dist = "unif" if dist.upper() in ("", "NA") else dist.lower()
        try:
            problem = {"names": [name], "bounds": [values], "dists": [dist]}
            (marginals[name],) = Inputs.from_salib(problem).marginals
        except ValueError as error:
            raise sheet.error(row, str(error)) from None
        groups.append(None if group.upper() in ("", "NA", "N/A") else group)
    return Inputs(marginals, groups=groups)
