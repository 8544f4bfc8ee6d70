"""How a model takes its inputs: as one array, by keyword, or as one pytree."""

import inspect
import itertools
from collections.abc import Callable
from inspect import Parameter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsurr._core.diagnostics import name_some
from jaxsurr._inputs.discrete import Categorical
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._inputs.structure import Constant
from jaxsurr._names.tree import fields_of

_VARIADIC = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD
Arguments = tuple[tuple[PyTree, ...], dict[str, PyTree]]


class Calling(NamedTuple):
    """The way to call a model by name.

    Attributes:
        inputs: The inputs without their arrays, which may be traced and are not needed here.
        keywords: The parameters to give by keyword, or `None` to give the point whole.
        positional: The parameters that take no keyword, in their order.
    """

    inputs: JointLaw
    keywords: tuple[str, ...] | None
    positional: tuple[str, ...] = ()

    def arguments(self, point: PyTree) -> Arguments:
        """The arguments for a point in the structure of the inputs."""
        if self.keywords is None:
            return (point,), {}
        fields = point if isinstance(point, dict) else fields_of(point)
        return tuple(fields[n] for n in self.positional), {n: fields[n] for n in self.keywords}

    def for_host(self, points: np.ndarray) -> Arguments:
        """A black box's arguments: Python's values for one point, and columns for several."""
        if points.ndim == 1:
            return self.arguments(self.inputs.to_python(points))
        return self.arguments(self.inputs.to_columns(points))

    def content(self) -> tuple[object, ...]:
        """All that a black box gets besides the numbers of its point."""
        inputs = self.inputs
        laws = sorted(inputs.discrete_laws().items())
        labels = [(j, law.labels()) for j, law in laws if isinstance(law, Categorical)]
        constants = [(name, node.value(())) for name, node in inputs.as_written.constants()]
        return inputs.names, labels, constants


def _parameters(model: Callable[..., object]) -> dict[str, Parameter]:
    """The model's parameters. A wrapper's are those of what it wraps only if it passes all on."""
    for follow in (False, True):
        try:
            found = dict(inspect.signature(model, follow_wrapped=follow).parameters)
        except (TypeError, ValueError):
            continue
        if follow or not set(_VARIADIC) <= {parameter.kind for parameter in found.values()}:
            return found
    return {"x": Parameter("x", Parameter.POSITIONAL_ONLY)}


def key_parameter(model: Callable[..., object], calling: Calling | None) -> Parameter | None:
    """The model's parameter `key`, unless an input fills it or its default is a key."""
    parameters = _parameters(model)
    parameter = parameters.get("key")
    if parameter is None or parameter.kind in _VARIADIC:
        return None
    if calling is None or calling.keywords is None:
        is_filled = next(iter(parameters)) == "key"
    else:
        is_filled = "key" in calling.keywords + calling.positional
    if is_filled or not (parameter.default is None or parameter.default is parameter.empty):
        return None
    return parameter


def _takes_one_argument(parameters: dict[str, Parameter]) -> bool:
    """Whether the model can be called as `f(x)`, with a key if it wants one."""
    if not parameters:
        return False
    first, *rest = parameters.values()
    if first.kind in (Parameter.KEYWORD_ONLY, Parameter.VAR_KEYWORD):
        return False
    return all(p.default is not p.empty or p.kind in _VARIADIC or p.name == "key" for p in rest)


def _top_level(inputs: JointLaw) -> tuple[list[str], list[str]]:
    """The names at the top of the inputs' structure, and those of them that hold inputs."""
    nodes = {str(key): node for key, node in inputs.as_written.entries().items()}
    return list(nodes), [name for name, node in nodes.items() if not isinstance(node, Constant)]


def _wants_keywords(parameters: dict[str, Parameter], inputs: JointLaw) -> bool:
    if not _takes_one_argument(parameters):
        return True
    _, names = _top_level(inputs)
    matched = [n for n in names if n in parameters and parameters[n].kind not in _VARIADIC]
    # Two matches are no accident, and the array must not land in the first of them.
    if len(matched) >= 2:
        return True
    if not inputs.is_tree or next(iter(parameters)) not in matched:
        return False
    return len(names) == 1 or inputs.as_written.form == "dict"


def calling_of(
    model: Callable[..., object], inputs: JointLaw, by_position: bool = False
) -> Calling | None:
    """How to call the model by name, or `None` if it takes one array.

    With `by_position`, inputs are matched by name but passed by position where they can be, as
    `jax.value_and_grad` needs them.
    """
    parameters = _parameters(model)
    by_keyword = _wants_keywords(parameters, inputs)
    if not (by_keyword or inputs.is_tree):
        return None
    bare = jax.tree.map(lambda _: None, inputs)
    if not by_keyword:
        return Calling(bare, None)
    offered, needed = _top_level(inputs)
    own = {name: p for name, p in parameters.items() if p.kind not in _VARIADIC}
    takes_any = any(p.kind is Parameter.VAR_KEYWORD for p in parameters.values())
    lacking = [name for name in needed if name not in own and not takes_any]
    required = [name for name, p in own.items() if p.default is p.empty and name != "key"]
    only_positional = [name for name, p in own.items() if p.kind is Parameter.POSITIONAL_ONLY]
    positional = tuple(name for name in only_positional if name in offered)
    # A positional parameter cannot be skipped on the way to a later one.
    required += only_positional[: len(positional)]
    unfilled = [name for name in dict.fromkeys(required) if name not in offered]
    if lacking or unfilled:
        raise TypeError(_mismatch(lacking, unfilled))
    keywords = [name for name in offered if (takes_any or name in own) and name not in positional]
    if by_position:
        leading = itertools.takewhile(
            lambda name: name in offered and own[name].kind is not Parameter.KEYWORD_ONLY, own
        )
        positional = tuple(leading)
        ordered = dict.fromkeys([*own, *keywords])
        keywords = [name for name in ordered if name in keywords and name not in positional]
    return Calling(bare, tuple(keywords), positional)


def _mismatch(lacking: list[str], unfilled: list[str]) -> str:
    sentences = ["The model is called by the names of its inputs."]
    if lacking:
        sentences.append(f"It has no parameter for the input(s) {name_some(lacking, 20)}.")
    if unfilled:
        sentences.append(
            f"No input fills its parameter(s) {name_some(unfilled, 20)}: add them to the inputs, "
            "or fix them with functools.partial."
        )
    if lacking and unfilled:
        sentences.append("To go by position, pass lambda x: f(*x).")
    return " ".join(sentences)
