"""Results files: one row a run, matched to a plan by run id, or else by order."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.decoding import clean
from jaxsurr._cli.tables.headers import find_header, one_line, usual_width
from jaxsurr._cli.tables.levels import Levels, as_text
from jaxsurr._cli.tables.run_ids import find_runs
from jaxsurr._cli.tables.sheet import Sheet, SheetRow
from jaxsurr._core.diagnostics import name_some
from jaxsurr._plans import ID_HEADINGS, plain

BAD_STATUS = re.compile(
    r"(?<!no )\b(fail\w*|crash\w*|error|abort\w*|killed|time[d _]*out|diverg\w+|cancel\w+|invalid"
    r"|(not|non|un)[ _-]?converg\w+)\b",
    re.IGNORECASE,
)
# So many numbers written alike show a fixed format, and not a coincidence.
_FEWEST_ALIKE = 8
# A number that keeps so many digits is as good as whole, unless it has lost an exponent.
_AMPLE_DIGITS = 12


class OutputColumns(NamedTuple):
    """What a results file says of a plan's runs.

    Attributes:
        names: The name of each output.
        values: In the plan's order; NaN for a run that is missing.
        rows: Where each run is in the file; `None` if it is missing.
        warnings: Reasons to distrust some of the values, as sentences.
    """

    names: list[str]
    values: Float[np.ndarray, "runs outputs"]
    rows: list[SheetRow | None]
    warnings: list[str]


def read_results(
    sheet: Sheet,
    names: Sequence[str],
    points: np.ndarray,
    wanted: Sequence[str] = (),
    levels: Mapping[int, Levels] | None = None,
) -> OutputColumns:
    """Match a file to the plan with these input names and points.

    `wanted` picks the outputs, and `levels` has the values of the discrete inputs.
    """
    levels = levels or {}
    header, rows = find_header(sheet, [*ID_HEADINGS, *names], len(points))
    if not rows:
        raise sheet.error(header, "there are no results below the header.")
    sheet.note_unused([*rows, *filter(None, [header])])
    columns = _columns(sheet, header, rows)
    echoes = labelled_points(columns, names)
    columns = {k: heading for k, heading in columns.items() if k not in echoes}
    # Ids are neither a column that the user calls an output, nor the only column.
    maybe_ids = {k: heading for k, heading in columns.items() if heading not in wanted}
    if len(columns) == 1 and plain(columns[min(columns)]) not in ID_HEADINGS:
        maybe_ids = {}
    positions, counters = find_runs(sheet, rows, maybe_ids, len(points), header is not None)
    columns = {k: heading for k, heading in columns.items() if k not in counters}
    words = [k for k in columns if not any(numbers.is_number(row.cell(k)) for row in rows)]
    if header is None:  # the points may come first, unlabelled
        numeric, planned = [k for k in columns if k not in words], points[positions]
        echoes = _unlabelled_points(sheet, rows, numeric, planned, levels)
        if levels and not echoes:
            echoes = _unlabelled_points(sheet, rows, list(columns), planned, levels)
        words = [k for k in words if k not in echoes]
    labels = {k: heading or f"column {k + 1}" for k, heading in columns.items() if k not in echoes}
    if wanted:
        outputs = _pick(sheet, header, labels, wanted)
    else:
        outputs = _pick(sheet, header, labels, _default_outputs(sheet, rows, labels, words))

    continuous = [k for k, j in echoes.items() if j not in levels]
    decimal = sheet.find_decimal((row, k) for row in rows for k in (*outputs, *continuous))
    hint = " (--column picks the outputs)" if len(outputs) > 1 and not wanted else ""
    values = np.full((len(points), len(outputs)), np.nan)
    found: list[SheetRow | None] = [None] * len(points)
    warnings = check_last_cell(sheet, rows, list(outputs))
    for position, row in zip(positions, rows, strict=True):
        values[position] = [sheet.number(row, k, decimal, hint) for k in outputs]
        found[position] = row
        for k, j in echoes.items():
            value = float(points[position, j])
            if not _shows(sheet, row, k, decimal, value, levels.get(j)):
                shown = levels[j].texts[value] if j in levels else repr(value)
                raise sheet.error(
                    row,
                    f"{names[j]!r} is {row.cell(k)}, but {shown} in run {position + 1} of the "
                    "plan: these results are of another plan, or out of order.",
                )
    used = [row for row, y in zip(found, values, strict=True) if row and np.isfinite(y).any()]
    warnings += check_statuses(used, words)
    return OutputColumns(list(outputs.values()), values, found, warnings)


def table_width(sheet: Sheet, header: SheetRow | None, rows: list[SheetRow]) -> int:
    """The number of columns, if every row fits them."""
    width = header.width if header else usual_width(rows)
    for row in rows:
        if row.width > width:
            raise sheet.error(row, f"there are {row.width} cells, where {width} are expected.")
        # Blanks cannot mark an empty cell, so a short row might be out of line.
        is_short = sheet.delimiter == " " and len(row.cells) < width
        if is_short and any(map(numbers.is_number, row.cells[1:])):
            raise sheet.error(row, f"there are {len(row.cells)} cells, where {width} are expected.")
    return width


def _columns(sheet: Sheet, header: SheetRow | None, rows: list[SheetRow]) -> dict[int, str]:
    """The heading of each column that holds anything; empty if it has none."""
    width = table_width(sheet, header, rows)
    filled = [k for k in range(width) if any(row.cell(k) for row in rows)]
    for k in range(width):
        if header and header.cell(k) and k not in filled:
            sheet.notes.append(f"{header.cell(k)!r} was left out: it is empty.")
    return {k: one_line(header.cell(k)) if header else "" for k in filled}


def _default_outputs(
    sheet: Sheet, rows: list[SheetRow], labels: dict[int, str], words: list[int]
) -> list[str]:
    """The names of the columns that hold numbers. The user is told of the others."""
    outputs = [label for k, label in labels.items() if k not in words]
    if not outputs:
        return list(labels.values())  # reading them will show what is wrong
    for k in words:
        cells = list(dict.fromkeys(row.cell(k)[:30] for row in rows if row.cell(k)))
        sheet.notes.append(
            f"{labels[k]!r} was left out: it has no number, only {name_some(cells, 3)}."
        )
    return outputs


def _pick(
    sheet: Sheet, header: SheetRow | None, labels: dict[int, str], wanted: Sequence[str]
) -> dict[int, str]:
    """The columns with these headings, or with these numbers from 1."""
    if not labels:
        raise sheet.error(header, "there is no column of results, only run ids and inputs.")
    chosen = {}
    for name in wanted:
        matches = [k for k in labels if labels[k] == one_line(clean(name))]
        matches = matches or [k for k in labels if str(k + 1) == name]
        if not matches:
            listed = name_some(list(labels.values()))
            raise sheet.error(header, f"there is no output column {name!r}, only {listed}.")
        if len(matches) > 1:
            raise sheet.error(header, f"{len(matches)} columns are named {name!r}.")
        chosen[matches[0]] = labels[matches[0]]
    return chosen


def check_statuses(rows: list[SheetRow], columns: list[int]) -> list[str]:
    """Warn of rows that have a result beside a word such as `crashed`."""
    warnings = []
    for k in columns:
        if bad := [row for row in rows if BAD_STATUS.search(row.cell(k))]:
            warnings.append(
                f"Row {bad[0].number} says {bad[0].cell(k)[:60]!r} in column {k + 1}, but has a "
                f"result, which was used (rows of this kind: {len(bad):,}). If such runs failed, "
                "empty their results."
            )
    return warnings


def check_last_cell(sheet: Sheet, rows: list[SheetRow], outputs: list[int]) -> list[str]:
    """Refuse a last number that was cut short, as when a program is killed; warn if it may be."""
    last, column = rows[-1], len(rows[-1].cells) - 1
    text = last.cell(column)
    if not sheet.ends_abruptly or column not in outputs or not numbers.is_number(text):
        return []
    others = [row.cell(column) for row in rows[:-1] if numbers.is_number(row.cell(column))]
    endings = set(map(_ending, others))
    if len(endings) == 1 and "" not in endings:
        (usual,) = endings
        if len(_ending(text)) >= len(usual):
            return []
        if len(others) >= _FEWEST_ALIKE:
            raise sheet.error(
                last,
                f"the file stops at {text!r} in column {column + 1}, which is shorter than the "
                "numbers above it: was the program cut off? Delete this row and make its run "
                "again; or, if the number is whole, end the line.",
            )
    has_exponent = re.search(r"[eEdD][+-]?\d\d", text)
    is_ample = len(re.sub(r"\D", "", text).lstrip("0")) >= _AMPLE_DIGITS
    if has_exponent or is_ample and not re.search("[eEdD]", "".join([text, *others])):
        return []
    return [
        f"The file stops at {text!r} in row {last.number}, with no line ending, so that number "
        "may be cut short. If it is whole, end the line."
    ]


def _ending(number: str) -> str:
    """The form of a number from its decimal mark on: `.000e+00` for `-1.250e-03`."""
    return re.sub(r"\d", "0", re.sub(r"^[+-]?\d*", "", number)).replace("-", "+")


def labelled_points(columns: dict[int, str], names: Sequence[str]) -> dict[int, int]:
    """The input that each column repeats. Spelling may differ if all the inputs are there."""

    def match(fold: Callable[[str], str]) -> dict[int, int]:
        spellings = ((one_line(clean(name)), j) for j, name in enumerate(names))
        inputs = {fold(text): j for name, j in spellings for text in (name, as_text(name))}
        return {k: inputs[fold(text)] for k, text in columns.items() if fold(text) in inputs}

    def as_r_does(name: str) -> str:
        return re.sub(r"\W", ".", name)

    for fold in (str, str.casefold, as_r_does):
        if sorted((found := match(fold)).values()) == list(range(len(names))):
            return found
    return match(str)


def _unlabelled_points(
    sheet: Sheet,
    rows: list[SheetRow],
    columns: list[int],
    points: np.ndarray,
    levels: Mapping[int, Levels],
) -> dict[int, int]:
    """The first of `columns` as inputs, if they hold the plan's points in any order."""
    if len(columns) <= points.shape[1]:
        return {}
    inputs = dict(zip(columns, range(points.shape[1]), strict=False))
    readers = {k: levels[j].code if j in levels else numbers.parse for k, j in inputs.items()}
    for decimal in sheet.decimal or ".,":
        cells = [[read(row.cell(k), decimal) for k, read in readers.items()] for row in rows]
        table, planned = np.sort(np.array(cells, float), axis=0), np.sort(points, axis=0)
        if np.all(np.abs(table - planned) <= 1e-2 * np.ptp(planned, axis=0) + 1e-5 * abs(planned)):
            return inputs
    return {}


def _shows(
    sheet: Sheet, row: SheetRow, column: int, decimal: str, planned: float, levels: Levels | None
) -> bool:
    """Whether a cell shows the planned value, or none. A continuous one may be rounded."""
    text = row.cell(column)
    if levels is not None:
        code = levels.code(text, decimal)
        if code is None:
            return numbers.parse_failure(text) is not None  # pandas blanks a category `None`
        return code == planned
    gap = abs(sheet.number(row, column, decimal) - planned)
    return not gap > 2e-7 * abs(planned) or gap <= _last_place(text, decimal)


def _last_place(text: str, decimal: str) -> float:
    """The size of a unit in the last digit of a number."""
    power = 0
    if exponent := re.search(r"[0-9.](?:[eEdDqQ]|(?=[+-]))([+-]?[0-9]+)$", text):
        power += int(exponent[1])
    if fraction := re.search(rf"[{decimal}]([0-9]*)", text):
        power -= len(fraction[1])
    return 10.0 ** min(300, power)
