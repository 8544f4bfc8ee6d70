"""A JAX model of any form, as a function from one array to one array."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurr._evaluation import programs
from jaxsurr._evaluation.calling import Calling
from jaxsurr._evaluation.fused import as_floats, call
from jaxsurr._evaluation.structure import not_numbers, take_apart
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.outputs import SCALAR, Outputs, stack


def _convert(value: Any, name: str) -> Array | None:
    if value is None:
        return None
    try:
        array = jnp.asarray(value.to_numpy() if hasattr(value, "iloc") else value)
    except (TypeError, ValueError):
        raise not_numbers(value, name) from None
    return as_floats(array)


class FlatFunction:
    """Made inside an estimator's `jit`, so that it is never a static argument of one.

    Attributes:
        outputs: The structure of the model's output, once it has been traced.
        dtype: The precision of its least precise part.
        calls_out: Whether a run does something outside JAX, through a callback.
    """

    def __init__(
        self, model: Callable[..., Any], inputs: JointLaw, calling: Calling | None
    ) -> None:
        self._model, self._inputs, self._calling = model, inputs, calling
        self.outputs: Outputs = SCALAR
        self.dtype: Any = None
        self.calls_out = False

    def __call__(self, x: Array, **key: Any) -> Array:
        args, keywords = (x,), {}
        if self._calling is not None:
            args, keywords = self._calling.arguments(self._inputs.to_jax(x))
        output = self._model(*args, **keywords, **key)
        self.outputs, arrays = take_apart(output, _convert, by_name=self._calling is not None)
        if not arrays:
            raise not_numbers(output, "")
        self.dtype = max((array.dtype for array in arrays), key=lambda t: float(jnp.finfo(t).eps))
        return stack(self.outputs, arrays)

    def trace(self, with_key: bool) -> bool:
        """Learn the structure of the output. Returns whether the model uses the key."""
        x = jax.ShapeDtypeStruct((self._inputs.dim,), jnp.result_type(float))
        like = jax.eval_shape(jax.random.key, 0) if with_key else None
        jaxpr = jax.make_jaxpr(lambda key, x: call(self, x, (), key))(like, x).jaxpr
        self.calls_out = programs.calls_out(jaxpr)
        used = (variable for equation in jaxpr.eqns for variable in equation.invars)
        return with_key and any(jaxpr.invars[0] is variable for variable in used)
