"""A tree of names, in which both a model's inputs and its outputs are written."""

import dataclasses
from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

from jaxtyping import PyTree

Leaf = TypeVar("Leaf", covariant=True)


@dataclasses.dataclass(frozen=True)
class Tree(Generic[Leaf]):
    """A container of leaves and of further trees. It is hashable, and so can be static.

    Attributes:
        form: `"dict"`, `"list"`, `"tuple"` or `"record"`, which has attributes. Outputs have more.
        keys: The key, the field or the position of each child.
        children: What they hold.
        maker: The user's class, or the definition of a pytree node, unless a file has lost it.
    """

    form: str
    keys: tuple[Hashable, ...]
    children: tuple["Leaf | Tree[Leaf]", ...]
    maker: object = None

    def walk(self, name: str = "") -> Iterator[tuple[str, Leaf]]:
        """Each leaf in the order written, with a name such as `soil.k` or `w[0]`."""
        for key, child in zip(self.keys, self.children, strict=True):
            if isinstance(child, Tree):
                yield from child.walk(child_name(name, self.form, key))
            else:
                yield child_name(name, self.form, key), child

    def holding(self, values: list[PyTree]) -> PyTree:
        """The container with these values, one for each child. No `__init__` of a class is run."""
        named = dict(zip(self.keys, values, strict=True))
        if not isinstance(self.maker, type):
            return {"dict": named, "list": values, "tuple": tuple(values)}[self.form]
        if issubclass(self.maker, tuple):
            return tuple.__new__(self.maker, values)
        instance = object.__new__(self.maker)
        for name, value in named.items():
            object.__setattr__(instance, str(name), value)
        return instance


def child_name(parent: str, form: str, key: Hashable) -> str:
    """The name of an entry of a container."""
    if not parent:
        return str(key)
    if form in ("list", "tuple"):
        return f"{parent}[{key}]"
    return f"{parent}.{key}"


def is_record(value: object) -> bool:
    """Whether `value` has named fields: a NamedTuple, a dataclass or an equinox module."""
    if isinstance(value, tuple):
        return hasattr(value, "_fields")
    return dataclasses.is_dataclass(value) and not isinstance(value, type)


def fields_of(record: PyTree) -> dict[str, PyTree]:
    """A record's fields by name."""
    if dataclasses.is_dataclass(record):
        names = [field.name for field in dataclasses.fields(record)]
        return {name: getattr(record, name) for name in names if hasattr(record, name)}
    return dict(zip(record._fields, record, strict=True))
