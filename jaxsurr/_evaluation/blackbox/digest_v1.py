"""The digest by which a journal of version 1 knows a run's arguments, where it can be trusted.

It was taken from the printed form of the pytrees' structure and from the leaves' pickles. The first
can hide content, and the second knows a function by its name alone.
"""

import dataclasses
import datetime
import decimal
import enum
import fractions
import pathlib
import pickle
import types
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsurr._evaluation.blackbox.content import digest_bytes, is_importable, is_installed

_SCALARS = (type(None), bool, int, float, complex, str, bytes)
_VALUES = (range, bytearray, pathlib.PurePath, decimal.Decimal, fractions.Fraction, enum.Enum)
_VALUES += (datetime.date, datetime.timedelta)


def _prints_whole(data: object) -> bool:
    """Whether the repr of a pytree node's static data shows all of it."""
    if type(data) is tuple or type(data) is list:
        return all(map(_prints_whole, data))
    if type(data) is dict:
        return _prints_whole(list(data.items()))
    return type(data) in _SCALARS


def _structure_is_sound(structure: PyTree) -> bool:
    if (node := structure.node_data()) is None:
        return True
    kind, data = node
    is_named = kind is type(None) or is_importable(kind)
    return is_named and _prints_whole(data) and all(map(_structure_is_sound, structure.children()))


def _pickles_whole(value: Any) -> bool:
    """Whether a pickle holds all of `value`: it is data, with no code of the user's."""
    kind = type(value)
    if kind in _SCALARS or isinstance(value, _VALUES):
        return True
    if kind is np.ndarray or isinstance(value, np.generic):
        return not value.dtype.hasobject
    if kind in (tuple, list, set, frozenset):
        return all(map(_pickles_whole, value))
    if kind is dict:
        return all(map(_pickles_whole, value.items()))
    if dataclasses.is_dataclass(kind) or kind is types.SimpleNamespace:
        has_code = callable(value) or kind.__getstate__ is not object.__getstate__
        return not has_code and _pickles_whole(object.__getstate__(value))
    return is_importable(value) and is_installed(value.__module__)


def _leaf_is_sound(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind == "V":
        return False  # the names and types of its fields were left out
    return _pickles_whole(leaf)


def _fingerprint(leaf: object) -> bytes:
    if isinstance(leaf, np.ndarray | np.generic):
        return f"{leaf.dtype.str}{leaf.shape}".encode() + leaf.tobytes()
    if isinstance(leaf, str | bytes | int | float | pathlib.PurePath):
        return repr(leaf).encode()
    return pickle.dumps(leaf, protocol=5)  # only ever hashed, never loaded


def contexts_v1(
    structure: PyTree,
    leaves: list[PyTree],
    args: tuple[object, ...],
    varying: list[np.ndarray],
    size: int,
) -> list[str] | None:
    """Each run's digest; `None` if other arguments could have had the same one.

    `structure` and `leaves` are the points'. `varying` are the arrays, besides the points' real
    numbers, that have a row for each run.
    """
    arg_leaves, arg_structure = jax.tree.flatten(args)
    try:
        if not all(map(_structure_is_sound, (structure, arg_structure))):
            return None
        if not all(map(_leaf_is_sound, leaves + arg_leaves)):
            return None
        shapes = [leaf.shape[1:] for leaf in leaves if isinstance(leaf, np.ndarray)]
        others = [leaf for leaf in leaves if not isinstance(leaf, np.ndarray)]
        layout = f"{structure}{arg_structure}{shapes}".encode()
        shared = digest_bytes(layout, *map(_fingerprint, others + arg_leaves))
    except (RecursionError, pickle.PicklingError, AttributeError):  # a cycle, or a local class
        return None
    if not varying:
        return [shared] * size
    return [
        digest_bytes(shared.encode(), *(_fingerprint(array[k]) for array in varying))
        for k in range(size)
    ]
