"""Containers of predictions, for the cases in which the model's own class cannot serve."""

import operator
from collections.abc import Callable, ItemsView, Iterator, KeysView, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree


@jax.tree_util.register_pytree_node_class
class Fields(dict[str, PyTree]):
    """A dict whose entries are attributes too. It stands for a class that a file cannot hold."""

    def __getattr__(self, name: str) -> PyTree:
        if name not in self:
            raise AttributeError(name)
        return self[name]

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], tuple[str, ...]]:
        return tuple(dict.values(self)), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Sequence[PyTree]) -> "Fields":
        return cls(zip(names, values, strict=True))


@jax.tree_util.register_pytree_node_class
class NamedArray:
    """Outputs of one shape, stacked in an array, that can also be read by name.

    `values["kwh"]` and `values.kwh` are one output. All else is as for the array. Both forms are
    leaves, since after `vmap` or `jacobian` nothing tells on which axis the names lie.
    """

    __array_priority__ = 1000  # so that NumPy leaves `array + self` to this class

    def __init__(self, array: jax.Array, named: dict[str, PyTree]) -> None:
        self._array, self._named = array, named

    def keys(self) -> KeysView[str]:
        """The outputs' names."""
        return self._named.keys()

    def items(self) -> ItemsView[str, PyTree]:
        """The outputs with their names."""
        return self._named.items()

    def __getitem__(self, where: object) -> jax.Array:
        if isinstance(where, str):
            return self._named[where]
        return self._array[where]

    def __getattr__(self, name: str) -> PyTree:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._named:
            return self._named[name]
        return getattr(self._array, name)

    def __contains__(self, name: object) -> bool:
        return name in self._named

    def __iter__(self) -> Iterator[jax.Array]:
        return iter(self._array)

    def __len__(self) -> int:
        return len(self._array)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._array, dtype, copy=copy)

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self._array)

    def __repr__(self) -> str:
        return f"NamedArray({self._named!r})"

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], tuple[str, ...]]:
        return (self._array, *self._named.values()), tuple(self._named)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], leaves: Sequence[PyTree]) -> "NamedArray":
        return cls(leaves[0], dict(zip(names, leaves[1:], strict=True)))


def _on_arrays(
    operation: Callable[..., jax.Array], reflected: bool = False
) -> Callable[..., jax.Array]:
    def method(*operands: object) -> jax.Array:
        arrays = [a._array if isinstance(a, NamedArray) else a for a in operands]
        if reflected:
            arrays.reverse()
        return operation(*arrays)

    return method


for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs"):
    setattr(NamedArray, f"__{_name}__", _on_arrays(getattr(operator, _name)))
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"):
    setattr(NamedArray, f"__{_name}__", _on_arrays(getattr(operator, _name)))
    setattr(NamedArray, f"__r{_name}__", _on_arrays(getattr(operator, _name), reflected=True))
