"""The file format of a plan. The quoted keys are the format: never change one."""

import numpy as np

from jaxsurr._backend.precision import in_float64
from jaxsurr._core.checks import check_choice
from jaxsurr._core.container import Json, PathLike, Stored, write
from jaxsurr._derivatives.at_sample.field import Coordinate, Directional, Layout, Sites
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._inputs.record import from_record, needs_version_2, to_record
from jaxsurr._screening.design import ScreenSettings
from jaxsurr._screening.plan import ScreenPlan

VERSION = 2  # written only for inputs that version 1 cannot hold
_SCREEN_PREFIX = "screen."
# The keys of a screening's settings, of a directional layout and of the sites. Their fields have
# the same names: if one is renamed, translate it here, as for "literal" below.
_SETTINGS = "n", "blocks", "order", "weight", "given", "pilot"
_DIRECTIONAL = "perturbation", "width", "count", "nodes", "weights", "centred", "halves"
_SITES = "x", "rank", "step", "directions"


def write_plan(
    path: PathLike, inputs: JointLaw, points: np.ndarray, task: str, screening: ScreenPlan | None
) -> None:
    """Store the fields of a `Plan`."""
    record, arrays = to_record(inputs)
    header: Json = {"task": task, "inputs": record}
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


def _write_screening(plan: ScreenPlan) -> tuple[Json, dict[str, np.ndarray]]:
    """The header and the arrays of a screening's design. Arrays are numbered by layout."""
    inputs, arrays = to_record(plan.inputs)
    for k, sites in enumerate(plan.sites):
        for key in _SITES:
            if (array := getattr(sites, key)) is not None:
                arrays[f"{k}.{key}"] = np.asarray(array)
    record = {key: getattr(plan.settings, key) for key in _SETTINGS}
    record["literal"] = plan.settings.uncorrected
    record["layouts"] = list(map(_write_layout, plan.settings.layouts))
    return {"inputs": inputs, "survey": record}, arrays


def _read_screening(header: Json, arrays: Json) -> ScreenPlan:
    record = header["survey"]
    layouts = tuple(map(_read_layout, record["layouts"]))
    settings = ScreenSettings(
        layouts=layouts, uncorrected=record["literal"], **{key: record[key] for key in _SETTINGS}
    )
    sites = tuple(
        Sites._make([*(arrays[f"{k}.{key}"] for key in _SITES[:-1]), arrays.get(f"{k}.directions")])
        for k in range(len(layouts))
    )
    return ScreenPlan(from_record(header["inputs"], arrays), settings, sites)


def _write_layout(layout: Layout) -> Json:
    own = _DIRECTIONAL if isinstance(layout, Directional) else ()
    return {key: getattr(layout, key) for key in ("d", "order", *own)}


def _read_layout(record: Json) -> Layout:
    if "nodes" not in record:
        return Coordinate(d=record["d"], order=record["order"])
    fields = {key: record[key] for key in ("d", "order", *_DIRECTIONAL)}
    fields["nodes"] = tuple(fields["nodes"])
    fields["weights"] = tuple(map(tuple, fields["weights"]))
    return Directional(**fields)
