"""What every emulator does: predict, give indices, and go into a file."""

import abc
import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._backend.compiling import Effort, call_compiled
from jaxsurr._backend.precision import in_precision_of
from jaxsurr._core import container, hooks
from jaxsurr._core.checks import is_traced
from jaxsurr._core.diagnostics import Result, ResultWarning, name_some
from jaxsurr._core.module import Jittable
from jaxsurr._emulators.format import OUTPUTS_KIND, OUTPUTS_VERSION, outputs_to_file
from jaxsurr._inputs.data import as_points
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.labels import Axis
from jaxsurr._names.outputs import Outputs, Part

T = TypeVar("T")
POOR_Q2 = 0.9  # below this, the unexplained variance can change the ranking of the inputs


class _CannotSaveError(TypeError, ValueError):
    """Programs catch either type."""


def _with_one_float_type(function: Callable[..., T], *args: Any) -> T:
    return function(
        *jax.tree.map(lambda a: a.astype(float) if eqx.is_inexact_array(a) else a, args)
    )


class Points(NamedTuple):
    """A user's points in flat coding, which have been checked."""

    x: Any


def read_points(inputs: JointLaw, x: Any, stacklevel: int) -> Points:
    """Read the points at which an emulator is asked, and warn if they are outside its inputs."""
    if isinstance(x, Points):
        return x
    d = inputs.dim
    if not isinstance(x, jax.Array) or (inputs.unordered and not is_traced(x)):
        x = as_points(inputs, x)
    if x.shape[-1:] != (d,):
        raise ValueError(f"x must have shape ({d},) or (n, {d}), not {x.shape}.")
    # Under `jax.grad` alone, as in a calibration, the point still has a value.
    known = x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x
    if known is not None and (outside := inputs.outside(known)):
        warnings.warn(
            f"The emulator is asked outside the range of {name_some(outside)}. It has seen no "
            "run there, and its q2 and intervals do not hold.",
            ResultWarning,
            stacklevel=stacklevel,
        )
    return Points(x)


def _check_savable(emulator: "Emulator") -> None:
    if is_traced(emulator):
        raise _CannotSaveError(
            "An emulator cannot be saved under jit, vmap or grad: return it first."
        )
    if np.ndim(emulator.failed):
        raise ValueError(
            "This is a batch of emulators: pick one with jax.tree.map(lambda a: a[k], batch)."
        )


def save_outputs(
    path: container.PathLike, outputs: Outputs, emulators: Sequence["Emulator"]
) -> None:
    """Store an emulator for each part of named or labelled outputs."""
    for emulator in emulators:
        _check_savable(emulator)
    container.write(path, OUTPUTS_KIND, OUTPUTS_VERSION, *outputs_to_file(outputs, emulators))


class Emulator(Result, Jittable):
    """A function of the inputs that stands in for a model, and knows how well it does."""

    _kind: ClassVar[str]  # its name in `method=`, and in files
    _version: ClassVar[int]  # its newest file format

    inputs: eqx.AbstractVar[JointLaw]
    q2: eqx.AbstractVar[Float[Array, "*output"]]
    mean: eqx.AbstractVar[Float[Array, "*output"]]
    variance: eqx.AbstractVar[Float[Array, "*output"]]
    constant: eqx.AbstractVar[Bool[Array, "*output"]]
    failed: eqx.AbstractVar[Int[Array, ""]]
    failed_point: eqx.AbstractVar[Float[Array, " d"]]
    runs: eqx.AbstractVar[int]
    _axis: Axis | None = eqx.field(static=True, default=None, kw_only=True)  # the output's labels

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

    def __call__(self, x: Any) -> Float[Array, "..."]:
        """Predict at a point `(d,)` or at points `(n, d)`; or at a dict, a Series or a frame."""
        return self._at_points(type(self)._predict, x)

    def indices(self) -> Any:
        """The Sobol' and Shapley indices of the model, with intervals, as from `sobol`."""
        fitted = self._for_indices()
        if fitted._axis is not self._axis:
            fitted = dataclasses.replace(fitted, _axis=self._axis)
        return hooks.indices_of(fitted)

    def save(self, path: container.PathLike) -> None:
        """Store the emulator with its inputs, for `jaxsurr.load`."""
        if self._axis is not None:
            save_outputs(path, Part(self.q2.shape, self._axis), [self])
            return
        _check_savable(self)
        container.write(path, self._kind, self._file_version(), *self._to_file())

    def _file_version(self) -> int:
        """The oldest format that holds all of this emulator."""
        return self._version

    def _doubts_about_runs(self) -> tuple[str, ...]:
        """Those of the doubts that hold for every output of the same runs."""
        return self.inputs.doubts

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

    def _compute(self, function: Callable[..., T], *args: Any, effort: Effort = Effort.FULL) -> T:
        """`function(self, *args)`, compiled, and in float64 if the emulator was fitted so."""

        def compiled(*args: Any) -> T:
            return call_compiled(_with_one_float_type, function, *args, effort=effort)

        bare = self
        if self._axis is not None:  # the labels are static, and no program depends on them
            bare = dataclasses.replace(self, _axis=None)
        return in_precision_of(self.q2.dtype, compiled, bare, *args)

    def _at_points(self, function: Callable[..., Array], x: Any, *args: Any) -> Array:
        """`function(self, rows, *args)` at a user's points, in the shape of the output."""
        return self._compute(_on_rows, function, read_points(self.inputs, x, 4).x, *args)


def _on_rows(emulator: Emulator, function: Callable[..., Array], x: Array, *args: Any) -> Array:
    inputs = emulator.inputs
    rows = x.astype(float).reshape(-1, inputs.dim)
    values = function(emulator, rows, *args)
    for j in inputs.unordered:  # a traced point cannot be refused, so it gives NaN
        law = inputs.discrete_laws()[j]
        codes, slack = (jnp.asarray(a, rows.dtype)[None] for a in (law.levels()[0], law.slack()))
        is_known = jnp.any(jnp.abs(rows[:, j, None] - codes) <= slack, axis=1)
        values = jnp.where(is_known.reshape(-1, *[1] * (values.ndim - 1)), values, jnp.nan)
    return values.reshape(*x.shape[:-1], *emulator.q2.shape, *values.shape[2:])


class Component(Jittable):
    """A part of an emulator, as a function of full points `(d,)` or `(n, d)`."""

    _emulator: Emulator
    _chosen: Any

    def __call__(self, x: Any) -> Array:
        return self._emulator._at_points(type(self._emulator)._component, x, self._chosen)
