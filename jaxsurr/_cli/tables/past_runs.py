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
from jaxsurr._cli.tables.results import OutputColumns, labelled_points
from jaxsurr._cli.tables.run_tables import RunTable, find_run_table
from jaxsurr._cli.tables.sheet import Sheet
from jaxsurr._core.diagnostics import ResultWarning, name_some
from jaxsurr._emulators.runs import MIN_RUNS
from jaxsurr._inputs.data import as_points
from jaxsurr._inputs.discrete import Categorical
from jaxsurr._inputs.inputs import Inputs, joint_law
from jaxsurr._inputs.joint import JointLaw

# Blanks and punctuation that seldom tell two categories apart, as they do in `1.5` and `A-`.
_SLIPS = re.compile(r"[.,;:!?'\"_\s](?!\d)|(?<!\d)[.,_\s]|(?<=[^\W\d])-(?=\w)")


class Choices(NamedTuple):
    """What the user says of a table's columns, each by heading or number.

    Attributes:
        outputs: The results.
        inputs: The inputs; if there are none, they are found.
        ignored: Columns that are neither.
        categories: Inputs whose numbers are labels, and have no order.
        independent: Whether to estimate no correlations.
        drop: Whether to leave out rows that lack an input.
    """

    outputs: Sequence[str]
    inputs: Sequence[str] = ()
    ignored: Sequence[str] = ()
    categories: Sequence[str] = ()
    independent: bool = False
    drop: bool = False


class PastRuns(NamedTuple):
    """What a table says. `roles` has each column's name, and what it was taken for."""

    inputs: JointLaw
    points: Float[np.ndarray, "runs d"]
    results: OutputColumns
    roles: list[tuple[str, str]]


class _InputColumns(NamedTuple):
    """The inputs' columns, with NaN or `None` for a gap; and why each other column is left out."""

    columns: dict[int, np.ndarray]
    omitted: dict[int, str]
    decimal: str
    warnings: list[str]


def read_past_runs(sheet: Sheet, choices: Choices, stated: JointLaw | None = None) -> PastRuns:
    """Read a table. Unless the inputs are `stated`, their laws are estimated from it."""
    table = find_run_table(sheet, [*choices.outputs, *(stated.names if stated else choices.inputs)])
    outputs = table.pick("--column", choices.outputs)
    if not outputs:
        raise sheet.error(table.header, f"name the result with --column: one of {table.listed()}.")
    positions = {}
    if stated is None:
        reading = _find_inputs(table, outputs, choices)
    else:
        positions = _match_inputs(table, outputs, stated)
        reading = _read_stated(table, outputs, positions, levels_of(stated))
    results = table.results(outputs, list(reading.columns), reading.decimal)
    whole, doubts = _whole_rows(table, reading.columns, choices.drop)
    results = results._replace(
        values=results.values[whole],
        rows=[row for row, kept in zip(results.rows, whole, strict=True) if kept],
        warnings=[*reading.warnings, *doubts, *results.warnings],
    )
    columns = {k: column[whole] for k, column in reading.columns.items()}

    if stated is None:
        inputs, points = _estimate(table, columns, choices)
        positions = {k: j for j, k in enumerate(columns)}
    else:
        # An input with no column is fixed, so the low end of its support is its value.
        inputs, lows = stated, [float(law.support()[0]) for law in stated.marginals]
        points = np.tile(lows, (whole.sum(), 1))
        for k, j in positions.items():
            points[:, j] = columns[k]
    laws = inputs.marginals
    roles = {k: f"left out: {reason}" for k, reason in reading.omitted.items()}
    roles |= {k: f"input: {describe_law(laws[j])}" for k, j in positions.items()}
    roles |= dict.fromkeys(outputs, "result")
    return PastRuns(inputs, points, results, [(table.name(k), roles[k]) for k in table.headings])


