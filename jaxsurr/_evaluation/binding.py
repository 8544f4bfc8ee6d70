"""Matching a model to its inputs, so that estimators see a function from one array to another."""

from collections.abc import Callable
from inspect import Parameter
from typing import Any, NamedTuple

from jaxsurr._evaluation.blackbox.model import BlackBox
from jaxsurr._evaluation.calling import calling_of, key_parameter
from jaxsurr._evaluation.flat_function import FlatFunction
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.outputs import Outputs, Part

Check = Callable[[Outputs], Any]


class BoundModel(NamedTuple):
    """A model as a function from a row of its inputs to one array.

    Attributes:
        model: That function, for `evaluator`.
        stochastic: Whether each run needs a key.
        outputs: Gives the structure of the array. A black box may know it only after its runs.
        calls_out: Whether a run does something outside JAX.
    """

    model: Callable[..., Any]
    stochastic: bool
    outputs: Callable[[], Outputs]
    calls_out: bool


def _offers_key(parameter: Parameter | None, keyless: str | None) -> bool:
    """Whether to give a key to a model with this `key_parameter`."""
    if parameter is None:
        return False
    if keyless and parameter.default is parameter.empty:
        raise TypeError(
            f"{keyless} cannot take a model with a parameter `key`: it rests on derivatives, which "
            "cannot tell noise from a jump. Use js.sobol, or fix the key with functools.partial."
        )
    return keyless is None


def bind_function(
    model: Callable[..., Any], inputs: JointLaw, check: Check, keyless: str | None
) -> BoundModel:
    """`Evaluator.bind` for a JAX model. One from an array to an array is left as it is."""
    calling = calling_of(model, inputs)
    parameter, flat = key_parameter(model, calling), FlatFunction(model, inputs, calling)
    stochastic = _offers_key(parameter, keyless)
    # Every equinox layer takes key=None, and most ignore it.
    if not flat.trace(stochastic) and parameter is not None and parameter.default is None:
        stochastic = False
    outputs = flat.outputs
    check(outputs)
    if calling is None and outputs == Part(outputs.shape):
        return BoundModel(model, stochastic, lambda: outputs, flat.calls_out)
    return BoundModel(flat, stochastic, lambda: outputs, flat.calls_out)


def bind_black_box(
    box: BlackBox, inputs: JointLaw, check: Check, keyless: str | None
) -> BoundModel:
    """`Evaluator.bind` for a black box."""
    calling = calling_of(box.__wrapped__, inputs)
    if inputs.traced_constants:
        raise TypeError(
            "The constant fields of a black box's inputs cannot be traced: make the inputs "
            "outside jit and vmap."
        )
    stochastic = _offers_key(key_parameter(box.__wrapped__, calling), keyless)
    box = box.bound(calling, check)
    check(box.outputs())
    return BoundModel(box, stochastic, box.outputs, True)
