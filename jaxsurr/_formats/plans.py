"""The file format of a plan. The quoted keys are the format: never change one."""

from typing import Any

import numpy as np

from jaxsurr._backend.precision import in_float64
from jaxsurr._core.checks import check_choice
from jaxsurr._core.container import PathLike, Stored, write
from jaxsurr._derivatives.at_sample.field import Coordinate, Directional, Layout, Sites
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._inputs.record import from_record, needs_version_2, to_record
from jaxsurr._screening.design import ScreenSettings
from jaxsurr._screening.plan import ScreenPlan

VERSION = 2  # written only for inputs that version 1 cannot hold
_SCREEN_PREFIX = "screen."


def write_plan(
    path: PathLike, inputs: JointLaw, points: np.ndarray, task: str, screening: ScreenPlan | None
) -> None:
    """Store the fields of a `Plan`."""
    record, arrays = to_record(inputs)
    header: dict[str, Any] = {"task": task, "inputs": record}
    if screening is not None:
        header["screen"], more = _write_screening(screening)
        arrays |= {_SCREEN_PREFIX + name: array for name, array in more.items()}
    version = VERSION if needs_version_2(inputs) else 1
    write(path, "plan", version, header, arrays | {"points": points})


def read_plan(stored: Stored) -> tuple[JointLaw, np.ndarray, str, ScreenPlan | None]:
    """The fields of a `Plan`, from any format up to the newest."""
    stored.require_version(VERSION)
    header, arrays = stored.meta, stored.arrays
    try:
        inputs = from_record(header["inputs"], arrays)
        points = np.asarray(arrays["points"], np.float64)
        check_choice("task", header["task"], ("sobol", "screen"))
        screening, runs = None, len(points)
        if header["task"] == "screen":
            own = {
                name.removeprefix(_SCREEN_PREFIX): array
                for name, array in arrays.items()
                if name.startswith(_SCREEN_PREFIX)
            }
            screening = in_float64(_read_screening, header["screen"], own)
            runs = screening.runs
        if points.shape != (runs, inputs.dim) or not np.isfinite(points).all():
            raise ValueError("the points do not fit the design")
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"This plan file is damaged ({error!r}).") from error
    return inputs, points, header["task"], screening


def _write_screening(plan: ScreenPlan) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a screening's design. Arrays are numbered by layout."""
    inputs, arrays = to_record(plan.inputs)
    for k, sites in enumerate(plan.sites):
        arrays[f"{k}.x"] = np.asarray(sites.x)
        arrays[f"{k}.rank"] = np.asarray(sites.rank)
        arrays[f"{k}.step"] = np.asarray(sites.step)
        if sites.directions is not None:
            arrays[f"{k}.directions"] = np.asarray(sites.directions)
    settings = plan.settings
    record = {
        "layouts": [_write_layout(layout) for layout in settings.layouts],
        "n": settings.n,
        "blocks": settings.blocks,
        "order": settings.order,
        "weight": settings.weight,
        "literal": settings.uncorrected,
        "given": settings.given,
        "pilot": settings.pilot,
    }
    return {"inputs": inputs, "survey": record}, arrays


def _read_screening(header: dict[str, Any], arrays: dict[str, Any]) -> ScreenPlan:
    record = header["survey"]
    settings = ScreenSettings(
        layouts=tuple(map(_read_layout, record["layouts"])),
        n=record["n"],
        blocks=record["blocks"],
        order=record["order"],
        weight=record["weight"],
        uncorrected=record["literal"],
        given=record["given"],
        pilot=record["pilot"],
    )
    sites = tuple(
        Sites(
            x=arrays[f"{k}.x"],
            rank=arrays[f"{k}.rank"],
            step=arrays[f"{k}.step"],
            directions=arrays.get(f"{k}.directions"),
        )
        for k in range(len(settings.layouts))
    )
    return ScreenPlan(from_record(header["inputs"], arrays), settings, sites)


def _write_layout(layout: Layout) -> dict[str, Any]:
    record: dict[str, Any] = {"d": layout.d, "order": layout.order}
    if isinstance(layout, Directional):
        record |= {
            "perturbation": layout.perturbation,
            "width": layout.width,
            "count": layout.count,
            "nodes": layout.nodes,
            "weights": layout.weights,
            "centred": layout.centred,
            "halves": layout.halves,
        }
    return record


def _read_layout(record: dict[str, Any]) -> Layout:
    if "nodes" not in record:
        return Coordinate(d=record["d"], order=record["order"])
    return Directional(
        d=record["d"],
        order=record["order"],
        perturbation=record["perturbation"],
        width=record["width"],
        count=record["count"],
        nodes=tuple(record["nodes"]),
        weights=tuple(map(tuple, record["weights"])),
        centred=record["centred"],
        halves=record["halves"],
    )
