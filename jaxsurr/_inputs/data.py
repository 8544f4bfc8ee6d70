"""The one reader of points and runs that the user brings."""

from collections.abc import Hashable, Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_traced
from jaxsurr._core.diagnostics import name_some
from jaxsurr._inputs.columns import (
    RowLabels,
    aligned,
    as_cells,
    is_frame,
    is_series,
    named_columns,
    read_column,
    read_values,
    row_labels,
)
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._inputs.structure import Branch, Node
from jaxsurr._names.tree import child_name, fields_of, is_record

_ABSENT = object()  # marks a column that was not given, since `None` may be a category


def _entries(inputs: JointLaw, data: PyTree) -> list[tuple[Hashable, PyTree]] | None:
    """The labelled parts of `data`, or `None` if it goes by position."""
    if is_series(data):
        labelled = any(str(label) in inputs.names for label in data.index)
        if labelled or inputs.is_tree or (inputs.dim > 1 and data.index.dtype.kind not in "iu"):
            return list(data.items())
        return None
    if is_record(data):
        fields = fields_of(data)
        if not isinstance(data, tuple) or inputs.is_tree or set(fields) & set(inputs.names):
            return list(fields.items())
    return named_columns(data)


def _gather(node: Node, name: str, value: PyTree, found: list[tuple[str, PyTree]]) -> None:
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
        parts = {
            k: array[..., k, *[slice(None)] * (len(node.shape) - 1)] for k in range(node.shape[0])
        }
    elif is_record(value):
        parts = fields_of(value)
    elif isinstance(value, list | tuple):
        parts = dict(enumerate(value))
    else:
        parts = dict(value.items() if is_series(value) else named_columns(value) or ())
    parts = {str(key): part for key, part in parts.items()}
    for key, child in zip(node.keys, node.children, strict=True):
        if str(key) in parts:
            _gather(child, child_name(name, node.form, key), parts[str(key)], found)


def _by_name(inputs: JointLaw, entries: list[tuple[Hashable, PyTree]], what: str) -> list[PyTree]:
    """Each input's column, or `_ABSENT` for a fixed input that has none. Others are left out."""
    tree = inputs.tree
    nodes = dict(zip(tree.keys, tree.children, strict=True)) if tree else {}
    found: list[tuple[str, PyTree]] = []
    for label, value in entries:
        if str(label) in nodes:
            _gather(nodes[str(label)], str(label), value, found)
        else:
            found.append((str(label), value))
    labels, columns = [label for label, _ in found], dict(found)
    if missing := [inputs.names[j] for j in inputs.free if inputs.names[j] not in columns]:
        raise ValueError(
            f"{what} has no column for {name_some(missing)}. Its columns are {name_some(labels)}: "
            "rename them, or pass an array to match by position."
        )
    for name in inputs.names:
        if labels.count(name) > 1:
            raise ValueError(f"{what} has {labels.count(name)} columns named {name!r}.")
    rows = row_labels(columns)
    return [
        aligned(columns[name], rows, repr(name)) if name in columns else _ABSENT
        for name in inputs.names
    ]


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


def as_points(inputs: JointLaw, x: PyTree) -> EitherArray:
    """`x` as floats in flat coding, with the inputs on the last axis.

    Whatever has labels is matched to the inputs by name, and an array by position. Concrete
    points come back as NumPy float64.
    """
    if isinstance(x, list) and x and all(isinstance(row, Mapping) for row in x):
        return np.stack([as_points(inputs, row) for row in x])
    laws, entries = inputs.discrete_laws(), _entries(inputs, x)
    coded = False
    if entries is not None:
        columns = _by_name(inputs, entries, "x")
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


def read_gradients(inputs: JointLaw, gradients: PyTree, rows: RowLabels = None) -> EitherArray:
    if not (is_frame(gradients) or isinstance(gradients, Mapping) or is_record(gradients)):
        return read_values(aligned(gradients, rows, "gradients"), "gradients")
    entries = _entries(inputs, gradients)
    if entries is None:
        return read_values(gradients, "gradients")
    entries = [(label, aligned(column, rows, "gradients")) for label, column in entries]
    columns = [
        read_values(0 if column is _ABSENT else column, f"Column {name!r} of gradients")
        for name, column in zip(inputs.names, _by_name(inputs, entries, "gradients"), strict=True)
    ]
    return _side_by_side(inputs, columns, "gradients")


def given_data(
    inputs: JointLaw, x: PyTree, y: PyTree, gradients: PyTree = None, *, warn: bool = True
) -> tuple[EitherArray, EitherArray, EitherArray | None]:
    """Arrays of shapes `(n, d)`, `(n, *output)` and `(n, *output, d)` or `None`.

    Concrete data come back as NumPy float64.
    """
    d, rows = inputs.dim, row_labels(x)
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
