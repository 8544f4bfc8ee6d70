"""A point, which may be any pytree, as one row of numbers; and its bounds and scales likewise."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_number, is_traced
from jaxsurr._derivatives.records import pytree, static
from jaxsurr._designs.scheme import is_numbers
from jaxsurr._inputs.inputs import Inputs, joint_law
from jaxsurr._inputs.parse import are_default
from jaxsurr._names.matching import is_frame, is_xarray, labelled, match_names
from jaxsurr._names.tree import child_name, is_record


class _HasEnds(Protocol):
    """`scipy.optimize.Bounds`."""

    lb: np.ndarray
    ub: np.ndarray


Bounds = Inputs | Sequence[PyTree] | Mapping[str, PyTree] | EitherArray | _HasEnds | None


@pytree
class ComplexParts:
    """A complex leaf as two real ones."""

    real: EitherArray
    imag: EitherArray


def is_module(node: PyTree) -> bool:
    """Whether `node` is an equinox module, in which Python numbers are settings, not inputs."""
    return isinstance(node, eqx.Module)


def split_complex(tree: PyTree) -> PyTree:
    """Replace each complex leaf with its `ComplexParts`."""

    def as_array(leaf: PyTree) -> PyTree:
        return np.asarray(leaf) if isinstance(leaf, complex) else leaf

    def split(leaf: PyTree) -> PyTree:
        if eqx.is_inexact_array(leaf) and jnp.iscomplexobj(leaf):
            return ComplexParts(leaf.real, leaf.imag)
        return leaf

    return jax.tree.map(split, jax.tree.map(as_array, tree, is_leaf=is_module))


def join_complex(tree: PyTree) -> PyTree:
    """The inverse of `split_complex`."""

    def is_parts(node: PyTree) -> bool:
        return isinstance(node, ComplexParts)

    def join(node: PyTree) -> PyTree:
        if not is_parts(node):
            return node
        if isinstance(node.real, jax.Array):
            return jax.lax.complex(node.real, node.imag)
        return node.real + 1j * node.imag

    return jax.tree.map(join, tree, is_leaf=is_parts)


@pytree
class Unravel:
    """Turns a row back into the pytree it came from, with any `ComplexParts` joined."""

    rest: PyTree
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    # `None` stands for the precision of the row.
    dtypes: tuple[np.dtype | None, ...] = static()
    labels: tuple[str, ...] = static()  # of the entries of a point from pandas or xarray

    def __call__(self, row: EitherArray) -> PyTree:
        point = self.split(row, cast=True)
        if jax.tree.leaves(self.rest):
            point = eqx.combine(point, self.rest)
        return join_complex(point)

    def split(self, rows: EitherArray, cast: bool = False) -> PyTree:
        """Share out the last axis among the varying leaves; the other leaves are `None`."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        leaves = []
        for shape, end, dtype in zip(self.shapes, ends, self.dtypes, strict=True):
            leaf = rows
            if len(ends) > 1:
                leaf = rows[..., end - math.prod(shape) : end]
            if leaf.shape[-1:] != shape:
                leaf = leaf.reshape(rows.shape[:-1] + shape)
            if cast and dtype:
                leaf = leaf.astype(dtype)
            leaves.append(leaf)
        return self.structure.unflatten(leaves)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def names(self) -> list[str]:
        """Each input's name, as `Inputs` would give it; none if the point goes by position."""
        names = []
        tree = self.structure.unflatten(range(len(self.shapes)))
        for path, k in jax.tree.leaves_with_path(tree):
            if not path or isinstance(path[0], jax.tree_util.SequenceKey):
                return list(self.labels)
            name = ""
            for step in path:
                form = "list" if isinstance(step, jax.tree_util.SequenceKey) else "dict"
                name = child_name(name, form, jax.tree_util.keystr((step,), simple=True))
            names += [name + "".join(f"[{i}]" for i in at) for at in np.ndindex(self.shapes[k])]
        return names

    def resolution(self, dtype: np.dtype) -> np.ndarray:
        """The machine epsilon of each input, as the model gets it."""
        each = [jnp.finfo(narrow or dtype).eps for narrow in self.dtypes]
        return np.repeat(np.array(each, dtype), list(map(math.prod, self.shapes)))


