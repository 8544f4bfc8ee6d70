"""The list of a plan's runs that are still to be made: a points file with only their rows."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

from jaxsurr import _plans
from jaxsurr._cli.levels import levels_of
from jaxsurr._cli.studies import points_file, set_aside
from jaxsurr._cli.writing import write_points
from jaxsurr._inputs.inputs import joint_law


def _rows(data: bytes) -> set[tuple[str, ...]]:
    text = data.decode(errors="replace")
    return set(map(tuple, csv.reader(io.StringIO(text, newline=""))))


def list_missing(
    plan: _plans.Plan, plan_path: Path, runs: Sequence[int], results: Path | None = None
) -> Path | None:
    """Write the points at these places in the plan, or remove the list if there are none.

    A list in which someone has entered results is never lost, and nor are the `results` themselves.
    """
    path = plan_path.with_suffix(".missing.csv")
    if path.exists() and results is not None and path.samefile(results):
        return None
    if path.exists() and _rows(path.read_bytes()) <= _rows(points_file(plan)):
        path.unlink()
    if not runs:
        return None
    if path.exists():
        set_aside(path)
    write_points(path, plan.inputs.names, plan.points, levels_of(joint_law(plan.inputs)), runs)
    return path
