"""Taking apart what a model returns: dicts, pandas objects, NamedTuples, dataclasses, pytrees."""

import dataclasses
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsurr._backend.types import EitherArray
from jaxsurr._names.labels import axis_of
from jaxsurr._names.matching import is_frame, is_series
from jaxsurr._names.named_values import Fields, NamedArray
from jaxsurr._names.outputs import Group, Outputs, Part
from jaxsurr._names.tree import child_name, fields_of, is_record

if TYPE_CHECKING:
    import pandas

# Each named output has a fit, a table and a panel. More text labels than this, as of months in a
# decade or of sites, are taken for an axis.
MOST_NAMES = 12

# Makes an array of a value, given the part's name for its errors; or `None`, for no output.
Convert = Callable[[PyTree, str], EitherArray | None]
# A container's form, its entries by their keys, and its maker: see `Group`.
_Container = tuple[str, dict[Any, PyTree], object]


class IncompleteOutputError(Exception):
    """A result that is `None` or too short, as from a solver that gave up: a failed run.

    Attributes:
        what: What was returned, to follow "returned".
        mistake: The error to raise if no run returns anything else.
    """

    def __init__(self, what: str, mistake: Exception) -> None:
        super().__init__(what)
        self.what, self.mistake = what, mistake


def not_numbers(value: object, name: str) -> TypeError:
    """The error for a result, or a part of one, that holds something other than numbers."""
    if name:
        return TypeError(f"Output {name!r} must be a number or one array, not {value!r:.80}.")
    return TypeError(
        f"The model must return a number, one array, or a dict of those, not {value!r:.80}."
    )


def _is_namedtuple(value: object) -> bool:
    return isinstance(value, tuple) and hasattr(value, "_fields")


def _are_names(labels: Collection[object]) -> bool:
    if not 0 < len(labels) <= MOST_NAMES:
        return False
    return all(isinstance(label, str) for label in labels) and len(set(labels)) == len(labels)


def _pytree_node(value: PyTree) -> _Container:
    """The form, the entries and the definition of one registered node."""
    pairs, definition = jax.tree_util.tree_flatten_with_path(value, lambda x: x is not value)
    keys = [jax.tree_util.keystr(path, simple=True) for path, _ in pairs]
    return "record", dict(zip(keys, (child for _, child in pairs), strict=True)), definition


def _container(value: PyTree) -> _Container | None:
    """The form, the entries and the maker of a value that has named entries."""
    if value is None or isinstance(value, numbers.Number | np.ndarray | jax.Array):
        return None
    if isinstance(value, NamedArray):
        return "array", dict(value.items()), None
    if isinstance(value, Mapping):
        return ("record" if isinstance(value, Fields) else "dict"), dict(value), None
    if _is_namedtuple(value):
        return "record", fields_of(value), type(value)
    if isinstance(value, list | tuple):
        return None
    if not jax.tree_util.all_leaves([value]):
        return _pytree_node(value)
    if is_record(value):
        return "record", fields_of(value), type(value)
    return None


def has_names(value: object) -> bool:
    """Whether `value` is a pandas Series, or has named entries."""
    return is_series(value) or _container(value) is not None


def entries_of(value: PyTree) -> dict[Any, PyTree]:
    """The entries of a value that `has_names`."""
    found = _container(value)
    return found[1] if found else dict(value.items())


class _Walk:
    """One pass over an output, whose arrays have `lead` axes of runs before their own."""

    def __init__(self, convert: Convert, lead: int) -> None:
        self._convert, self._lead = convert, lead
        self.arrays: list[EitherArray] = []

    def visit(self, value: PyTree, name: str) -> Outputs:
        if found := _container(value):
            return self._group(*found, name)
        if is_frame(value):
            return self._frame(value, name)
        if is_series(value) and not self._lead:
            if _are_names(value.index):
                return self._stacked(dict(value.items()), name)
            return self._part(value, name, value.index)
        if not isinstance(value, list | tuple) or self._lead or not value:
            return self._part(value, name)
        try:
            return self._part(value, name)
        except (TypeError, ValueError, IncompleteOutputError):  # its entries make no one array
            form = "list" if isinstance(value, list) else "tuple"
            return self._group(form, dict(enumerate(value)), None, name)

    def _part(
        self, value: PyTree, name: str, labels: "pandas.Index | list[str] | None" = None
    ) -> Outputs:
        array = self._convert(value, name)
        if array is None:
            return Group("none", (), ())
        self.arrays.append(array)
        return Part(array.shape[self._lead :], None if labels is None else axis_of(labels))

    def _group(self, form: str, entries: dict[Any, PyTree], maker: object, name: str) -> Group:
        children = [self.visit(v, child_name(name, form, key)) for key, v in entries.items()]
        return Group(form, tuple(entries), tuple(children), maker)

    def _stacked(self, entries: dict[Any, PyTree], name: str) -> Group:
        group = self._group("dict", entries, None, name)
        return dataclasses.replace(group, form="array") if group.is_regular else group

    def _frame(self, frame: "pandas.DataFrame", name: str) -> Outputs:
        """A table of runs has a row for each. The table of one run has an output in each column."""
        if not _are_names(frame.columns):
            labels = frame.columns if self._lead else getattr(frame, "index", None)
            return self._part(frame, name, labels)
        columns = {label: frame[label] for label in frame.columns}
        if self._lead:
            return self._stacked(columns, name)
        return self._group("dict", columns, None, name)


def take_apart(
    output: PyTree, convert: Convert, *, lead: int = 0, by_name: bool = False
) -> tuple[Outputs, list[EitherArray]]:
    """The structure of an output, and its parts as arrays.

    With `lead=1`, the output is that of many runs, on the first axis of each part. A NamedTuple of
    one shape is an array too, unless the model is called `by_name`.
    """
    walk = _Walk(convert, lead)
    outputs = walk.visit(output, "")
    if _is_namedtuple(output) and outputs.is_regular and not by_name:
        outputs = dataclasses.replace(outputs, form="array")
    return outputs, walk.arrays
