"""Which columns of a table of past runs are no inputs, although the user has not said so."""

import re
from typing import NamedTuple

import numpy as np

from jaxsurr._cli import numbers
from jaxsurr._cli.headers import is_index_heading, is_unit
from jaxsurr._cli.results import BAD_STATUS
from jaxsurr._plans import ID_HEADINGS, plain

# Headings that stand for ids if most rows differ. With few values, `case` may be a category.
_MAYBE_IDS = re.compile(
    r"(.*[\W_])?(id|no|nr|idx)\.?|index|case|sample|trial|row|job|(random.?)?seed", re.IGNORECASE
)
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_STATUS_HEADINGS = ("status", "runstatus", "exitstatus", "exitcode", "returncode")
_GOOD_STATUS = re.compile(r"ok(ay)?|succe\w+|done|converged|finished|complete\w*|pass\w*", re.I)
_WITH_UNIT = re.compile(r"([$€£]?) ?[-+]?[0-9][0-9.,]* ?(.*)")


class Omission(NamedTuple):
    """Why a column is left out, and whether it could well be an input all the same."""

    reason: str
    is_guess: bool = False


def holds_numbers(cells: list[str]) -> bool:
    """Whether most cells that say anything are numbers. Any others are then mistakes."""
    said = [cell for cell in cells if numbers.parse_failure(cell) is None]
    return 2 * sum(map(numbers.is_number, said)) > len(said)


def is_too_varied(cells: list[str]) -> bool:
    """Whether a column has so many values that most could be seen in one row only."""
    return 2 * len(set(cells)) > len(cells)


def holds_units(cells: list[str]) -> bool:
    """Whether most cells are like `12 kg`, `5%` or `$40`."""
    matches = [_WITH_UNIT.fullmatch(cell) for cell in cells]
    return 2 * sum(bool(m and (m[1] or m[2] and is_unit(m[2]))) for m in matches) > len(cells)


def by_text(heading: str, cells: list[str], failed: np.ndarray) -> Omission | None:
    """Why a column is left out, as far as shows before its numbers are read."""
    if not any(cells):
        return Omission("it is empty")
    is_numeric = holds_numbers(cells)
    has_fractions = is_numeric and any(re.search(r"[.,]\d*[1-9](?!\d*[eE]\+)", c) for c in cells)
    is_headed_id = plain(heading) in ID_HEADINGS or is_index_heading(heading)
    if not has_fractions and (
        is_headed_id or _MAYBE_IDS.fullmatch(heading) and is_too_varied(cells)
    ):
        return Omission("it labels the runs")
    if not heading:
        return Omission("it has no heading", is_guess=True)
    if plain(heading) in _REMARKS:
        return Omission("it holds remarks")
    if plain(heading) in _STATUS_HEADINGS or _is_status(cells, failed):
        return Omission("it tells how the runs ended")
    if len(set(cells)) == 1:
        return Omission("it is the same in every row")
    if 2 * cells.count("") > len(cells):
        return Omission("it is empty in most rows", is_guess=True)
    if not is_numeric and is_too_varied(cells) and not holds_units(cells):
        is_unique = len(set(cells)) == len(cells)
        return Omission("it is text that differs in most rows", is_guess=not is_unique)
    return None


def _is_status(cells: list[str], failed: np.ndarray) -> bool:
    """Whether a word such as `crashed` is a verdict on a run, and not a kind of something."""
    if not any(map(BAD_STATUS.search, set(cells))):
        return False
    of_finished = {cell for cell, has_failed in zip(cells, failed, strict=True) if not has_failed}
    return len(of_finished) == 1 or any(map(_GOOD_STATUS.fullmatch, of_finished))


def by_numbers(values: np.ndarray, failed: np.ndarray, follows_result: bool) -> Omission | None:
    """Why a column of numbers is left out."""
    known = np.isfinite(values)
    if follows_result and failed.any() and np.array_equal(~known, failed):
        return Omission("it is blank where the result is, so it is another result")
    values = values[known]
    if len(np.unique(values)) == 1:
        return Omission("it is the same in every row")
    if np.any(values % 1) or len(np.unique(values)) < len(values):
        return None
    steps = np.diff(values)
    if np.all(steps == 1) and values[0] in (0, 1):
        return Omission("it numbers the runs")
    # Ids with gaps rise, or fill half their range. Draws of an input so dense would repeat.
    if np.all(steps > 0) or np.all(steps < 0) or np.ptp(values) < 2 * len(values):
        return Omission("its whole numbers never repeat, like run ids", is_guess=True)
    return None
