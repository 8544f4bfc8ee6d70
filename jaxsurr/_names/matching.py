"""Values that carry labels, and the one way in which those are matched to names."""

import collections
import warnings
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeGuard, TypeVar

import numpy as np
from jaxtyping import PyTree

from jaxsurr._core.diagnostics import ResultWarning, name_some
from jaxsurr._names.tree import fields_of, is_record

if TYPE_CHECKING:
    import pandas

T = TypeVar("T")


def is_frame(data: object) -> TypeGuard["pandas.DataFrame"]:
    """Whether `data` is a table with labelled columns, of pandas or Polars."""
    return hasattr(data, "columns") and hasattr(data, "to_numpy")


def is_series(data: object) -> TypeGuard["pandas.Series"]:
    """Whether `data` is one pandas column."""
    return hasattr(data, "iloc") and not is_frame(data)


def is_xarray(data: object) -> bool:
    """Whether `data` is a `DataArray` of xarray. A `Dataset` is a mapping of those."""
    return hasattr(data, "isel") and not isinstance(data, Mapping)


def _has_names(labels: Collection[Hashable], names: Collection[str]) -> bool:
    """Labels that are numbers only count the entries, unless they are all among the `names`."""
    if any(isinstance(label, str) for label in labels):
        return True
    return len(labels) > 0 and all(str(label) in names for label in labels)


def labelled(value: PyTree, names: Collection[str] = ()) -> list[tuple[str, PyTree]] | None:
    """The entries of `value` with their labels, or `None` if it has none and goes by position.

    It may be a dict, a record, a Series, a frame, a structured array, or an array of xarray. That
    is cut along the axis that has some of the `names`, or else along its last.
    """
    names = set(names)
    if is_xarray(value):
        indexes = {axis: value.indexes[axis] for axis in value.dims if axis in value.indexes}
        known = [axis for axis, index in indexes.items() if names & set(map(str, index))]
        axis = (None, *value.dims, *known)[-1]
        if not _has_names(indexes.get(axis, ()), names):
            return None
        parts = value.transpose(axis, ...) if value.ndim > 1 else value.to_numpy()
        entries = zip(indexes[axis], parts, strict=True)
    elif is_series(value) and not _has_names(value.index, names):
        return None
    elif isinstance(value, Mapping) or hasattr(value, "iloc"):
        entries = value.items()
    elif is_frame(value):
        entries = [(label, value[label]) for label in value.columns]
    elif isinstance(value, np.ndarray | np.void) and value.dtype.names:
        entries = [(label, value[label]) for label in value.dtype.names]
    elif is_record(value):
        entries = fields_of(value).items()
    else:
        return None
    return [(str(label), entry) for label, entry in entries]


def match_names(
    what: str,
    entries: Sequence[tuple[str, T]],
    names: Sequence[str],
    *,
    noun: str = "entry",
    defaults: Mapping[str, T] | None = None,
    allow_others: bool = True,
    or_position: bool = False,
) -> list[T]:
    """The entry for each of the names, or an error that says which is missing or repeated.

    Args:
        what: The argument that the entries are of, for messages.
        entries: Pairs of a label and a value, as from `labelled`.
        names: The names, in the order wanted.
        noun: What messages call an entry.
        defaults: Values for the names that need no entry.
        allow_others: Whether to pass over entries of other names, as a table's further columns.
        or_position: Whether as many entries, with none of the names, go by position and warn.
    """
    labels, wanted = [label for label, _ in entries], set(names)
    if or_position and len(labels) == len(names) and wanted.isdisjoint(labels):
        warnings.warn(
            f"{what} has the labels {name_some(labels)}, and is taken in that order for "
            f"{name_some(names)}. Use the same names in both, or an array to match by position.",
            ResultWarning,
            stacklevel=2,
        )
        return [value for _, value in entries]
    found = {**(defaults or {}), **dict(entries)}
    if missing := [name for name in names if name not in found]:
        raise ValueError(
            f"{what} has no {noun} for {name_some(missing)}. Its labels are {name_some(labels)}: "
            "rename them, or pass an array to match by position."
        )
    for label, count in collections.Counter(labels).items():
        if count > 1 and label in wanted:
            raise ValueError(f"{what} has more than one {noun} named {label!r}.")
        if not allow_others and label not in wanted:
            raise ValueError(f"{what} names {label!r}, which is none of {name_some(names, 10)}.")
    return [found[name] for name in names]
