"""Reading the pair `(value, gradient)` that a model returns with `derivatives="given"`.

The result of a run is then one array, with a last axis that holds the value and then its slope in
each input. So a run is shared out, journaled and judged as any other is.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_traced
from jaxsurr._core.diagnostics import name_some
from jaxsurr._evaluation.calling import Calling
from jaxsurr._evaluation.structure import (
    Convert,
    IncompleteOutputError,
    entries_of,
    has_names,
    take_apart,
)
from jaxsurr._inputs import structure
from jaxsurr._inputs.data import read_gradients
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.matching import is_frame, labelled
from jaxsurr._names.outputs import Outputs, Part
from jaxsurr._names.tree import Tree, child_name


def sloped_inputs(inputs: JointLaw) -> list[int]:
    """The positions of the inputs that have a slope: those that are neither fixed nor discrete."""
    return sorted(set(inputs.free) - set(inputs.discrete))


def _positions(node: structure.Node) -> list[int]:
    """The positions of the inputs inside one of the model's arguments."""
    leaves = [leaf for _, leaf in node.walk()] if isinstance(node, Tree) else [node]
    return [leaf.position for leaf in leaves if isinstance(leaf, structure.Leaf)]


def _is_nan(value: object) -> bool:
    return isinstance(value, float | np.floating) and math.isnan(value)


def _without_float0(leaf: PyTree) -> PyTree:
    """JAX gives an integer a slope of the type `float0`, which holds no numbers."""
    if isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype == jax.dtypes.float0:
        return np.zeros(leaf.shape, np.float32)
    return leaf


def _name(output: str) -> str:
    return f"The gradient of {output!r}" if output else "The gradient"


class GivenGradients(NamedTuple):
    """How to match a model's gradients to its inputs.

    Attributes:
        inputs: The inputs without their arrays, which may be traced and are not needed here.
        arguments: The names at the top of the inputs, in the order in which the model takes them,
            with the positions of the inputs in each. It is empty if the model takes one array.
        columns: The inputs that the last axis of an array can stand for, in that order: all of
            them, those that vary, or those that have a slope.
    """

    inputs: JointLaw
    arguments: dict[Hashable, list[int]]
    columns: tuple[list[int], ...]

    @classmethod
    def of(cls, inputs: JointLaw, calling: Calling | None) -> "GivenGradients":
        arguments, order = {}, list(range(inputs.dim))
        if calling is not None:
            nodes = inputs.as_written.entries()
            names = calling.positional + calling.keywords if calling.keywords is not None else nodes
            arguments = {name: _positions(nodes[name]) for name in names}
            order = [j for positions in arguments.values() for j in positions]
        choices = set(order), set(inputs.free), set(sloped_inputs(inputs))
        columns = tuple([j for j in order if j in chosen] for chosen in choices)
        return cls(jax.tree.map(lambda _: None, inputs), arguments, columns)

    def take_apart(
        self, pair: PyTree, convert: Convert, *, lead: int = 0, by_name: bool = False
    ) -> tuple[Outputs, list[EitherArray]]:
        """As `structure.take_apart` for the value, with the slopes on a last axis of each part."""
        if pair is None or _is_nan(pair):  # a run that has failed need not return a pair
            pair = pair, pair
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                "With derivatives='given' the model must return a pair (value, gradient), as "
                f"jax.value_and_grad does, not {pair!r:.80}."
            )
        value, gradient = pair[0], jax.tree.map(_without_float0, pair[1])
        outputs, arrays = take_apart(value, convert, lead=lead, by_name=by_name)
        module = np if all(isinstance(array, np.ndarray) for array in arrays) else jnp
        if _is_nan(gradient) or (module is np and not any(np.isfinite(a).any() for a in arrays)):
            slopes = [module.full((*a.shape, self.inputs.dim), np.nan, a.dtype) for a in arrays]
        else:
            slopes = []
            pairs = zip(_by_output(outputs, gradient, "", lead), arrays, strict=True)
            for (name, own), array in pairs:
                if not isinstance(value, tuple):  # else a tuple has an entry for each output
                    own = self._with_names(own, array.shape)
                slopes.append(self._slopes(own, array.shape, name, convert))
        pairs = zip(arrays, slopes, strict=True)
        return outputs, [module.concatenate([a[..., None], s], axis=-1) for a, s in pairs]

    def _with_names(self, gradient: PyTree, shape: tuple[int, ...]) -> PyTree:
        """A dict in place of a tuple with an entry for each argument, as `argnums` gives."""
        if type(gradient) is not tuple and (shape or type(gradient) is not list):
            return gradient
        choices = [
            [name for name, own in self.arguments.items() if not set(own).isdisjoint(columns)]
            for columns in self.columns
        ]
        for names in (list(self.arguments), *choices):
            if names and len(names) == len(gradient):
                return dict(zip(names, gradient, strict=True))
        return gradient

    def _slopes(
        self, gradient: PyTree, shape: tuple[int, ...], output: str, convert: Convert
    ) -> EitherArray:
        """The slopes of one part as `(*shape, d)`. They are 0 in an input that has none."""
        d, choices = self.inputs.dim, self.columns
        if labelled(gradient, self.inputs.names) is not None:
            gradient, choices = read_gradients(self.inputs, gradient), [list(range(d))]
            if gradient.shape == (d,):  # slopes that are the same all along a series
                gradient = gradient[(None,) * len(shape)] + np.zeros((*shape, d), gradient.dtype)
        array = None if gradient is None else convert(gradient, f"{output} gradient".strip())
        if array is None:
            mistake = TypeError(f"{_name(output)} must be an array or a dict, not None.")
            raise IncompleteOutputError("None for a gradient", mistake)
        columns = next((c for c in choices if _fits(array.shape, shape, len(c))), None)
        if columns is None:
            raise ValueError(
                f"{_name(output)} has shape {array.shape}. It must have the shape {(*shape, d)}, "
                "with the inputs on its last axis, or be a dict by the inputs' names."
            )
        source = np.zeros(d, np.int32)
        source[columns] = range(len(columns))
        slopes = array.reshape(*shape, len(columns))[..., source]
        has_slope = np.broadcast_to(np.isin(range(d), self.columns[-1]), slopes.shape)
        return (jnp if is_traced(slopes) else np).where(has_slope, slopes, 0)


