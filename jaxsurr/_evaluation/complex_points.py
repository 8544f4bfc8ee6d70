"""An analytic model as a function of real numbers alone, which is all that an evaluator passes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxsurr._evaluation.blackbox.model import BlackBox, box_of_parts
from jaxsurr._evaluation.evaluator import Evaluator, evaluator

_REFUSAL = (
    "Scheme(complex=True) runs the model at complex points, and it refuses them or has a fault "
    "({error}). Write it with functions that take complex numbers, or leave out complex=True."
)
# Steps from complex numbers to complex ones that are not analytic, or that cannot be seen into.
_NOT_ANALYTIC = ("conj", "sign", "callback", "stop_gradient")
# Newer releases of JAX combine a complex number with a real one part by part, through these steps.
_PART_BY_PART = ("add", "sub", "neg", "mul", "div", "broadcast_in_dim", "reshape", "stage")


def _join(parts: tuple[PyTree, PyTree], join: Callable[..., PyTree]) -> PyTree:
    """The point from its real and imaginary parts. The latter is `None` where no input is."""

    def leaf(real: PyTree, imaginary: PyTree) -> PyTree:
        return real if imaginary is None else join(real, imaginary)

    return jax.tree.map(leaf, *parts)


def _takes_apart(program: Jaxpr | ClosedJaxpr) -> bool:
    """Whether a real number is made from a complex one, other than to be joined again at once."""
    body, parts = program.jaxpr if isinstance(program, ClosedJaxpr) else program, set()
    for equation in body.eqns:
        name, values = equation.primitive.name, jax.tree.leaves(list(equation.params.values()))
        inner = [value for value in values if isinstance(value, Jaxpr | ClosedJaxpr)]
        used = sum(id(variable) in parts for variable in equation.invars)
        if name in ("real", "imag") or (used == 1 and name in _PART_BY_PART):
            parts.add(id(equation.outvars[0]))
        elif (used and name != "complex") or any(map(_takes_apart, inner)):
            return True
        elif not inner and _holds(equation.invars, jnp.complexfloating):
            is_named = any(word in name for word in _NOT_ANALYTIC)
            if is_named or _holds(equation.outvars, jnp.floating):
                return True
    return any(id(variable) in parts for variable in body.outvars)


def _holds(variables: list, kind: type) -> bool:
    return any(jnp.issubdtype(getattr(v.aval, "dtype", bool), kind) for v in variables)


class FunctionOfParts(eqx.Module):
    """A JAX model from the two parts of a point to those of its output, along a last axis."""

    model: Callable[..., PyTree]

    def _output(self, point: PyTree, args: tuple[Any, ...], key: dict[str, PRNGKeyArray]) -> PyTree:
        try:
            return self.model(point, *args, **key)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            raise  # the model cannot be traced at any point
        except (TypeError, ValueError, NotImplementedError) as error:
            raise TypeError(_REFUSAL.format(error=error)) from error

    def __call__(self, parts: tuple[PyTree, PyTree], *args: PyTree, **key: PRNGKeyArray) -> PyTree:
        output = self._output(_join(parts, jax.lax.complex), args, key)
        try:
            output = jnp.asarray(output)
        except (TypeError, ValueError):
            return output  # which the caller refuses
        return jnp.stack([output.real, output.imag], axis=-1)

    def takes_numbers_apart(
        self, parts: tuple[PyTree, PyTree], args: tuple[Any, ...], key: PRNGKeyArray | None
    ) -> bool:
        """Whether the model has a step such as `abs` or `real`, which may not be analytic."""
        point, keyword = _join(parts, jax.lax.complex), {} if key is None else {"key": key}
        arrays, rest = eqx.partition(point, eqx.is_array)

        def run(arrays: PyTree) -> Array:
            return self._output(eqx.combine(arrays, rest), args, keyword)

        return _takes_apart(jax.make_jaxpr(run)(arrays))


class HostFunctionOfParts:
    """The same for a black box's function, in NumPy alone."""

    def __init__(self, function: Callable[..., PyTree], name: str) -> None:
        self._function, self.__name__ = function, name

    def __call__(self, parts: tuple[PyTree, PyTree], *args: PyTree, **key: np.ndarray) -> PyTree:
        point = _join(parts, lambda real, imaginary: real + 1j * imaginary)
        try:
            output = self._function(point, *args, **key)
        except TypeError as error:
            raise TypeError(_REFUSAL.format(error=error)) from error
        array = np.asarray(output)
        if array.dtype.kind not in "biufc":
            return output  # a failed run, or one that the caller refuses
        return np.stack([np.real(array), np.imag(array)], axis=-1)


def in_parts(model: Evaluator, traced: bool) -> Evaluator:
    """The evaluator of the same model on the real and imaginary parts of complex points."""
    (function,), _ = model.tree_flatten()
    if isinstance(function, BlackBox):
        return evaluator(box_of_parts(function, HostFunctionOfParts, traced))
    return evaluator(FunctionOfParts(function))