def _join(leaves: list[PyTree]) -> EitherArray:
    """Concatenate leaves into a row. NumPy's stay in float64, so a black box gets every digit."""
    if any(isinstance(leaf, jax.Array) for leaf in leaves):
        parts = [jnp.ravel(jnp.asarray(leaf, float)) for leaf in leaves]
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts)
    return np.concatenate([np.ravel(np.asarray(leaf, np.float64)) for leaf in leaves])


def _as_point(x: PyTree) -> PyTree:
    """A number, an array or a list of numbers as a real array; any other pytree as it is."""
    if not (eqx.is_array(x) or is_number(x) or is_numbers(x) or hasattr(x, "__array__")):
        return x
    array = jnp.asarray(x) if isinstance(x, jax.Array) or is_traced(x) else np.asarray(x)
    return array if eqx.is_inexact_array(array) else array.astype(float)


def _cells(table: PyTree) -> list[tuple[str, PyTree]]:
    """The labelled numbers of a vector or a matrix of pandas or xarray, row by row."""
    if is_xarray(table) and table.ndim == len(table.indexes) == 2:
        table = table.to_pandas()
    if hasattr(table, "iloc") and table.ndim == 2 and labelled(table.iloc[0]):
        return [(f"{c}[{r}]", cell) for r, row in table.iterrows() for c, cell in row.items()]
    if hasattr(table, "loc") and table.ndim == 1:
        return labelled(table) or []
    return []


