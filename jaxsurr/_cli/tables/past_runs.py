"""From a table of past runs to inputs, points and results, for `jaxsurr fit`."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsurr._cli.tables import numbers, run_tables
from jaxsurr._cli.tables.levels import FLAGS, Levels, describe_law, levels_of
from jaxsurr._cli.tables.sheet import Sheet
from jaxsurr._cli.tables.table import OutputColumns, Table
from jaxsurr._core.diagnostics import ResultWarning, name_some
from jaxsurr._emulators.runs import MIN_RUNS
from jaxsurr._inputs.data import as_points
from jaxsurr._inputs.discrete import Categorical
from jaxsurr._inputs.inputs import Inputs, joint_law
from jaxsurr._inputs.joint import JointLaw

# Blanks and punctuation that seldom tell two categories apart, as they do in `1.5` and `A-`.
_SLIPS = re.compile(r"[.,;:!?'\"_\s](?!\d)|(?<!\d)[.,_\s]|(?<=[^\W\d])-(?=\w)")

Columns = dict[int, np.ndarray]  # of the inputs, with NaN or `None` for a gap


class Choices(NamedTuple):
    """The options of `fit`. Each column is named by its heading or its number."""

    outputs: Sequence[str]
    inputs: Sequence[str] = ()  # if there are none, they are found
    ignored: Sequence[str] = ()
    categories: Sequence[str] = ()
    independent: bool = False
    drop: bool = False  # leave out rows that lack an input


class PastRuns(NamedTuple):
    """What a table says. `roles` has each column's name, and what it was taken for."""

    inputs: JointLaw
    points: Float[np.ndarray, "runs d"]
    results: OutputColumns
    roles: list[tuple[str, str]]


def read_past_runs(sheet: Sheet, choices: Choices, stated: JointLaw | None = None) -> PastRuns:
    """Read a table. Unless the inputs are `stated`, their laws are estimated from it."""
    known = [*choices.outputs, *(stated.names if stated else choices.inputs)]
    table, doubts = run_tables.find_run_table(sheet, known), []
    outputs = table.pick("--column", choices.outputs)
    if not outputs:
        raise table.error(f"name the result with --column: one of {table.listed()}.")
    if stated is None:
        columns, omitted = _find_inputs(table, outputs, choices, doubts)
        positions = {k: j for j, k in enumerate(columns)}
    else:
        positions = table.input_columns(stated.names)
        columns = _read_stated(table, outputs, positions, stated)
        omitted = dict.fromkeys(table.headings, "it is not in the parameter file")
    names, values, rows, others = table.results(outputs, columns)
    last, above = values[-1, 0], np.nansum(values[:-1, 0])
    if np.count_nonzero(values[:-1, 0]) > 1 and above and np.isclose(last, above, 1e-4, 0):
        others.append(
            f"The result in row {table.rows[-1].number} is the sum of those above it. If that "
            "row is no run, remove it."
        )
    whole = _whole_rows(table, columns, choices.drop, doubts)
    results = OutputColumns(names, values[whole], [rows[k] for k in whole], doubts + others)
    columns = {k: column[whole] for k, column in columns.items()}

    if stated is None:
        inputs, points = _estimate(table, columns, choices)
    else:
        # An input with no column is fixed, so the low end of its support is its value.
        inputs, lows = stated, [float(law.support()[0]) for law in stated.marginals]
        points = np.tile(lows, (len(whole), 1))
        for k, j in positions.items():
            points[:, j] = columns[k]
    roles = {k: f"left out: {reason}" for k, reason in omitted.items()}
    roles |= {k: f"input: {describe_law(inputs.marginals[j])}" for k, j in positions.items()}
    roles |= dict.fromkeys(outputs, "result")
    return PastRuns(inputs, points, results, [(table.name(k), roles[k]) for k in table.headings])


def _read_stated(
    table: Table, outputs: list[int], positions: dict[int, int], stated: JointLaw
) -> Columns:
    """The columns that hold the stated inputs, which have these `positions` among them."""
    for j, name in enumerate(stated.names):
        columns = [k for k in positions if positions[k] == j]
        if len(columns) > 1:
            raise table.error(f"{len(columns)} columns are named {name!r}.")
        if not columns and j in stated.free:
            raise table.error(f"there is no column for input {name!r}, only {table.listed()}.")
        if columns and columns[0] in outputs:
            raise table.error(f"--column names {name!r}, which is an input.")
    levels = levels_of(stated)
    table.settle_decimal([*outputs, *(k for k, j in positions.items() if j not in levels)])
    pairs = positions.items()
    return {k: _codes(table, k, levels[j]) if j in levels else table.values(k) for k, j in pairs}


def _codes(table: Table, column: int, levels: Levels) -> np.ndarray:
    codes = [levels.code(cell, table.sheet.mark) for cell in table.cells(column)]
    for row, code in zip(table.rows, codes, strict=True):
        if code is None and numbers.parse_failure(row.cell(column)) is None:
            raise table.sheet.error(
                row,
                f"input {table.name(column)!r} has no value {row.cell(column)[:60]!r}, only "
                f"{name_some(list(levels.texts.values()), 10)}.",
            )
    return np.array(codes, float)


