"""`jaxsurr analyze` and `jaxsurr fit`: indices from a file of results."""

import argparse
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from jaxsurr import _plans
from jaxsurr._cli.commands.options import (
    check_method,
    parameters_of,
    print_notes,
)
from jaxsurr._cli.commands.sample import list_missing, load_plan
from jaxsurr._cli.reports import decisions, formats
from jaxsurr._cli.reports.publishing import check_reports, emulator_paths, publish
from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.files import read_sheet
from jaxsurr._cli.tables.levels import levels_of, listing
from jaxsurr._cli.tables.past_runs import Choices, read_past_runs
from jaxsurr._cli.tables.results import read_results
from jaxsurr._cli.tables.sheet import Sheet
from jaxsurr._cli.tables.table import OutputColumns
from jaxsurr._core.diagnostics import ResultWarning
from jaxsurr._emulators.runs import MIN_RUNS
from jaxsurr._inputs.inputs import joint_law, public_inputs
from jaxsurr._inputs.joint import JointLaw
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


def _refuse_failures(
    sheet: Sheet, results: OutputColumns, lacking: np.ndarray, listed: str
) -> None:
    if lacking.size:
        row = results.rows[lacking[0]]
        raise sheet.error(
            row,
            f"run {lacking[0] + 1} {'has no finite result' if row else 'is missing'}; "
            f"{_count_gaps(results, results.values)}. Make those runs, or pass --on-failure drop."
            f"{listed}",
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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResultWarning)  # they are printed with the tables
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
    check_method(study.method, study.inputs)
    parts = _split_outputs(sheet, results, MIN_RUNS if study.roles else 1)
    emulator_paths(options.save, len(parts), options.output)
    decisions.limits_of(options, [_name_of(names) for names, _ in parts])
    print_notes(sheet)
    if study.roles:
        print(f"Columns of {sheet.path}:", *listing(study.roles, study.inputs), "", sep="\n")
    publish(options, study, _analyses(indices, results, parts), f"{sheet.path}: ")


def _list_lacking(plan: _plans.Plan, plan_path: Path, lacking: np.ndarray, results: Path) -> str:
    """Write the list of the runs that have no result, and return a sentence to say so."""
    try:
        path = list_missing(plan, plan_path, lacking.tolist(), results)
    except OSError:  # a study in a folder that is only for reading can still be analysed
        return ""
    return f" Their points are in {path}." if path else ""


def analyze(options: argparse.Namespace) -> None:
    """Print the indices of a plan's results, and write them to the files asked for."""
    plan_path = options.plan
    if plan_path.suffix == ".csv" and plan_path.with_suffix(".plan").exists():
        plan_path = plan_path.with_suffix(".plan")
    plan = load_plan(plan_path)
    inputs, method = joint_law(plan.inputs), options.method
    if plan.task == "screen" and (method != "auto" or options.save):
        option = "--save" if options.save else "--method"
        raise ValueError(f"{plan_path}: {option} is for an emulator, and a screening has none.")
    if plan.task == "screen" and decisions.is_asked(options):
        raise ValueError(f"{plan_path}: --report, --above and --below are not for a screening.")
    check_reports(options, options.plan, options.results, plan_path.with_suffix(".csv"))
    sheet = _read(options.results, options, inputs.names)
    results = read_results(sheet, inputs.names, plan.points, options.column, levels_of(inputs))
    lacking = np.flatnonzero(~np.isfinite(results.values).all(axis=1))
    listed = _list_lacking(plan, plan_path, lacking, options.results)
    if options.on_failure == "raise":
        _refuse_failures(sheet, results, lacking, listed)
    if listed:
        sheet.notes.append(f"Some runs have no result.{listed}")

    indices = functools.partial(plan.analyze, method=method, on_failure="drop")
    study = formats.Study(inputs, plan.task, plan.runs, method if plan.task == "sobol" else None)
    _report(options, study, sheet, results, cast(Analyser, indices))


def _stated_inputs(options: argparse.Namespace) -> JointLaw | None:
    """The inputs of `fit --params`, if it is given."""
    if options.params is None:
        if options.params_sheet:
            raise ValueError("--params-sheet names a sheet of the workbook that --params names.")
        return None
    for option in ("input", "ignore", "category", "independent"):
        if getattr(options, option):
            raise ValueError(f"--{option} is for a fit without --params, which states the inputs.")
    sheet = read_sheet(options.params, options.encoding, worksheet=options.params_sheet)
    return parameters_of(sheet, options, options.params_sheet)


def fit(options: argparse.Namespace) -> None:
    """Print the indices of a table of past runs, and write them to the files asked for."""
    check_reports(options, *filter(None, (options.table, options.params)))
    stated, drop = _stated_inputs(options), options.on_failure == "drop"
    sheet = _read(options.table, options, stated.names if stated else options.column)
    choices = Choices(
        options.column, options.input, options.ignore, options.category, options.independent, drop
    )
    inputs, points, results, roles = read_past_runs(sheet, choices, stated)
    lacking = np.argwhere(~np.isfinite(results.values))
    if lacking.size and not drop:
        run, output = lacking[0]
        raise sheet.error(
            results.rows[run],
            f"{results.names[output]!r} has no finite result; "
            f"{_count_gaps(results, results.values)}. Make those runs, or pass --on-failure drop.",
        )

    def indices(y: dict[int, np.ndarray]) -> ByOutput[formats.Indices]:
        stated = public_inputs(inputs)
        emulator = emulators.fit(stated, points, y, method=options.method, on_failure="drop")
        return cast(ByOutput[formats.Indices], emulator.indices())

    study = formats.Study(inputs, "sobol", len(points), options.method, roles)
    _report(options, study, sheet, results, indices)
