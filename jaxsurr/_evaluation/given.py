"""Results that the user brings to `fit` or to a plan, with the names that they have."""

import contextlib
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_traced
from jaxsurr._evaluation.agreement import COMMON_GRID, on_lengths, stack_rows
from jaxsurr._evaluation.failures import FailedRunsError, restate
from jaxsurr._evaluation.structure import has_names, take_apart
from jaxsurr._inputs.columns import RowLabels, aligned, read_values, row_labels
from jaxsurr._names.matching import is_series
from jaxsurr._names.outputs import Group, Outputs, Part, split, stack


def _what(name: str) -> str:
    return f"Output {name!r}" if name else "y"


def _read(value: PyTree, name: str) -> EitherArray:
    if isinstance(value, list | tuple):
        lengths = {len(row) for row in value if isinstance(row, list) or getattr(row, "ndim", 0)}
        if len(lengths) > 1:
            raise ValueError(
                f"The rows of {_what(name)} differ in length, from {min(lengths):,} to "
                f"{max(lengths):,}. {COMMON_GRID} For a run that failed, give a row of NaN."
            )
    return read_values(value, _what(name))


def _has_named_rows(y: PyTree) -> bool:
    return type(y) in (list, tuple) and any(map(has_names, y))


@contextlib.contextmanager
def naming_short_rows(y: PyTree) -> Iterator[None]:
    """A context in which a `FailedRunsError` says so, if its runs are the short results in `y`."""
    try:
        yield
    except FailedRunsError as error:
        if _has_named_rows(y):
            stack_rows(y, _read, False, sizes := set())
            restate(error, on_lengths(sizes), has_remedy=True)
        raise


def read_results(y: PyTree, rows: RowLabels = None) -> tuple[Outputs, EitherArray]:
    """The structure of one run's result, and the values of all runs as `(n, *outputs.shape)`.

    `y` is an array, a frame, a dict or another pytree of columns, or a list with a result for
    each run. pandas objects are put in the order of the index `rows`, or else of the first.
    """
    if _has_named_rows(y):
        if not is_traced(y):
            return stack_rows(y, _read, False, set())
        y = jax.tree.map(lambda *cells: jnp.stack(cells), *y)
    if rows is None:
        rows = row_labels(y)

    def convert(value: PyTree, name: str) -> EitherArray | None:
        if value is None and name:
            return None
        value = aligned(value, rows, _what(name))
        if is_series(value) and value.dtype == object:
            value = value.tolist()  # its cells may be vectors
        return _read(value, name)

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
