"""`jaxsurr sample` and `jaxsurr analyze`."""

import argparse
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

from jaxsurr import _plans
from jaxsurr._cli import reports
from jaxsurr._cli.parameters import read_parameters
from jaxsurr._cli.results import Results, read_results
from jaxsurr._cli.tables import Sheet, read_sheet
from jaxsurr._cli.writing import write_points
from jaxsurr._core import container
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


def _load_plan(path: Path) -> _plans.Plan:
    stored = container.read(path)
    try:
        if stored.kind != "plan":
            raise ValueError("This is an emulator, and not a plan.")
        return _plans.restore(stored)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _extends(plan: _plans.Plan, path: Path) -> bool:
    """Whether results of the plan at `path` are, id by id, results of `plan` too."""
    try:
        old = _load_plan(path)
    except ValueError:
        return False
    return (
        (old.task, old.inputs.names) == (plan.task, plan.inputs.names)
        and (old.task == "sobol" or old.runs == plan.runs)
        and np.array_equal(old.points, plan.points[: old.runs])
    )


def sample(options: argparse.Namespace) -> None:
    """Write the points and their plan."""
    inputs = read_parameters(read_sheet(options.params, options.encoding, options.decimal))
    points_path = options.output
    _check_target(points_path, options.params)
    plan_path = points_path.with_suffix(".plan")
    if plan_path == points_path:
        raise ValueError(f"{plan_path}: -o names the points file, as in -o points.csv.")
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

    # Runs may be under way, and without their plan they could not be analysed.
    taken = next((path for path in (plan_path, points_path) if path.exists()), None)
    if taken and not options.force and not (taken == plan_path and _extends(plan, plan_path)):
        raise ValueError(f"{taken}: this is not of the same plan: pass another -o, or --force.")
    plan.save(plan_path)
    write_points(points_path, inputs.names, plan.points)
    print(f"Wrote {plan.runs:,} points of {inputs.dim} inputs to {points_path}.")
    print(f"Run the model on each, then: jaxsurr analyze {plan_path} RESULTS")


def _refuse_failures(sheet: Sheet, results: Results) -> None:
    failed = np.flatnonzero(~np.isfinite(results.values).all(axis=1))
    if failed.size:
        row = results.rows[failed[0]]
        raise sheet.error(
            row,
            f"run {failed[0] + 1} {'has no finite result' if row else 'is missing'}; "
            f"{failed.size:,} of {len(results.rows):,} runs failed or are missing. Make them "
            "again, or pass --on-failure drop.",
        )


def analyze(options: argparse.Namespace) -> None:
    """Print the indices, and write them to the files asked for."""
    plan_path = options.plan
    if plan_path.suffix == ".csv" and plan_path.with_suffix(".plan").exists():
        plan_path = plan_path.with_suffix(".plan")
    plan = _load_plan(plan_path)
    for target in options.output:
        reports.check_format(target)
        _check_target(target, options.plan, options.results, plan_path.with_suffix(".csv"))
    sheet = read_sheet(options.results, options.encoding, options.decimal)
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

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResultWarning)  # they are printed with the tables
        found = [reports.Analysis(names, plan.analyze(y, on_failure="drop")) for names, y in parts]
    print("\n\n".join(reports.text(plan, part) for part in found))
    if not sys.stdout.isatty():
        for warning in dict.fromkeys(w for part in found for w in part.result.warnings):
            print(f"jaxsurr: warning: {options.results}: {warning}", file=sys.stderr)
    for target in options.output:
        reports.write(target, plan, found)
