"""`jaxsurr analyze` and `jaxsurr fit`: indices from a file of results."""

import argparse
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from jaxsurr._cli.commands.options import check_analysis, print_notes, read_inputs
from jaxsurr._cli.commands.sample import list_missing, load_plan
from jaxsurr._cli.reports import formats
from jaxsurr._cli.reports.publishing import check_reports, emulator_paths, limits_of, publish
from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.files import read_sheet
from jaxsurr._cli.tables.levels import levels_of, listing
from jaxsurr._cli.tables.past_runs import Choices, read_past_runs
from jaxsurr._cli.tables.results import read_results
from jaxsurr._cli.tables.sheet import Sheet
from jaxsurr._cli.tables.table import OutputColumns
from jaxsurr._emulators.runs import MIN_RUNS
from jaxsurr._inputs.inputs import joint_law, public_inputs
from jaxsurr._names.by_output import ByOutput
from jaxsurr._studies import emulate as emulators

# More columns than these are taken for a series, and analysed together. Columns headed by words
# are more likely to be different quantities than those headed by times, or by nothing.
_MOST_NAMED, _MOST_UNNAMED = 12, 8

Analyser = Callable[[dict[int, np.ndarray]], ByOutput[formats.Indices]]


def _read(path: Path, options: argparse.Namespace, names: Sequence[str]) -> Sheet:
    return read_sheet(path, options.encoding, options.decimal, worksheet=options.sheet, names=names)


def _is_finished(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.isfinite(values).reshape(len(values), -1).all(axis=1))


def _count_gaps(results: OutputColumns, values: np.ndarray) -> str:
    """How many runs have no row in the file, and how many have a row but no finite result."""
    lacking = int((~_is_finished(values)).sum())
    missing = results.rows.count(None)
    count = f"{lacking:,} of {len(values):,} runs"
    if missing == 0:
        return f"{count} failed"
    if missing == lacking:
        return f"{count} {'is' if missing == 1 else 'are'} missing"
    return f"{count} failed or are missing ({lacking - missing:,} failed, {missing:,} missing)"


def _refuse_failures(sheet: Sheet, results: OutputColumns, has_ids: bool, remark: str = "") -> None:
    if gaps := np.argwhere(~np.isfinite(results.values)).tolist():
        run, output = gaps[0]
        row, what = results.rows[run], f"run {run + 1}" if has_ids else repr(results.names[output])
        raise sheet.error(
            row,
            f"{what} {'has no finite result' if row else 'is missing'}; "
            f"{_count_gaps(results, results.values)}. Make those runs, or pass --on-failure drop."
            f"{remark}",
        )


def _split_outputs(
    sheet: Sheet, results: OutputColumns, fewest: int
) -> list[tuple[list[str], np.ndarray]]:
    """The names and values for each analysis: of one column each, or of one series."""
    names = results.names
    are_named = not any(numbers.is_number(name.removeprefix("column ")) for name in names)
    parts = [(names, results.values)]
    if len(names) <= (_MOST_NAMED if are_named else _MOST_UNNAMED):
        parts = [([name], y) for name, y in zip(names, results.values.T, strict=True)]
    for own, y in parts:
        finished = _is_finished(y).sum()
        if not finished:
            raise sheet.error(None, f"no run has a finite result for {own[0]!r}.")
        if finished < fewest:
            problem = f"a fit needs {fewest} finite results, and {own[0]!r} has {finished}."
            raise sheet.error(None, problem)
    return parts


def _name_of(columns: Sequence[str]) -> str:
    """What the options and the report call the analysis of these columns."""
    if len(columns) == 1:
        return columns[0]
    return columns[0].rpartition("[")[0] or f"{columns[0]} to {columns[-1]}"


