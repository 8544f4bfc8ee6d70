"""Results that the user brings to `fit` or to a plan, with the names that they have."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_traced
from jaxsurr._evaluation.agreement import stack_rows
from jaxsurr._evaluation.structure import has_names, take_apart
from jaxsurr._inputs.columns import aligned, read_values, row_labels
from jaxsurr._names.matching import is_series
from jaxsurr._names.outputs import Group, Outputs, Part, split, stack

if TYPE_CHECKING:
    import pandas


def _what(name: str) -> str:
    return f"Output {name!r}" if name else "y"


def read_results(y: PyTree, rows: "pandas.Index | None" = None) -> tuple[Outputs, EitherArray]:
    """The structure of one run's result, and the values of all runs as `(n, *outputs.shape)`.

    `y` is an array, a frame, a dict or another pytree of columns, or a list with a result for
    each run. pandas objects are put in the order of the index `rows`, or else of the first.
    """
    if type(y) in (list, tuple) and any(map(has_names, y)):
        if not is_traced(y):
            return stack_rows(y, lambda value, name: read_values(value, _what(name)), False)
        y = jax.tree.map(lambda *cells: jnp.stack(cells), *y)
    if rows is None:
        rows = row_labels(y)

    def convert(value: PyTree, name: str) -> EitherArray | None:
        if value is None and name:
            return None
        value = aligned(value, rows, _what(name))
        if is_series(value) and value.dtype == object:
            value = value.tolist()  # its cells may be vectors
        return read_values(value, _what(name))

    outputs, arrays = take_apart(y, convert, lead=1)
    if isinstance(outputs, Part):
        return outputs, arrays[0]
    if not arrays:
        raise ValueError("y is empty: it must hold at least one output.")
    lengths = {array.shape[:1]: name for name, array in zip(outputs.parts, arrays, strict=True)}
    if len(lengths) > 1 or () in lengths:
        sizes = ", ".join(f"{name!r} has {(*length, 0)[0]}" for length, name in lengths.items())
        raise ValueError(f"Each output in y needs one row a run, but {sizes}.")
    return outputs, stack(outputs, arrays, 1)


def read_slopes(gradients: PyTree, outputs: Outputs) -> PyTree:
    """Gradients as one array, if they are a dict with the outputs' names; else as they are."""
    if not (isinstance(outputs, Group) and isinstance(gradients, Mapping)):
        return gradients
    if set(gradients) != set(outputs.keys):
        raise ValueError(
            "gradients must have the same keys as y, each with the inputs on its last axis."
        )
    found, values = read_results(gradients)
    named = dict(zip(found.parts, split(found, values), strict=True))
    for name, part in outputs.parts.items():
        if name not in named or named[name].shape[1:-1] != part.shape or named[name].ndim < 2:
            raise ValueError(
                f"The gradients of {name!r} must have its own shape, and a last axis of inputs."
            )
    return stack(outputs, [named[name] for name in outputs.parts], 1)
