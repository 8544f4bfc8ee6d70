"""One run of a JAX model, as estimators need it."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

_NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


def call(model: Callable[..., Any], x: Any, args: tuple[Any, ...] = (), key: Any = None) -> Array:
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
    return as_floats(output)


def as_floats(output: Array) -> Array:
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