def flatten(x: PyTree, wide: bool = False) -> tuple[EitherArray, Unravel]:
    """The real numbers of `x` as a row, and the way back. `wide` ignores narrow leaves' types."""
    labels, x = tuple(label for label, _ in _cells(x)), _as_point(x)
    x = jax.tree.map(
        lambda a: np.asarray(a, float) if isinstance(a, float) else a, x, is_leaf=is_module
    )
    if not any(map(eqx.is_inexact_array, jax.tree.leaves(x))):
        x = jax.tree.map(
            lambda a: _as_point(a) if eqx.is_array(a) or is_number(a) else a, x, is_leaf=is_module
        )
    varying, rest = eqx.partition(x, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(varying)
    if not sum(np.size(leaf) for leaf in leaves):
        raise TypeError(f"x must be an array, or a pytree that holds real numbers, not {x!r:.80}.")
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError("x holds complex numbers: pass their real and imaginary parts.")
    working = jnp.result_type(float).itemsize
    dtypes = tuple(None if wide or a.dtype.itemsize >= working else a.dtype for a in leaves)
    return _join(leaves), Unravel(rest, structure, tuple(map(np.shape, leaves)), dtypes, labels)


def _by_name(what: str, entries: list[tuple[str, PyTree]], names: list[str]) -> EitherArray:
    return _join([_as_point(v) for v in match_names(what, entries, names, or_position=True)])


def per_input(name: str, value: PyTree, unravel: Unravel) -> EitherArray:
    """One number, one for each input, or a pytree like `x`, as a row."""
    d = unravel.size
    if (entries := _cells(value)) and (names := unravel.names()):
        return _by_name(name, entries, names)
    value = _as_point(value)
    if eqx.is_array(value):
        if value.size == d or value.ndim == 0:
            return _join([value if value.size == d else value * np.ones(d)])
    else:
        is_part = lambda a: eqx.is_array(a) or is_number(a)  # noqa: E731
        for is_leaf in (None, is_numbers):
            like = jax.tree.map(_as_point, value, is_leaf=is_leaf) if is_leaf else value
            if isinstance(like, eqx.Module):
                like = eqx.filter(like, eqx.is_inexact_array)
            try:
                parts = unravel.structure.flatten_up_to(like)
            except (TypeError, ValueError):
                continue
            pairs = list(zip(parts, unravel.shapes, strict=True))
            if all(is_part(part) and np.shape(part) in ((), shape) for part, shape in pairs):
                return _join([part * np.ones(shape) for part, shape in pairs])
        entries = labelled(value)
        if entries and all(is_number(v) for _, v in entries) and (names := unravel.names()):
            return _by_name(name, entries, names)
    raise ValueError(
        f"{name} must be one number, {d} numbers (one for each input) or a pytree like x, "
        f"not {value!r:.80}."
    )


def _labelled_ends(bounds: PyTree, unravel: Unravel) -> tuple[PyTree, PyTree] | None:
    """The lower and the upper bounds, if `bounds` gives a range for each name."""
    if isinstance(bounds, Inputs):
        law, names = joint_law(bounds), unravel.names()
        if not names or (are_default(law.names) and not set(names) <= set(law.names)):
            return law.low, law.high
        entries = [(name, j) for j, name in enumerate(law.names)]
        order = np.array(match_names("bounds", entries, names, or_position=True))
        return law.low[order], law.high[order]
    has_two_columns = is_frame(bounds) and bounds.shape[1] == 2
    if has_two_columns and set(map(str, bounds.columns)).isdisjoint(unravel.names()):
        return bounds.iloc[:, 0], bounds.iloc[:, 1]
    entries = labelled(bounds, unravel.names() if is_xarray(bounds) else ())
    if not entries:
        return None
    # A NamedTuple of two may also be the lower and the upper bounds themselves.
    if is_record(bounds) and not any(label in unravel.names() for label, _ in entries):
        return None
    if hasattr(bounds, "loc"):
        bounds = {label: tuple(np.ravel(pair)) for label, pair in entries}

    def end(side: int, default: float) -> PyTree:
        def is_pair(node: PyTree) -> bool:
            return type(node) in (tuple, list) and len(node) == 2

        def pick(pair: PyTree) -> PyTree:
            if not is_pair(pair) and np.shape(pair) != (2,):
                raise ValueError(
                    f"bounds must hold a pair (low, high) for each name, not {pair!r}."
                )
            return default if pair[side] is None else pair[side]

        return jax.tree.map(pick, bounds, is_leaf=is_pair)

    return end(0, -np.inf), end(1, np.inf)


def _ends(bounds: PyTree, d: int) -> tuple[PyTree, PyTree]:
    """The lower and the upper bounds, from any of the forms without names."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        return np.squeeze(bounds.lb), np.squeeze(bounds.ub)
    if isinstance(bounds, tuple) and len(bounds) == 2:
        return bounds
    if isinstance(bounds, np.ndarray | jax.Array) and bounds.shape in ((d, 2), (2,), (2, d)):
        if bounds.shape == (d, 2):
            return bounds[:, 0], bounds[:, 1]
        return bounds[0], bounds[1]
    if isinstance(bounds, list | tuple):
        if len(bounds) == d and all(np.shape(pair) == (2,) for pair in bounds):
            return (
                [-np.inf if low is None else low for low, _ in bounds],
                [np.inf if high is None else high for _, high in bounds],
            )
        if len(bounds) == 2:
            return bounds[0], bounds[1]
    raise ValueError(
        f"bounds must be a tuple (low, high), a list of {d} pairs, a dict of pairs or js.Inputs, "
        f"not {bounds!r:.80}."
    )


def read_bounds(
    bounds: Bounds, row: EitherArray | None, unravel: Unravel
) -> tuple[EitherArray, EitherArray] | None:
    """The lower and upper bounds as rows, checked against the point where both are known."""
    at = None if row is None or is_traced(row) else np.asarray(row)
    if at is not None and not np.isfinite(at).all():
        j = int(np.argmin(np.isfinite(at)))
        raise ValueError(f"x must be finite, but input {j} is {at[j]}.")
    if bounds is None:
        return None
    low, high = _labelled_ends(bounds, unravel) or _ends(bounds, unravel.size)
    low = per_input("The lower bound", -np.inf if low is None else low, unravel)
    high = per_input("The upper bound", np.inf if high is None else high, unravel)
    if is_traced((low, high)):
        return low, high
    # Two inputs' pairs read as (low, high) would often be valid too, so say how it was read.
    form = "A tuple is read as (low, high), and a list as one pair for each input."
    low, high = np.asarray(low, np.float64), np.asarray(high, np.float64)
    if not np.all(low <= high):
        j = int(np.argmin(low <= high))
        raise ValueError(f"Input {j} has bounds ({low[j]}, {high[j]}), not low <= high. {form}")
    if at is not None:
        kind = min((narrow or at.dtype for narrow in unravel.dtypes), key=lambda t: t.itemsize)
        inside = (low.astype(kind) <= at.astype(kind)) & (at.astype(kind) <= high.astype(kind))
        if not inside.all():
            j = int(np.argmin(inside))
            raise ValueError(
                f"Input {j} is {at[j]}, outside its bounds ({low[j]}, {high[j]}). {form}"
            )
    return low, high
