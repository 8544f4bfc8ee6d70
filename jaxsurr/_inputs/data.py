"""The one reader of points and runs that the user brings."""

from collections.abc import Iterable, Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_traced
from jaxsurr._inputs.columns import (
    RowLabels,
    aligned,
    as_cells,
    read_column,
    read_values,
    row_labels,
)
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._inputs.structure import Branch, Node
from jaxsurr._names.matching import is_series, labelled, match_names
from jaxsurr._names.tree import child_name, is_record

_ABSENT = object()  # marks a column that was not given, since `None` may be a category


def _entries(inputs: JointLaw, data: PyTree) -> list[tuple[str, PyTree]] | None:
    """The labelled parts of `data`, or `None` if it goes by position."""
    entries = labelled(data, inputs.names)
    if entries is None or inputs.is_tree or any(label in inputs.names for label, _ in entries):
        return entries
    # A NamedTuple is an array too. Of a single input, a Series is a column with labelled rows.
    is_column = inputs.dim == 1 and getattr(data, "ndim", None) == 1 and hasattr(data, "loc")
    return None if isinstance(data, tuple) or is_column else entries


def _gather(node: Node | None, name: str, value: PyTree, found: list[tuple[str, PyTree]]) -> None:
    """Add the parts of `value` to `found` under their flat names, as far as `node` is nested."""
    if not isinstance(node, Branch):
        found.append((name, value))
        return
    if node.shape is not None:
        if is_series(value) and value.dtype == object:
            value = value.tolist()  # a column whose cells are vectors
        array = jnp.asarray(value) if is_traced(value) else as_cells(value)
        if array.shape[-len(node.shape) :] != node.shape:
            raise ValueError(f"{name!r} must have last axes {node.shape}, not {array.shape}.")
        inner = [slice(None)] * (len(node.shape) - 1)
        parts = {str(k): array[..., k, *inner] for k in range(node.shape[0])}
    elif isinstance(value, list | tuple) and not is_record(value):
        parts = {str(k): part for k, part in enumerate(value)}
    else:
        parts = dict(labelled(value, list(map(str, node.keys))) or ())
    for key, child in node.entries().items():
        if str(key) in parts:
            _gather(child, child_name(name, node.form, key), parts[str(key)], found)


def _by_name(
    inputs: JointLaw,
    entries: list[tuple[str, PyTree]],
    what: str,
    optional: Iterable[int],
    or_position: bool = False,
) -> list[PyTree]:
    """Each input's column, or `_ABSENT` for an `optional` one that has none."""
    nodes = inputs.as_written.entries()
    found: list[tuple[str, PyTree]] = []
    for label, value in entries:
        _gather(nodes.get(label), label, value, found)
    defaults = {inputs.names[j]: _ABSENT for j in optional}
    columns = match_names(
        what, found, inputs.names, noun="column", defaults=defaults, or_position=or_position
    )
    rows = row_labels(dict(found))
    return [aligned(c, rows, repr(name)) for name, c in zip(inputs.names, columns, strict=True)]


