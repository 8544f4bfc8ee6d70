"""Inputs as plain data, for stored files."""

import numpy as np

from jaxsurr._core.container import Json
from jaxsurr._inputs import keys
from jaxsurr._inputs.discrete import DiscreteLaw
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._inputs.structure import Branch, Constant, Leaf, Node

_TYPES = {"int": int, "bool": bool}


def needs_version_2(inputs: JointLaw) -> bool:
    """Whether a reader of version 1 would miss something that these inputs hold."""
    discrete = any(isinstance(family, DiscreteLaw) for family in inputs.families)
    return discrete or inputs.is_tree or bool(inputs.correlated or inputs.doubts)


def to_record(inputs: JointLaw, prefix: str = "inputs") -> tuple[Json, dict[str, np.ndarray]]:
    """JSON data, and arrays whose names start with `prefix`."""
    meta: Json = {"names": list(inputs.names), "groups": list(inputs.groups), "laws": {}}
    arrays = {}
    for family, members in zip(inputs.families, inputs.members, strict=True):
        if isinstance(family, DiscreteLaw):
            entry = keys.discrete_entry(family) | {"inputs": list(members)}
            meta.setdefault("discrete", []).append(entry)
            continue
        key, parameters = keys.continuous_entry(family)
        meta["laws"][key] = list(members)
        for name, column in parameters.items():
            arrays[f"{prefix}.{key}.{name}"] = np.asarray(column, float)
    if inputs.correlation is not None:
        meta["copula"] = "gaussian"
        arrays[f"{prefix}.correlation"] = np.asarray(inputs.correlation, float)
    if inputs.tree is not None:
        meta["structure"] = _write_node(inputs.tree)
    if inputs.doubts:
        meta["warnings"] = list(inputs.doubts)
    return meta, arrays


def from_record(meta: Json, arrays: dict[str, np.ndarray], prefix: str = "inputs") -> JointLaw:
    """The inverse of `to_record`. Arrays of other names are ignored.

    A file holds no code, so classes come back as dicts, without their constant fields.
    """
    found = {}
    for key, members in meta["laws"].items():
        kind, parameters = keys.CONTINUOUS[key]
        columns = [arrays[f"{prefix}.{key}.{name}"] for name in parameters]
        for k, j in enumerate(members):
            found[j] = kind(*(column[k] for column in columns))
    for entry in meta.get("discrete", ()):
        found |= dict.fromkeys(entry["inputs"], keys.discrete_from_entry(entry))
    correlation = None
    if "copula" in meta:
        if meta["copula"] != "gaussian":
            raise ValueError(f"the copula {meta['copula']!r} is unknown")
        correlation = arrays[f"{prefix}.correlation"]
    marginals = [found[j] for j in range(len(found))]
    inputs = JointLaw(
        marginals, names=meta["names"], groups=meta["groups"], correlation=correlation
    )
    tree = None
    if "structure" in meta:
        positions: list[int] = []
        tree = _read_node(meta["structure"], positions)
        if positions != list(range(inputs.dim)) or not isinstance(tree, Branch):
            raise ValueError("the structure does not fit the inputs")
    return inputs.replace(tree=tree, doubts=tuple(map(str, meta.get("warnings", ()))))


def _write_node(node: Node) -> Json | None:
    if isinstance(node, Constant):
        return None
    if isinstance(node, Leaf):
        entry: Json = {"input": node.position}
        for key, kind in _TYPES.items():
            if node.written_as is kind:
                entry |= {"type": key, "exact": node.exact}
        return entry
    children = [_write_node(child) for child in node.children]
    if node.form in ("list", "tuple"):
        return {"list": children}
    # Pairs, since the order of a JSON object's keys may not be kept.
    pairs = zip(node.keys, children, strict=True)
    return {"dict": [[k if type(k) is int else str(k), c] for k, c in pairs if c is not None]}


def _read_node(entry: Json | None, positions: list[int]) -> Node:
    if entry is None:
        return Constant(None, [])
    if "input" in entry:
        positions.append(entry["input"])
        kind = _TYPES[entry["type"]] if "type" in entry else None
        return Leaf(entry["input"], kind, entry.get("exact"))
    if "list" in entry:
        form, pairs = "list", list(enumerate(entry["list"]))
    else:
        form, pairs = "dict", entry["dict"]
    children = tuple(_read_node(child, positions) for _, child in pairs)
    return Branch(form, tuple(key for key, _ in pairs), children)
