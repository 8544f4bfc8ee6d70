"""The structure of a model's output, and the way between it and one array.

The array stacks the parts if they have one shape. Otherwise it holds them flat, end to end.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsurr._names.labels import Labels
from jaxsurr._names.named_values import Fields, NamedArray
from jaxsurr._names.tree import Tree

# How a group is given back: "record" has attributes, "array" is a `NamedArray`, and "none" is the
# `None` in a JAX model's pytree.
FORMS = ("dict", "list", "tuple", "record", "array", "none")

A = TypeVar("A", bound=jax.Array | np.ndarray)


@dataclasses.dataclass(frozen=True)
class Part:
    """An output that is one number or one array. `axis` labels its first axis."""

    shape: tuple[int, ...]
    axis: Labels | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def parts(self) -> dict[str, "Part"]:
        """Itself, with no name."""
        return {"": self}

    @property
    def is_regular(self) -> bool:
        return True


@dataclasses.dataclass(frozen=True)
class Group(Tree[Part]):
    """Outputs with names. Its form is one of `FORMS`."""

    children: tuple["Outputs", ...]

    @functools.cached_property
    def parts(self) -> dict[str, Part]:
        """The arrays in the order written, by names such as `soil.k` and `peaks[0]`."""
        found = {}
        for name, part in self.walk():
            if name in found:
                raise ValueError(f"Two outputs are named {name!r}: rename one.")
            found[name] = part
        return found

    @functools.cached_property
    def size(self) -> int:
        return sum(child.size for child in self.children)

    @functools.cached_property
    def is_regular(self) -> bool:
        """Whether the children can be stacked."""
        shapes = {child.shape for child in self.children}
        return len(shapes) == 1 and all(child.is_regular for child in self.children)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the one array that holds all the parts."""
        if self.is_regular:
            return (len(self.children), *self.children[0].shape)
        return (self.size,)


Outputs = Part | Group
SCALAR = Part(())


def places(outputs: Outputs) -> dict[str, slice]:
    """Where each part lies among the numbers of one run."""
    ends = itertools.accumulate(part.size for part in outputs.parts.values())
    pairs = zip(outputs.parts.items(), ends, strict=True)
    return {name: slice(end - part.size, end) for (name, part), end in pairs}


def split(outputs: Outputs, values: A) -> list[A]:
    """Each part of `values`, whose shape is `(n, *outputs.shape, ...)`."""
    n, own = len(values), values.shape[1 + len(outputs.shape) :]
    flat = values.reshape(n, outputs.size, *own)
    pairs = zip(outputs.parts.values(), places(outputs).values(), strict=True)
    return [cast(A, flat[:, place].reshape(n, *part.shape, *own)) for part, place in pairs]


def stack(outputs: Outputs, arrays: Sequence[A], lead: int = 0) -> A:
    """One array of the parts, which may have `lead` axes before their own, and more after."""
    if isinstance(outputs, Part):
        return arrays[0]
    parts, shape = list(outputs.parts.values()), arrays[0].shape
    before, after = shape[:lead], shape[lead + len(parts[0].shape) :]
    flat = [a.reshape(*before, part.size, *after) for a, part in zip(arrays, parts, strict=True)]
    if all(isinstance(a, np.ndarray | np.generic) for a in flat):  # JAX may round float64
        joined = np.concatenate(flat, axis=lead)
    else:
        with jax.numpy_dtype_promotion("standard"):
            joined = jnp.concatenate(flat, axis=lead)
    return cast(A, joined.reshape(*before, *outputs.shape, *after))


def restore(outputs: Outputs, arrays: Sequence[A], lead: int = 0) -> PyTree:
    """The parts in the model's own structure. The arguments are those of `stack`."""
    if isinstance(outputs, Part):
        return arrays[0]
    values, start = [], 0
    for child in outputs.children:
        end = start + len(child.parts)
        values.append(restore(child, arrays[start:end], lead))
        start = end
    named: dict[Any, Any] = dict(zip(outputs.keys, values, strict=True))
    form, maker = outputs.form, outputs.maker
    if form == "array":
        return NamedArray(cast(jax.Array, stack(outputs, arrays, lead)), named)
    if isinstance(maker, jax.tree_util.PyTreeDef):
        return jax.tree.unflatten(maker, values)
    if form == "none":
        return None
    if form == "record" and maker is None:
        return Fields(named)
    return outputs.holding(values)