def _side_by_side(inputs: JointLaw, columns: list[EitherArray], what: str) -> EitherArray:
    """Columns as the last axis of one array. A scalar serves every row."""
    shapes = {np.shape(c): name for name, c in zip(inputs.names, columns, strict=True)}
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        sizes = ", ".join(f"{name!r} has {shape}" for shape, name in shapes.items())
        raise ValueError(f"The columns of {what} differ in shape: {sizes}.") from None
    if is_traced(columns):
        return jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(c, float) for c in columns)), axis=-1)
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def as_points(inputs: JointLaw, x: PyTree, or_position: bool = False) -> EitherArray:
    """`x` as floats in flat coding, with the inputs on the last axis.

    Whatever has labels is matched to the inputs by name, and an array by position. Concrete
    points come back as NumPy float64. `or_position` is as in `match_names`.
    """
    if isinstance(x, list) and x and all(isinstance(row, Mapping) for row in x):
        return np.stack([as_points(inputs, row) for row in x])
    laws, entries = inputs.discrete_laws(), _entries(inputs, x)
    coded = False
    if entries is not None:
        columns = _by_name(inputs, entries, "x", inputs.fixed, or_position)
    elif not laws or is_traced(x):
        return read_values(x, "x")
    else:
        cells = as_cells(x)
        coded = cells.dtype != object
        if inputs.dim == 1:
            return read_column(inputs.names[0], laws[0], cells, coded)
        if cells.shape[-1:] != (inputs.dim,):
            raise ValueError(f"x must have shape (n, {inputs.dim}), not {cells.shape}.")
        columns: list[PyTree] = [cells[..., j] for j in range(inputs.dim)]
    marginals = inputs.marginals if any(column is _ABSENT for column in columns) else ()
    for j, name in enumerate(inputs.names):
        if columns[j] is _ABSENT:
            columns[j] = read_values(marginals[j].support()[0])
        else:
            columns[j] = read_column(name, laws.get(j), columns[j], coded)
    return _side_by_side(inputs, columns, "x")


def per_input(
    inputs: JointLaw, values: PyTree, what: str, fill: float = 0.0, or_position: bool = False
) -> PyTree:
    """Labelled numbers as an array with the inputs on its last axis; any other values as they are.

    A fixed input needs no entry, and then gets `fill`.
    """
    entries = _entries(inputs, values)
    if entries is None:
        return values
    return _numbers(inputs, _by_name(inputs, entries, what, inputs.fixed, or_position), what, fill)


def _numbers(inputs: JointLaw, columns: list[PyTree], what: str, fill: float) -> EitherArray:
    arrays = [
        read_values(fill if column is _ABSENT else column, f"Column {name!r} of {what}")
        for name, column in zip(inputs.names, columns, strict=True)
    ]
    return _side_by_side(inputs, arrays, what)


def read_gradients(inputs: JointLaw, gradients: PyTree, rows: RowLabels = None) -> EitherArray:
    """Gradients with the inputs on their last axis. Those of fixed and discrete inputs may lack."""
    entries = _entries(inputs, gradients)
    if entries is None:
        return read_values(aligned(gradients, rows, "gradients"), "gradients")
    entries = [(label, aligned(column, rows, "gradients")) for label, column in entries]
    columns = _by_name(inputs, entries, "gradients", (*inputs.fixed, *inputs.discrete))
    return _numbers(inputs, columns, "gradients", 0.0)


def given_data(
    inputs: JointLaw, x: PyTree, y: PyTree, gradients: PyTree = None
) -> tuple[EitherArray, EitherArray, EitherArray | None]:
    """Arrays of shapes `(n, d)`, `(n, *output)` and `(n, *output, d)` or `None`.

    Concrete data come back as NumPy float64.
    """
    d, rows = inputs.dim, row_labels(x, inputs.names)
    x, y = as_points(inputs, x), read_values(aligned(y, rows, "y"))
    if d == 1 and x.ndim == 1:
        x = x[:, None]
    if x.ndim != 2 or x.shape[1] != d or not len(x):
        raise ValueError(f"x must have shape (n, {d}), one row a run, not {x.shape}.")
    if y.shape[:1] != x.shape[:1]:
        raise ValueError(f"x has {len(x)} rows, but y has shape {y.shape}: give one result a row.")
    if gradients is not None:
        gradients = read_gradients(inputs, gradients, rows)
        if (d == 1 and gradients.shape == y.shape) or (
            y.shape[1:] == (1,) and gradients.shape == x.shape
        ):
            gradients = gradients.reshape(*y.shape, d)
        if gradients.shape != (*y.shape, d):
            raise ValueError(f"gradients must have shape {(*y.shape, d)}, not {gradients.shape}.")
    if not is_traced(x) and not np.isfinite(x).all():
        row, j = np.argwhere(~np.isfinite(x))[0]
        raise ValueError(
            f"x is {x[row, j]} for input {inputs.names[j]!r} in row {row}: drop that row."
        )
    return x, y, gradients