def _analyses(
    indices: Analyser, results: OutputColumns, parts: list[tuple[list[str], np.ndarray]]
) -> Iterator[formats.OutputReport]:
    """The indices of each output or series, with the warnings of the file and of the result."""
    # Named outputs fail together, so a column with gaps of its own is analysed apart.
    for _, alike in itertools.groupby(parts, lambda part: _is_finished(part[1]).tobytes()):
        names, columns = zip(*alike, strict=True)
        found = indices(dict(enumerate(columns)))
        for own, result in zip(names, found.values(), strict=True):
            doubts = list(result.warnings)
            if None in results.rows:
                # The library sees a missing run as NaN, and its first warning calls that a failure.
                doubts[0] = (
                    f"{_count_gaps(results, columns[0])}; the first with no row is run "
                    f"{results.rows.index(None) + 1}. They were left out, which may bias the "
                    "result."
                )
            yield formats.OutputReport(_name_of(own), own, result, [*results.warnings, *doubts])


def _report(
    options: argparse.Namespace,
    study: formats.Study,
    sheet: Sheet,
    results: OutputColumns,
    indices: Analyser,
) -> None:
    """Analyse each output with `indices`, print the tables, and write the files asked for."""
    parts = _split_outputs(sheet, results, MIN_RUNS if study.roles else 1)
    emulator_paths(options, len(parts))
    limits_of(options, [_name_of(names) for names, _ in parts])
    print_notes(sheet)
    if study.roles:
        print(f"Columns of {sheet.path}:", *listing(study.roles, study.inputs), "", sep="\n")
    publish(options, study, _analyses(indices, results, parts), f"{sheet.path}: ")


def analyze(options: argparse.Namespace) -> None:
    """Print the indices of a plan's results, and write them to the files asked for."""
    plan_path = options.plan
    if plan_path.suffix == ".csv" and plan_path.with_suffix(".plan").exists():
        plan_path = plan_path.with_suffix(".plan")
    plan = load_plan(plan_path)
    inputs, method = joint_law(plan.inputs), options.method
    check_analysis(options, inputs, plan.task)
    check_reports(options, options.plan, options.results, plan_path.with_suffix(".csv"))
    sheet = _read(options.results, options, inputs.names)
    results = read_results(sheet, inputs.names, plan.points, options.column, levels_of(inputs))
    lacking, listed = np.flatnonzero(~_is_finished(results.values)).tolist(), ""
    with contextlib.suppress(OSError):  # a study in a read-only folder can still be analysed
        if path := list_missing(plan, plan_path, lacking, options.results):
            listed = f" Their points are in {path}."
            sheet.notes.append(f"Some runs have no result.{listed}")
    if options.on_failure == "raise":
        _refuse_failures(sheet, results, True, listed)

    indices = functools.partial(plan.analyze, method=method, on_failure="drop")
    study = formats.Study(inputs, plan.task, plan.runs, method)
    _report(options, study, sheet, results, cast(Analyser, indices))


def fit(options: argparse.Namespace) -> None:
    """Print the indices of a table of past runs, and write them to the files asked for."""
    check_reports(options, *filter(None, (options.table, options.params)))
    if options.params_sheet and not options.params:
        raise ValueError("--params-sheet names a sheet of the workbook that --params names.")
    for option in ("input", "ignore", "category", "independent"):
        if options.params and getattr(options, option):
            raise ValueError(f"--{option} is for a fit without --params, which states the inputs.")
    stated = read_inputs(options, options.params_sheet) if options.params else None
    sheet = _read(options.table, options, stated.names if stated else options.column)
    drop, columns = options.on_failure == "drop", (options.input, options.ignore, options.category)
    choices = Choices(options.column, *columns, options.independent, drop)
    inputs, points, results, roles = read_past_runs(sheet, choices, stated)
    if not drop:
        _refuse_failures(sheet, results, False)
    check_analysis(options, inputs, "sobol")

    def indices(y: dict[int, np.ndarray]) -> ByOutput[formats.Indices]:
        stated = public_inputs(inputs)
        emulator = emulators.fit(stated, points, y, method=options.method, on_failure="drop")
        return cast(ByOutput[formats.Indices], emulator.indices())

    study = formats.Study(inputs, "sobol", len(points), options.method, roles=roles)
    _report(options, study, sheet, results, indices)
