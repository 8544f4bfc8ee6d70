"""What the kernel and spectral emulators share: their arguments and their precision."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxsurr._evaluation.route import in_float64, is_eager
from jaxsurr._inputs.data import as_points
from jaxsurr._inputs.inputs import Inputs
from jaxsurr._module import Jittable

T = TypeVar("T")
POOR_Q2 = 0.9


@functools.cache
def _compiled(function: Callable[..., T]) -> Callable[..., T]:
    def in_one_precision(*args: Any) -> T:
        cast = jax.tree.map(lambda a: a.astype(float) if eqx.is_inexact_array(a) else a, args)
        return function(*cast)

    return eqx.filter_jit(in_one_precision)


class Emulator(Jittable):
    """The base of emulators."""

    inputs: eqx.AbstractVar[Inputs]
    q2: eqx.AbstractVar[Array]

    def _points(self, x: Any) -> Any:
        d = self.inputs.dim
        x = x if isinstance(x, jax.Array) else as_points(self.inputs, x)
        if x.shape[-1:] != (d,):
            raise ValueError(f"x must have shape ({d},) or (n, {d}), not {x.shape}.")
        return x

    def _compute(self, function: Callable[..., T], *args: Any) -> T:
        """Run compiled, and in float64 if it was fitted so, unless under a JAX transformation."""
        if self.q2.dtype == np.float64 and is_eager(self, args):
            return in_float64(_compiled(function), self, *args)
        return _compiled(function)(self, *args)


class Component(Jittable):
    """A part of an emulator, as a function of full points `(d,)` or `(n, d)`."""

    _emulator: Emulator
    _chosen: Any
    _predict: Callable[[Any, Array, Any], Array] = eqx.field(static=True)

    def __call__(self, x: Any) -> Array:
        return self._emulator._compute(self._predict, self._emulator._points(x), self._chosen)
