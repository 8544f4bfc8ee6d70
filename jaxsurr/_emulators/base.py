"""What every emulator does: predict, give indices, and go into a file."""

import abc
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.core
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsurr._core import container, hooks
from jaxsurr._core.checks import is_traced
from jaxsurr._core.compiling import call_compiled
from jaxsurr._core.diagnostics import Result, ResultWarning, name_some
from jaxsurr._core.module import Jittable
from jaxsurr._core.precision import in_precision_of
from jaxsurr._inputs.data import as_points
from jaxsurr._inputs.inputs import Inputs

T = TypeVar("T")
POOR_Q2 = 0.9  # below this, the unexplained variance can change the ranking of the inputs


class _CannotSaveError(TypeError, ValueError):
    """Programs catch either type."""


def _with_one_float_type(function: Callable[..., T], *args: Any) -> T:
    return function(
        *jax.tree.map(lambda a: a.astype(float) if eqx.is_inexact_array(a) else a, args)
    )


class Emulator(Result, Jittable):
    """A function of the inputs that stands in for a model, and knows how well it does."""

    _kind: ClassVar[str]  # its name in `method=`, and in files
    _version: ClassVar[int]  # its newest file format

    inputs: eqx.AbstractVar[Inputs]
    q2: eqx.AbstractVar[Float[Array, "*output"]]
    mean: eqx.AbstractVar[Float[Array, "*output"]]
    variance: eqx.AbstractVar[Float[Array, "*output"]]
    constant: eqx.AbstractVar[Bool[Array, "*output"]]
    failed: eqx.AbstractVar[Int[Array, ""]]
    failed_point: eqx.AbstractVar[Float[Array, " d"]]
    runs: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _predict(self, x: Float[Array, "n d"]) -> Float[Array, "n outputs"]:
        """The predictions, with the output's axes flattened."""

    @abc.abstractmethod
    def _component(self, x: Float[Array, "n d"], chosen: Array) -> Float[Array, "n outputs"]:
        """The part of the predictions that `component` has marked in `chosen`."""

    @abc.abstractmethod
    def _for_indices(self) -> "Emulator":
        """The `FittedEmulator` whose held-out residuals the indices rest on."""

    @abc.abstractmethod
    def _to_file(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The header and the arrays of the newest format."""

    @classmethod
    @abc.abstractmethod
    def _from_file(cls, stored: container.Stored) -> Self:
        """The emulator in a file of any format up to the newest."""

    def __call__(self, x: ArrayLike) -> Float[Array, "..."]:
        """Predict at a point `(d,)` or at points `(n, d)`."""
        return self._at_points(type(self)._predict, x)

    def indices(self) -> Any:
        """The Sobol' and Shapley indices of the model, with intervals, as from `sobol`."""
        return hooks.indices_of(self._for_indices())

    def save(self, path: container.PathLike) -> None:
        """Store the emulator with its inputs, for `jaxsurr.load`."""
        if is_traced(self):
            raise _CannotSaveError(
                "An emulator cannot be saved under jit, vmap or grad: return it first."
            )
        if np.ndim(self.failed):
            raise ValueError(
                "This is a batch of emulators: pick one with jax.tree.map(lambda a: a[k], batch)."
            )
        container.write(path, self._kind, self._file_version(), *self._to_file())

    def _file_version(self) -> int:
        """The oldest format that holds all of this emulator."""
        return self._version

    def _title(self) -> str:
        return f"{self._kind.capitalize()} emulator of {self.inputs.dim} inputs"

    def _text(self) -> str:
        title = f"{self._title()} from {self.runs:,} runs"
        q2 = np.asarray(self.q2)[~np.asarray(self.constant)]
        if q2.size == 0:
            return title
        if q2.size == 1:
            return f"{title}, q2 {q2.min():.6g}"
        return f"{title}, q2 from {q2.min():.6g}"

    def _compute(self, function: Callable[..., T], *args: Any, effort: int | None = None) -> T:
        """`function(self, *args)`, compiled, and in float64 if the emulator was fitted so."""

        def compiled(*args: Any) -> T:
            return call_compiled(_with_one_float_type, function, *args, effort=effort)

        return in_precision_of(self.q2.dtype, compiled, self, *args)

    def _at_points(self, function: Callable[..., Array], x: Any, *args: Any) -> Array:
        """`function(self, rows, *args)` at a user's points, in the shape of the output."""
        d = self.inputs.dim
        if not isinstance(x, jax.Array):
            x = as_points(self.inputs, x)
        if x.shape[-1:] != (d,):
            raise ValueError(f"x must have shape ({d},) or (n, {d}), not {x.shape}.")
        # Under `jax.grad` alone, as in a calibration, the point still has a value.
        known = x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x
        if known is not None and (outside := self.inputs._outside(known)):
            warnings.warn(
                f"The emulator is asked outside the range of {name_some(outside)}. It has seen no "
                "run there, and its q2 and intervals do not hold.",
                ResultWarning,
                stacklevel=3,
            )
        return self._compute(_on_rows, function, x, *args)


def _on_rows(emulator: Emulator, function: Callable[..., Array], x: Array, *args: Any) -> Array:
    values = function(emulator, x.astype(float).reshape(-1, emulator.inputs.dim), *args)
    return values.reshape(*x.shape[:-1], *emulator.q2.shape, *values.shape[2:])


class Component(Jittable):
    """A part of an emulator, as a function of full points `(d,)` or `(n, d)`."""

    _emulator: Emulator
    _chosen: Any

    def __call__(self, x: Any) -> Array:
        return self._emulator._at_points(type(self._emulator)._component, x, self._chosen)
