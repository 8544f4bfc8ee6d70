"""`jaxsurr sample`: a plan and its points, written without harm to a study that is under way."""

import argparse
import itertools
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from jaxsurr import _plans
from jaxsurr._cli.advice import note
from jaxsurr._cli.commands.options import design_options, read_inputs
from jaxsurr._cli.reports.publishing import check_target
from jaxsurr._cli.tables.levels import levels_of
from jaxsurr._cli.tables.writing import point_cell, points_file
from jaxsurr._core import container
from jaxsurr._inputs.inputs import joint_law, public_inputs

# A plan does not store its seed. Most are small, and these few are quickly tried.
_COMMON_SEEDS = (*range(101), 123, 1234, 12345)
_FEWEST_RUNS = 10


def sample(options: argparse.Namespace) -> None:
    """Write the points and their plan."""
    inputs = read_inputs(options, options.sheet, options.decimal)
    points_path = options.output
    check_target(points_path, options.params)
    plan_path = points_path.with_suffix(".plan")
    if points_path.suffix.lower() in (".plan", ".xlsx", ".xls"):
        raise ValueError(f"{points_path}: -o names the points file, as in -o points.csv.")
    check_target(plan_path, options.params)
    design, stated = design_options(options), public_inputs(inputs)
    key = jax.random.key(options.seed)
    plan = _plans.plan(stated, key=key, runs=options.runs, task=options.task, **design)
    if beyond := np.flatnonzero(~np.isfinite(plan.points).all(axis=0)).tolist():
        problem = "goes beyond the range of floating point: check its numbers."
        raise ValueError(f"{options.params}: input {inputs.names[beyond[0]]!r} {problem}")

    earlier = _write_study(plan, plan_path, points_path, options.force)
    for j, texts in _cells(plan).items():
        for text in (text for text in texts.values() if point_cell(text) != text):
            note(
                f"The category {text!r} of {inputs.names[j]!r} is written as "
                f"{point_cell(text)!r}, so that no spreadsheet takes it for a formula."
            )
    print(f"Wrote {plan.runs:,} points of {inputs.dim} inputs to {points_path}.")
    if 0 < earlier < plan.runs:
        listed = list_missing(plan, plan_path, range(earlier, plan.runs))
        print(f"The first {earlier:,} are as before. The new ones are also in {listed}.")
    elif not earlier:
        list_missing(plan, plan_path, ())
    print(f"Run the model on each, then: jaxsurr analyze {plan_path} RESULTS")


def load_plan(path: Path) -> _plans.Plan:
    """The plan in a file, or an error that names the file."""
    stored = container.read(path)
    try:
        if stored.kind != "plan":
            raise ValueError("This is an emulator, and not a plan.")
        return _plans.restore(stored)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _write_study(plan: _plans.Plan, plan_path: Path, points_path: Path, force: bool) -> int:
    """Write both files. Those of another study are refused, or with `force` set aside.

    Returns how many of the runs an earlier plan of this study had.
    """
    separate = "A separate study needs another name, with -o."
    old, earlier = None, 0
    try:
        old = load_plan(plan_path) if plan_path.exists() else None
    except ValueError as error:
        if not force:
            raise ValueError(f"{error} {separate}") from None
    if old is not None and _extends(plan, old):
        earlier = old.runs
        if points_path.exists() and points_path.read_bytes() != _points_file(old):
            _set_aside(points_path)  # results may have been entered beside the points
    elif force:
        _set_aside(plan_path, points_path)
    elif old is not None:
        raise ValueError(f"{plan_path}: {_difference(plan, old)} {separate}")
    elif points_path.exists():
        raise ValueError(f"{points_path}: this file exists, with no plan beside it. {separate}")
    plan.save(plan_path)
    points_path.write_bytes(_points_file(plan))
    return earlier


def _extends(plan: _plans.Plan, old: _plans.Plan) -> bool:
    """Whether results of `old` are, id by id, results of `plan` too."""
    return (
        (old.task, old.inputs.names) == (plan.task, plan.inputs.names)
        and (old.task == "sobol" or old.runs == plan.runs)
        and np.array_equal(old.points, plan.points[: old.runs])
        and _cells(old) == _cells(plan)
    )


def _cells(plan: _plans.Plan) -> dict[int, dict[float, str]]:
    """What the numbers of the discrete inputs stand for. Other categories give the same points."""
    return {j: levels.texts for j, levels in levels_of(joint_law(plan.inputs)).items()}


def _difference(plan: _plans.Plan, old: _plans.Plan) -> str:
    """Why `plan` does not continue `old`, and what would."""
    if old.task != plan.task:
        return f"this study was made with --task {old.task}, and its runs serve no other."
    if old.inputs.names != plan.inputs.names:
        return "this study has other inputs, or another order: continue it with its own file."
    laws = zip(old.inputs.names, old.inputs.marginals, plan.inputs.marginals, strict=True)
    for name, was, now in laws:
        if repr(was) != repr(now):
            return f"in this study {name!r} is {was!r}, not {now!r}: restore that to continue it."
    before, after = ({(a, b): r for a, b, r in joint_law(p.inputs).pairs()} for p in (old, plan))
    for pair in before | after:
        if before.get(pair) != after.get(pair):
            return (
                f"in this study {pair[0]!r} and {pair[1]!r} have the correlation "
                f"{before.get(pair, 0)}, not {after.get(pair, 0)}: restore that to continue it."
            )
    if old.task == "screen":
        return (
            f"this screening has {old.runs:,} runs, and cannot be extended. Its points come again "
            "only with the same --runs, --seed, --order and --digits."
        )
    if plan.runs < old.runs:
        return (
            f"this study has {old.runs:,} runs already: to analyse only those that are done, pass "
            "--on-failure drop to analyze."
        )
    for seed in _COMMON_SEEDS:
        start = _plans.plan(plan.inputs, key=jax.random.key(seed), runs=_FEWEST_RUNS).points
        if np.array_equal(start, old.points[:_FEWEST_RUNS]):
            return f"this study was made with --seed {seed}: pass that too, to add runs to it."
    return "this study has other points: to add runs, pass the --seed that it was made with."


def _points_file(plan: _plans.Plan, runs: Sequence[int] | None = None) -> bytes:
    return points_file(joint_law(plan.inputs), plan.points, runs)


def _set_aside(*paths: Path) -> None:
    """Rename files to the first free name like `points.old1.csv`, with one number for all."""
    for number in itertools.count(1):
        targets = [path.with_suffix(f".old{number}{path.suffix}") for path in paths]
        if any(target.exists() or target.with_suffix(".plan").exists() for target in targets):
            continue
        for path, target in zip(paths, targets, strict=True):
            if path.exists():
                path.rename(target)
                print(f"Kept the earlier {path} as {target}.")
        return


def list_missing(
    plan: _plans.Plan, plan_path: Path, runs: Sequence[int], results: Path | None = None
) -> Path | None:
    """Write the points at these places in the plan, or remove the list if there are none.

    A list in which someone has entered results is never lost, and nor are the `results` themselves.
    """
    path = plan_path.with_suffix(".missing.csv")
    if path.exists() and results is not None and path.samefile(results):
        return None
    lines = set(path.read_bytes().splitlines()) if path.exists() else None
    if lines is not None and lines.issubset(_points_file(plan).splitlines()):
        path.unlink()
    if not runs:
        return None
    if path.exists():
        _set_aside(path)
    path.write_bytes(_points_file(plan, runs))
    return path
