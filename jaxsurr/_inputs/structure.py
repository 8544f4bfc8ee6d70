"""The shape in which the user wrote the inputs, as a hashable tree, and points in that shape."""

import dataclasses
import hashlib
import re
from collections.abc import Callable, Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxsurr._core.checks import is_traced
from jaxsurr._inputs.discrete import DiscreteLaw
from jaxsurr._names.tree import Tree


@dataclasses.dataclass(frozen=True)
class Leaf:
    """One input. `written_as` is `int` or `bool` for a fixed input that was given as one."""

    position: int
    written_as: type | None = None
    exact: int | None = None  # a fixed integer too large for a float32 point to carry


@dataclasses.dataclass(frozen=True)
class Branch(Tree["Leaf | Constant"]):
    """A container of inputs, and of the constants beside them."""

    children: tuple["Node", ...]

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The shape of the array that this is, if it is a regular nest of lists of inputs."""
        if self.form not in ("list", "tuple"):
            return None
        shapes = {getattr(child, "shape", None) for child in self.children}
        if all(isinstance(child, Leaf) for child in self.children):
            return (len(self.children),)
        inner = shapes.pop()
        if shapes or inner is None:
            return None
        return (len(self.children), *inner)

    def constants(self) -> list[tuple[str, "Constant"]]:
        """Each constant in the tree, with its name."""
        return [(name, node) for name, node in self.walk() if isinstance(node, Constant)]

    def entries(self) -> dict[Hashable, "Node"]:
        """The children by their keys."""
        return dict(zip(self.keys, self.children, strict=True))


class Constant:
    """A field that holds no distribution, and reaches the model as it is.

    Equal contents compare equal, so that `jit` need not compile again. Traced arrays cannot be
    static: they are appended to `traced`, which the inputs keep among their leaves.
    """

    def __init__(self, value: PyTree, traced: list[Array]) -> None:
        leaves, self._structure = jax.tree.flatten(value)
        self._leaves = []
        for leaf in leaves:
            if is_traced(leaf):
                traced.append(leaf)
                leaf = Leaf(len(traced) - 1)
            self._leaves.append(_own_copy(leaf))

    def value(self, traced: Sequence[Array]) -> PyTree:
        leaves = [traced[x.position] if isinstance(x, Leaf) else _own_copy(x) for x in self._leaves]
        return self._structure.unflatten(leaves)

    def digest(self) -> str:
        """A fingerprint of the concrete contents, the same in every process."""
        return hashlib.sha256(_content(self.value(())).encode()).hexdigest()[:16]

    def __hash__(self) -> int:
        return len(self._leaves)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Constant) or self._structure != other._structure:
            return False
        return all(map(_same, self._leaves, other._leaves))


Node = Leaf | Branch | Constant


def _own_copy(leaf: object) -> object:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _same(a: PyTree, b: PyTree) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, np.ndarray | jax.Array):
        return a.dtype == b.dtype and a.shape == b.shape and _bytes(a) == _bytes(b)
    return isinstance(a, str | bytes | int | float | np.generic | Leaf) and a == b


def _bytes(array: Array | np.ndarray) -> bytes:
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.asarray(array).tobytes()


def _content(value: object) -> str:
    """Text that tells values apart by what they hold, and has no address in it."""
    if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
        return f"{value.dtype}{value.shape}{hashlib.sha256(_bytes(value)).hexdigest()}"
    if isinstance(value, dict):
        return str(sorted((repr(key), _content(item)) for key, item in value.items()))
    if isinstance(value, list | tuple):
        return str([_content(item) for item in value])
    if isinstance(value, set | frozenset):
        return str(sorted(map(_content, value)))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: getattr(value, f.name, None) for f in dataclasses.fields(value)}
        return type(value).__name__ + _content(fields)
    if to_csv := getattr(value, "to_csv", None):  # the repr of a table leaves rows out
        return to_csv()
    if isinstance(value, np.ndarray):
        return _content(value.tolist())
    return repr(value) if isinstance(value, str) else re.sub(r" at 0x\w+", "", repr(value))


def plain(names: Sequence[str]) -> Branch:
    """The structure of inputs that are only a list of names."""
    return Branch("dict", tuple(names), tuple(map(Leaf, range(len(names)))))


def python_point(
    tree: Branch, discrete: Mapping[int, DiscreteLaw], row: ArrayLike, traced: Sequence[Array]
) -> PyTree:
    """A flat point in the user's structure, with Python's values."""
    values = np.asarray(row, float).tolist()

    def leaf(node: Leaf) -> Hashable:
        value = values[node.position]
        if node.position in discrete:
            return discrete[node.position].label_at(value)
        if node.written_as is None:
            return value
        return node.exact or node.written_as(round(value))

    return _rebuild(tree, leaf, stack_python, traced)


def jax_point(
    tree: Branch, discrete: Mapping[int, DiscreteLaw], row: ArrayLike, traced: Sequence[Array]
) -> PyTree:
    """A flat point in the user's structure, with JAX arrays."""
    row = jnp.asarray(row)

    def leaf(node: Leaf) -> Array:
        value = row[node.position]
        dtype = node.written_as
        if node.position in discrete:
            dtype = discrete[node.position].value_type()
        if node.exact is not None:
            return jnp.asarray(node.exact, jnp.int32) if abs(node.exact) < 2**31 else value
        if dtype is bool:
            return value > 0.5
        return jnp.round(value).astype(jnp.int32) if dtype in (int, np.int32) else value

    def stack(values: list[Array]) -> Array:
        with jax.numpy_dtype_promotion("standard"):  # a vector may mix integers and floats
            return jnp.stack(values)

    return _rebuild(tree, leaf, stack, traced)


def column_point(tree: Branch, columns: Sequence[np.ndarray]) -> PyTree:
    """Several points in the user's structure, from a column of values for each input."""

    def leaf(node: Leaf) -> np.ndarray:
        if node.exact is not None:
            return np.full(len(columns[0]), node.exact)
        return np.array(columns[node.position], node.written_as)

    return _rebuild(tree, leaf, lambda parts: np.stack(parts, axis=1), ())


def _rebuild(
    node: Node,
    leaf: Callable[[Leaf], object],
    stack: Callable[[list], object],
    traced: Sequence[Array],
) -> PyTree:
    """The user's structure, with `leaf(...)` for each input and `stack(...)` for each vector."""
    if isinstance(node, Leaf):
        return leaf(node)
    if isinstance(node, Constant):
        return node.value(traced)
    values = [_rebuild(child, leaf, stack, traced) for child in node.children]
    if node.shape is not None:
        return stack(values)
    kind: PyTree = node.maker
    if hasattr(kind, "__post_init__") and hasattr(kind, "__dataclass_params__"):
        # What the class derives from its fields must be derived from this point's. But a module's
        # own `__init__` may take other arguments than its fields.
        fields = dict(zip(node.keys, values, strict=True))
        if kind.__dataclass_params__.init:
            return kind(**{f.name: fields[f.name] for f in dataclasses.fields(kind) if f.init})
    return node.holding(values)


def stack_python(values: Sequence[object]) -> np.ndarray:
    """A NumPy vector of a black box's values, in which text and other categories stay objects."""
    if all(isinstance(value, int | float | np.ndarray) for value in values):
        return np.array(values)
    return np.fromiter(values, object, len(values))
