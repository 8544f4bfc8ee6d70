"""Inputs as plain data, for stored files. Class and field names are part of the file format."""

import dataclasses
from typing import Any

import numpy as np

from jaxsurr._inputs import marginals as laws
from jaxsurr._inputs.inputs import Inputs
from jaxsurr._inputs.tabulated import Tabulated

_KINDS = {
    kind.__name__: kind
    for kind in (
        laws.Fixed,
        laws.Uniform,
        laws.Normal,
        laws.TruncatedNormal,
        laws.LogNormal,
        laws.LogUniform,
        laws.Triangular,
        laws.Gumbel,
        laws.Weibull,
        Tabulated,
    )
}


def to_record(
    inputs: Inputs, prefix: str = "inputs"
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """JSON data, and arrays whose names start with `prefix`."""
    families, arrays = {}, {}
    for family, members in zip(inputs._families, inputs._members, strict=True):
        kind = type(family).__name__
        families[kind] = list(members)
        for field in dataclasses.fields(family):
            arrays[f"{prefix}.{kind}.{field.name}"] = np.asarray(getattr(family, field.name), float)
    return {"names": list(inputs.names), "groups": list(inputs.groups), "laws": families}, arrays


def from_record(
    meta: dict[str, Any], arrays: dict[str, np.ndarray], prefix: str = "inputs"
) -> Inputs:
    """The inverse of `to_record`. Arrays of other names are ignored."""
    found = {}
    for kind, members in meta["laws"].items():
        columns = [arrays[f"{prefix}.{kind}.{f.name}"] for f in dataclasses.fields(_KINDS[kind])]
        for k, j in enumerate(members):
            found[j] = _KINDS[kind](*(column[k] for column in columns))
    marginals = [found[j] for j in range(len(found))]
    return Inputs(marginals, names=meta["names"], groups=meta["groups"])