def _match_inputs(table: RunTable, outputs: list[int], stated: JointLaw) -> dict[int, int]:
    """The position among the stated inputs of each column that holds one."""
    found = labelled_points(table.headings, stated.names)
    for j, name in enumerate(stated.names):
        columns = [k for k in found if found[k] == j]
        if len(columns) > 1:
            raise table.sheet.error(table.header, f"{len(columns)} columns are named {name!r}.")
        if not columns and j in stated.free:
            problem = f"there is no column for input {name!r}, only {table.listed()}."
            raise table.sheet.error(table.header, problem)
        if columns and columns[0] in outputs:
            raise table.sheet.error(table.header, f"--column names {name!r}, which is an input.")
    return found


def _read_stated(
    table: RunTable, outputs: list[int], positions: dict[int, int], levels: dict[int, Levels]
) -> _InputColumns:
    numeric = [*outputs, *(k for k, j in positions.items() if j not in levels)]
    decimal = table.sheet.find_decimal((row, k) for row in table.rows for k in numeric)
    columns = {}
    for k, j in positions.items():
        if j in levels:
            columns[k] = _read_codes(table, k, levels[j], decimal)
        else:
            columns[k] = table.values(k, decimal)
    omitted = dict.fromkeys(table.headings, "it is not in the parameter file")
    return _InputColumns(columns, omitted, decimal, [])


def _read_codes(table: RunTable, column: int, levels: Levels, decimal: str) -> np.ndarray:
    codes = [levels.code(cell, decimal) for cell in table.cells(column)]
    for row, code in zip(table.rows, codes, strict=True):
        if code is None and numbers.parse_failure(row.cell(column)) is None:
            raise table.sheet.error(
                row,
                f"input {table.name(column)!r} has no value {row.cell(column)[:60]!r}, only "
                f"{name_some(list(levels.texts.values()), 10)}.",
            )
    return np.array(codes, float)


def _candidates(
    table: RunTable, outputs: list[int], choices: Choices
) -> tuple[list[int], list[int], dict[int, str]]:
    """The columns that the user calls inputs, those called categories, and those ruled out."""
    chosen = table.pick("--input", choices.inputs)
    categories = table.pick("--category", choices.categories)
    omitted = dict.fromkeys(table.pick("--ignore", choices.ignored), "--ignore names it")
    for k in (*chosen, *categories, *omitted):
        if k in outputs or k in omitted and k in (*chosen, *categories):
            raise table.sheet.error(table.header, f"the options give {table.name(k)!r} two roles.")
    if chosen:
        others = [k for k in table.headings if k not in (*chosen, *categories)]
        omitted = dict.fromkeys(others, "--input does not name it") | omitted
    return [*chosen, *categories], categories, omitted


def _find_inputs(table: RunTable, outputs: list[int], choices: Choices) -> _InputColumns:
    named, categories, omitted = _candidates(table, outputs, choices)
    cells = {k: table.cells(k) for k in table.headings if k not in (*outputs, *omitted)}
    failed = np.array([not all(numbers.is_number(r.cell(k)) for k in outputs) for r in table.rows])
    omissions = {k: run_tables.by_text(table.headings[k], cells[k], failed) for k in cells}
    omissions = {k: found for k, found in omissions.items() if found and k not in named}
    cells = {k: texts for k, texts in cells.items() if k not in omissions}
    numeric = [k for k in cells if run_tables.holds_numbers(cells[k])]
    are_numbers = {k: all(map(numbers.is_number, filter(None, cells[k]))) for k in numeric}
    numeric = [k for k in numeric if k not in categories or are_numbers[k]]
    decimal = table.sheet.find_decimal((r, k) for r in table.rows for k in (*outputs, *numeric))

    columns, doubts = {}, []
    for k in cells:
        if k not in numeric:
            columns[k] = _read_words(table, k, doubts)
            continue
        values = table.values(
            k, decimal, ": mend it, or name the column with --category or --ignore"
        )
        found = run_tables.by_numbers(values, failed, follows_result=k > min(outputs))
        if found and k not in named:
            omissions[k] = found
        else:
            columns[k] = values
    if not columns:
        raise table.sheet.error(
            table.header, "no column looks like an input: name them with --input."
        )
    for k, found in omissions.items():
        omitted[k] = found.reason
        if found.is_guess:
            doubts.append(
                f"{table.name(k)!r} was left out, as {found.reason}. If it is an input, name "
                "the inputs with --input; if not, pass --ignore for it."
            )
    after = [table.name(k) for k in columns if k > min(outputs) > min(columns) and k not in named]
    if after:
        doubts.append(
            f"Columns after the result were taken for inputs: {name_some(after)}. Another result "
            "among the inputs makes the indices wrong: pass --ignore for it, or name the inputs "
            "with --input."
        )
    return _InputColumns(columns, omitted, decimal, doubts)


