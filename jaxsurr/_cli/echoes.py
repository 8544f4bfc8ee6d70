"""The columns of a results file that repeat the plan's points, and their check against it."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxsurr._cli import numbers
from jaxsurr._cli.decoding import clean
from jaxsurr._cli.headers import one_line
from jaxsurr._cli.levels import Levels, as_text
from jaxsurr._cli.sheet import Sheet, SheetRow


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


def unlabelled_points(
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


def shows(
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
