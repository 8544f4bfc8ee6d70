"""An output's structure as JSON data. The quoted keys are the format: never change one."""

from jaxsurr._core.checks import check_choice
from jaxsurr._core.container import Json
from jaxsurr._names.labels import KINDS, Labels
from jaxsurr._names.outputs import FORMS, Group, Outputs, Part

_AXIS_KEYS = "kind", "labels", "name", "unit", "zone"


def outputs_to_record(outputs: Outputs) -> Json:
    """The names, shapes and labels. Classes are left out, since a file holds no code."""
    if isinstance(outputs, Group):
        # Pairs, since the order of a JSON object's keys may not be kept.
        keys = [key if type(key) is int else str(key) for key in outputs.keys]
        pairs = zip(keys, map(outputs_to_record, outputs.children), strict=True)
        return {"form": outputs.form, "entries": [list(pair) for pair in pairs]}
    record: Json = {"shape": list(outputs.shape)}
    if axis := outputs.axis:
        values = axis.kind, list(axis.labels), axis.name, axis.unit, axis.zone
        record["axis"] = dict(zip(_AXIS_KEYS, values, strict=True))
    return record


def outputs_from_record(record: Json) -> Outputs:
    """The inverse of `outputs_to_record`."""
    if "form" in record:
        check_choice("form", record["form"], FORMS)
        keys = tuple(key for key, _ in record["entries"])
        children = tuple(outputs_from_record(child) for _, child in record["entries"])
        return Group(record["form"], keys, children)
    shape = tuple(map(int, record["shape"]))
    if "axis" not in record:
        return Part(shape)
    kind, labels, name, unit, zone = (record["axis"][key] for key in _AXIS_KEYS)
    check_choice("kind", kind, KINDS)
    axis = Labels(kind, tuple(labels), name, unit, zone)
    if axis.to_numpy().shape != shape[:1]:
        raise ValueError("the labels do not fit the output")
    return Part(shape, axis)