def _fits(found: tuple[int, ...], shape: tuple[int, ...], count: int) -> bool:
    """Whether `found` is `shape` and then `count` numbers, but for axes of length 1."""
    axes, leading = [size for size in found if size != 1], [size for size in shape if size != 1]
    return axes[: len(leading)] == leading and math.prod(axes[len(leading) :]) == count


def _by_output(
    outputs: Outputs, gradient: PyTree, name: str, lead: int
) -> list[tuple[str, PyTree]]:
    """The name and the gradient of each part, from a gradient in the structure of the outputs."""
    if isinstance(outputs, Part) or gradient is None:
        return [
            (child_name(name, "dict", part) if part else name, gradient) for part in outputs.parts
        ]
    entries = _entries(gradient, outputs.keys, outputs.form != "dict", lead)
    if missing := [str(key) for key in outputs.keys if key not in entries]:
        raise ValueError(
            f"{_name(name)} has no entry for the output(s) {name_some(missing)}. It must have the "
            "structure of the value, with a gradient in place of each output."
        )
    found = []
    for key, child in zip(outputs.keys, outputs.children, strict=True):
        found += _by_output(child, entries[key], child_name(name, outputs.form, key), lead)
    return found


def _entries(
    gradient: PyTree, keys: Sequence[Hashable], by_position: bool, lead: int
) -> dict[Hashable, PyTree]:
    """What a container of gradients holds for each output. A table has a row for each."""
    if is_frame(gradient):
        return dict(gradient.iterrows())
    if has_names(gradient):
        return entries_of(gradient)
    if getattr(gradient, "ndim", 0) > lead:
        gradient = list(gradient.swapaxes(0, lead))
    if by_position and isinstance(gradient, list | tuple) and len(gradient) == len(keys):
        return dict(zip(keys, gradient, strict=True))
    return {}