def _find_inputs(
    table: Table, outputs: list[int], choices: Choices, doubts: list[str]
) -> tuple[Columns, dict[int, str]]:
    """The columns that look like inputs, and why each other is left out. Adds to `doubts`."""
    categories = table.pick("--category", choices.categories)
    named = table.pick("--input", choices.inputs) + categories
    omitted = dict.fromkeys(table.pick("--ignore", choices.ignored), "--ignore names it")
    for k in (*named, *omitted):
        if k in outputs or k in omitted and k in named:
            raise table.error(f"the options give {table.name(k)!r} two roles.")
    if choices.inputs:
        omitted = dict.fromkeys(table.headings.keys() - named, "--input does not name it") | omitted

    def is_left_out(k: int, omission: run_tables.Omission | None) -> bool:
        if omission is None or k in named:
            return False
        omitted[k], is_guess = omission
        if is_guess:
            doubts.append(
                f"{table.name(k)!r} was left out, as {omitted[k]}. If it is an input, name "
                "the inputs with --input; if not, pass --ignore for it."
            )
        return True

    failed = np.array([not all(numbers.is_number(r.cell(k)) for k in outputs) for r in table.rows])
    cells = {k: table.cells(k) for k in table.headings if k not in (*outputs, *omitted)}
    kept = [
        k
        for k in cells
        if not is_left_out(k, run_tables.by_text(table.headings[k], cells[k], failed))
    ]
    labels = [k for k in categories if not all(map(numbers.is_number, filter(None, cells[k])))]
    numeric = [k for k in kept if run_tables.holds_numbers(cells[k]) and k not in labels]
    table.settle_decimal([*outputs, *numeric])
    columns = {}
    for k in kept:
        if k not in numeric:
            columns[k] = _read_words(table, k, doubts)
            continue
        values = table.values(k, ": mend it, or name the column with --category or --ignore")
        if not is_left_out(k, run_tables.by_numbers(values, failed, k > min(outputs))):
            columns[k] = values
    if not columns:
        raise table.error("no column looks like an input: name them with --input.")
    after = [table.name(k) for k in columns if k > min(outputs) > min(columns) and k not in named]
    if after:
        doubts.append(
            f"Columns after the result were taken for inputs: {name_some(after)}. Another result "
            "among the inputs makes the indices wrong: pass --ignore for it, or name the inputs "
            "with --input."
        )
    return columns, omitted


def _read_words(table: Table, column: int, doubts: list[str]) -> np.ndarray:
    """A column of text or of flags, as objects. Spellings that may be slips add to `doubts`."""
    cells, name = table.cells(column), table.name(column)
    if run_tables.is_too_varied(cells):
        problem = "is text that differs in most rows: make it numbers or a few categories"
        if run_tables.holds_units(cells):
            problem = f"has units in its cells, as in {max(cells)!r}: leave only the numbers"
        raise table.error(f"{name!r} {problem}, or leave the column out.")
    words = sorted(set(cells) - {""})
    if all(word.lower() in ("true", "false") for word in words):
        return np.array([FLAGS.get(cell.lower()) for cell in cells], object)
    spellings: dict[str, str] = {}
    for word in words:
        folded = _SLIPS.sub("", unicodedata.normalize("NFKC", word).casefold())
        if (first := spellings.setdefault(folded, word)) != word:
            doubts.append(f"{first!r} and {word!r} were taken for two categories of {name!r}.")
    return np.array([str(cell) or None for cell in cells], object)


def _whole_rows(table: Table, columns: Columns, drop: bool, doubts: list[str]) -> np.ndarray:
    """The places of the rows that have a value for every input. Any others add to `doubts`."""
    gaps = np.zeros((len(table.rows), len(columns)), bool)
    for j, column in enumerate(columns.values()):
        gaps[:, j] = [c is None for c in column] if column.dtype == object else ~np.isfinite(column)
    whole = np.flatnonzero(~gaps.any(axis=1))
    if gaps.any():
        first, j = np.argwhere(gaps)[0]
        row, name = table.rows[first], table.name(list(columns)[j])
        count = f"{len(gaps) - len(whole):,} of {len(gaps):,} rows lack an input"
        if not drop or len(whole) < MIN_RUNS:
            remedy = "Fill those cells" if drop else "Fill those cells, or pass --on-failure drop"
            raise table.sheet.error(row, f"input {name!r} has no value; {count}. {remedy}.")
        doubts.append(
            f"{count}, as row {row.number} lacks {name!r}. They were left out, which may bias "
            "the result."
        )
    return whole


def _estimate(table: Table, columns: Columns, choices: Choices) -> tuple[JointLaw, np.ndarray]:
    """The inputs that the columns show, and the points in their coding."""
    names = [table.name(k) for k in columns]
    if (count := max(map(names.count, names))) > 1:
        raise table.error(f"{count} columns are named {max(names, key=names.count)!r}: rename one.")
    data, marginals = dict(zip(names, columns.values(), strict=True)), {}
    for k in table.pick("--category", choices.categories):
        if columns[k].dtype != object:
            values, counts = np.unique(columns[k], return_counts=True)
            if run_tables.is_too_varied(table.cells(k)):
                problem = f"{table.name(k)!r} has {len(values):,} values, too many for a category."
                raise table.error(problem)
            labels = [int(value) if value.is_integer() else value for value in values.tolist()]
            marginals[table.name(k)] = Categorical(labels, counts / counts.sum())
    try:
        with warnings.catch_warnings(
            action="ignore", category=ResultWarning
        ):  # results repeat them
            found = Inputs.from_data(data, marginals=marginals, independent=choices.independent)
    except ValueError as error:
        raise table.sheet.error(None, str(error)) from None
    return joint_law(found), np.asarray(as_points(joint_law(found), data))
