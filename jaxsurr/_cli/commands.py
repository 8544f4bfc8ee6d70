"""`jaxsurr sample` and `jaxsurr analyze`."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from jaxsurr import _plans
from jaxsurr._cli import reports
from jaxsurr._cli.parameters import read_parameters
from jaxsurr._cli.results import OutputColumns, read_results
from jaxsurr._cli.sheet import Sheet
from jaxsurr._cli.studies import load_plan, write_study
from jaxsurr._cli.tables import read_sheet
from jaxsurr._core.diagnostics import ResultWarning

# More columns than this are taken for a series, and analysed together.
_MOST_APART = 8


def _check_target(target: Path, *sources: Path) -> None:
    if not target.parent.is_dir():
        raise ValueError(f"{target}: there is no folder {target.parent}.")
    if target.is_dir():
        raise ValueError(f"{target}: this is a folder: give the name of a file.")
    if target.exists() and any(source.exists() and target.samefile(source) for source in sources):
        raise ValueError(f"{target}: the command reads this file: give -o another name.")


def _read(path: Path, options: argparse.Namespace, names: Sequence[str] = ()) -> Sheet:
    return read_sheet(path, options.encoding, options.decimal, worksheet=options.sheet, names=names)


def _print_notes(sheet: Sheet) -> None:
    for note in sheet.notes:
        print(f"jaxsurr: note: {sheet.path}: {note}", file=sys.stderr)


def sample(options: argparse.Namespace) -> None:
    """Write the points and their plan."""
    sheet = _read(options.params, options)
    inputs = read_parameters(sheet)
    points_path = options.output
    _check_target(points_path, options.params)
    plan_path = points_path.with_suffix(".plan")
    if points_path.suffix.lower() in (".plan", ".xlsx", ".xls"):
        raise ValueError(
            f"{points_path}: -o names the points file, which is CSV, as in -o points.csv."
        )
    _check_target(plan_path, options.params)
    design = {k: v for k in ("digits", "order") if (v := getattr(options, k)) is not None}
    if design and options.task != "screen":
        raise ValueError(
            f"--{next(iter(design))} is for --task screen: sobol needs no such option."
        )
    if not 0 <= options.seed < 2**32:
        raise ValueError(f"--seed must be from 0 to {2**32 - 1}.")
    key = jax.random.key(options.seed)
    plan = _plans.plan(inputs, key=key, runs=options.runs, task=options.task, **design)
    for name, column in zip(inputs.names, plan.points.T, strict=True):
        if not np.isfinite(column).all():
            problem = f"input {name!r} goes beyond the range of floating point: check its numbers."
            raise sheet.error(None, problem)

    write_study(plan, plan_path, points_path, options.force)
    _print_notes(sheet)
    print(f"Wrote {plan.runs:,} points of {inputs.dim} inputs to {points_path}.")
    print(f"Run the model on each, then: jaxsurr analyze {plan_path} RESULTS")


def _count_gaps(results: OutputColumns, values: np.ndarray) -> str:
    """How many runs have no row in the file, and how many have a row but no finite result."""
    lacking = int((~np.isfinite(values).reshape(len(values), -1).all(axis=1)).sum())
    missing = results.rows.count(None)
    count = f"{lacking:,} of {len(values):,} runs"
    if missing == 0:
        return f"{count} failed"
    if missing == lacking:
        return f"{count} {'is' if missing == 1 else 'are'} missing"
    return f"{count} failed or are missing ({lacking - missing:,} failed, {missing:,} missing)"


def _refuse_failures(sheet: Sheet, results: OutputColumns) -> None:
    lacking = np.flatnonzero(~np.isfinite(results.values).all(axis=1))
    if lacking.size:
        row = results.rows[lacking[0]]
        raise sheet.error(
            row,
            f"run {lacking[0] + 1} {'has no finite result' if row else 'is missing'}; "
            f"{_count_gaps(results, results.values)}. Make those runs, or pass --on-failure drop.",
        )


def _analyze_part(
    plan: _plans.Plan, results: OutputColumns, names: list[str], values: np.ndarray
) -> reports.Analysis:
    """The indices of one output or series, with the warnings of the file and of the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResultWarning)  # they are printed with the tables
        result = plan.analyze(values, on_failure="drop")
    doubts = list(result.warnings)
    if None in results.rows:
        # The library sees a missing run as NaN, and its first warning calls that a failure.
        doubts[0] = (
            f"{_count_gaps(results, values)}; the first with no row is run "
            f"{results.rows.index(None) + 1}. They were left out, which may bias the result."
        )
    return reports.Analysis(names, result, [*results.warnings, *doubts])


def analyze(options: argparse.Namespace) -> None:
    """Print the indices, and write them to the files asked for."""
    plan_path = options.plan
    if plan_path.suffix == ".csv" and plan_path.with_suffix(".plan").exists():
        plan_path = plan_path.with_suffix(".plan")
    plan = load_plan(plan_path)
    for target in options.output:
        reports.check_format(target)
        _check_target(target, options.plan, options.results, plan_path.with_suffix(".csv"))
    sheet = _read(options.results, options, plan.inputs.names)
    results = read_results(sheet, plan.inputs.names, plan.points, options.column)
    if options.on_failure == "raise":
        _refuse_failures(sheet, results)
    if len(results.names) <= _MOST_APART:
        parts = [([name], y) for name, y in zip(results.names, results.values.T, strict=True)]
    else:
        parts = [(results.names, results.values)]
    for names, y in parts:
        if not np.isfinite(y).reshape(len(y), -1).all(axis=1).any():
            raise sheet.error(None, f"no run has a finite result for {names[0]!r}.")

    _print_notes(sheet)
    found = [_analyze_part(plan, results, names, y) for names, y in parts]
    print("\n\n".join(reports.text(plan, part) for part in found))
    if not sys.stdout.isatty():
        for warning in dict.fromkeys(w for part in found for w in part.warnings):
            print(f"jaxsurr: warning: {options.results}: {warning}", file=sys.stderr)
    for target in options.output:
        reports.write(target, plan, found)
