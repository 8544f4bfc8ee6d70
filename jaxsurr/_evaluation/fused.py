"""A JAX model: one run of it, its Jacobian, and what its traced program shows."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array, PyTree

from jaxsurr._backend.types import EitherArray
from jaxsurr._evaluation.calling import Calling
from jaxsurr._evaluation.gradients import GivenGradients
from jaxsurr._evaluation.structure import IncompleteOutputError, not_numbers, take_apart
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.outputs import SCALAR, Outputs, stack

Model = Callable[..., Any]
_PROGRAMS = Jaxpr, ClosedJaxpr
_NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


def call(model: Model, x: PyTree, args: tuple[PyTree, ...] = (), key: Array | None = None) -> Array:
    """The model's output as a floating-point array."""
    try:
        # By default a GPU multiplies float32 matrices with 10 bits, too few to take differences.
        with jax.default_matmul_precision("highest"):
            output = model(x, *args) if key is None else model(x, *args, key=key)
    except (*_NOT_JAX, ValueError) as error:
        # NumPy wraps the error when a tracer is assigned into one of its arrays.
        if not isinstance(error, _NOT_JAX) and not isinstance(error.__cause__, _NOT_JAX):
            raise
        raise TypeError(
            "JAX cannot trace the model: it uses NumPy, math or a Python branch on its argument. "
            "Pass js.blackbox(f) in its place, or write it with jax.numpy."
        ) from error
    try:
        output = jnp.asarray(output)
    except (TypeError, ValueError):
        raise TypeError(
            f"The model must return a number or one array, not {type(output).__name__}."
        ) from None
    return _as_floats(output)


def _as_floats(output: Array) -> Array:
    """An output of integers or flags as real numbers."""
    if jnp.iscomplexobj(output):
        raise TypeError("The model returns complex numbers: stack their real and imaginary parts.")
    return output if jnp.issubdtype(output.dtype, jnp.floating) else output.astype(float)


def value_and_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Differentiate in the cheaper mode, or in the other if the model supports only that."""
    outputs = math.prod(jax.eval_shape(function, x).shape)
    first, second = (jax.jacrev, jax.jacfwd) if outputs <= x.size else (jax.jacfwd, jax.jacrev)

    def twice(x: Array) -> tuple[Array, Array]:
        value = function(x)
        return value, value

    try:
        jacobian, value = first(twice, has_aux=True)(x)
    except (TypeError, ValueError):  # while loops are forward only, custom VJPs reverse only
        jacobian, value = second(twice, has_aux=True)(x)
    return value, jacobian


def uses_key(function: Callable[..., Array], *arguments: PyTree) -> bool:
    """Whether `function(key, *arguments)` uses its key. Every equinox layer takes one; few do."""
    program = jax.make_jaxpr(function)(jax.eval_shape(jax.random.key, 0), *arguments).jaxpr
    return any(program.invars[0] is used for equation in program.eqns for used in equation.invars)


def calls_out(program: Jaxpr | ClosedJaxpr) -> bool:
    """Whether a program calls Python, other than in a branch, as equinox does to raise an error."""
    for equation in program.eqns:
        inner = (value for value in equation.params.values() if isinstance(value, _PROGRAMS))
        if "callback" in equation.primitive.name or any(map(calls_out, inner)):
            return True
    return bool(program.effects)


def describe(program: ClosedJaxpr) -> tuple[str, list[EitherArray]]:
    """A program's steps with their plain settings, and every number and array that it holds."""
    words, constants = [], []

    def read(value: object) -> None:
        if isinstance(value, tuple | list):
            for part in value:
                read(part)
        elif isinstance(value, int | float | str):
            words.append(str(value))
        elif isinstance(value, _PROGRAMS):
            constants.extend(getattr(value, "consts", ()))
            for equation in value.eqns:
                words.append(equation.primitive.name)
                literals = [given for given in equation.invars if isinstance(given, Literal)]
                words.extend(np.asarray(literal.val).tobytes().hex() for literal in literals)
                read(list(equation.params.values()))

    read(program)
    return " ".join(words), constants


def _convert(value: PyTree, name: str) -> Array | None:
    if value is None:
        return None
    try:
        array = jnp.asarray(value.to_numpy() if hasattr(value, "iloc") else value)
    except (TypeError, ValueError):
        raise not_numbers(value, name) from None
    return _as_floats(array)


class FlatFunction:
    """A JAX model of any form, as a function from one array to one array.

    It is made inside an estimator's `jit`, so that it is never a static argument of one.

    Attributes:
        outputs: The structure of the model's output, once it has been traced.
        dtype: The precision of its least precise part.
    """

    def __init__(
        self,
        model: Model,
        inputs: JointLaw,
        calling: Calling | None,
        gradients: GivenGradients | None,
    ) -> None:
        self._model, self._inputs, self._calling = model, inputs, calling
        self._take_apart = take_apart if gradients is None else gradients.take_apart
        self.outputs: Outputs = SCALAR
        self.dtype = jnp.result_type(float)

    def __call__(self, x: Array, **key: Array) -> Array:
        args, keywords = (x,), {}
        if self._calling is not None:
            args, keywords = self._calling.arguments(self._inputs.to_jax(x))
        output = self._model(*args, **keywords, **key)
        by_name = self._calling is not None
        try:
            self.outputs, arrays = self._take_apart(output, _convert, by_name=by_name)
        except IncompleteOutputError as incomplete:  # what is traced holds for every run
            raise incomplete.mistake from None
        if not arrays:
            raise not_numbers(output, "")
        self.dtype = max((array.dtype for array in arrays), key=lambda t: float(jnp.finfo(t).eps))
        return jnp.asarray(stack(self.outputs, arrays))