def _read_words(table: RunTable, column: int, doubts: list[str]) -> np.ndarray:
    """A column of text or of flags, as objects. Spellings that may be slips add to `doubts`."""
    cells, name = table.cells(column), table.name(column)
    if run_tables.is_too_varied(cells):
        problem = "is text that differs in most rows: make it numbers or a few categories"
        if run_tables.holds_units(cells):
            problem = f"has units in its cells, as in {max(cells)!r}: leave only the numbers"
        raise table.sheet.error(table.header, f"{name!r} {problem}, or leave the column out.")
    words = sorted(set(cells) - {""})
    if all(word.lower() in ("true", "false") for word in words):
        return np.array([FLAGS.get(cell.lower()) for cell in cells], object)
    spellings: dict[str, str] = {}
    for word in words:
        folded = _SLIPS.sub("", unicodedata.normalize("NFKC", word).casefold())
        if (first := spellings.setdefault(folded, word)) != word:
            doubts.append(f"{first!r} and {word!r} were taken for two categories of {name!r}.")
    return np.array([str(cell) or None for cell in cells], object)


def _whole_rows(
    table: RunTable, columns: dict[int, np.ndarray], drop: bool
) -> tuple[np.ndarray, list[str]]:
    """Which rows have a value for every input, and a warning about the others."""
    gaps = np.zeros((len(table.rows), len(columns)), bool)
    for j, column in enumerate(columns.values()):
        if column.dtype == object:
            gaps[:, j] = [cell is None for cell in column]
        else:
            gaps[:, j] = ~np.isfinite(column)
    whole = gaps.sum(axis=1) == 0
    if whole.all():
        return whole, []
    first, j = np.argwhere(gaps)[0]
    row, name = table.rows[first], table.name(list(columns)[j])
    count = f"{(~whole).sum():,} of {len(whole):,} rows lack an input"
    if not drop or whole.sum() < MIN_RUNS:
        remedy = "Fill those cells" if drop else "Fill those cells, or pass --on-failure drop"
        raise table.sheet.error(row, f"input {name!r} has no value; {count}. {remedy}.")
    return whole, [
        f"{count}, as row {row.number} lacks {name!r}. They were left out, which may bias "
        "the result."
    ]


def _estimate(
    table: RunTable, columns: dict[int, np.ndarray], choices: Choices
) -> tuple[JointLaw, np.ndarray]:
    """The inputs that the columns show, and the points in their coding."""
    names = [table.name(k) for k in columns]
    if (count := max(map(names.count, names))) > 1:
        problem = f"{count} columns are named {max(names, key=names.count)!r}: rename one."
        raise table.sheet.error(table.header, problem)
    data, marginals = dict(zip(names, columns.values(), strict=True)), {}
    for k in table.pick("--category", choices.categories):
        if columns[k].dtype != object:
            values, counts = np.unique(columns[k], return_counts=True)
            if run_tables.is_too_varied(table.cells(k)):
                problem = f"{table.name(k)!r} has {len(values):,} values, too many for a category."
                raise table.sheet.error(table.header, problem)
            labels = [int(value) if value.is_integer() else value for value in values.tolist()]
            marginals[table.name(k)] = Categorical(labels, counts / counts.sum())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResultWarning)  # the result repeats them
            inputs = joint_law(
                Inputs.from_data(data, marginals=marginals, independent=choices.independent)
            )
    except ValueError as error:
        raise table.sheet.error(None, str(error)) from None
    return inputs, np.asarray(as_points(inputs, data))
