"""`Surrogate`: what every kind of emulator does, on flat arrays. Users hold an `Emulator`."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._backend.compiling import Effort, call_compiled
from jaxsurr._backend.precision import in_precision_of
from jaxsurr._core import container
from jaxsurr._core.diagnostics import Result
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.by_output import join
from jaxsurr._names.labels import Labels
from jaxsurr._names.outputs import Outputs

T = TypeVar("T")
S = TypeVar("S", bound="Surrogate")
POOR_Q2 = 0.9  # below this, the unexplained variance can change the ranking of the inputs


class Surrogate(Result):
    """A function of the inputs that stands in for a model. `Emulator` describes the fields."""

    kind: ClassVar[str]  # its name in `method=`, and in files
    version: ClassVar[int]  # its newest file format

    inputs: JointLaw
    q2: Float[Array, "*output"]
    mean: Float[Array, "*output"]
    variance: Float[Array, "*output"]
    constant: Bool[Array, "*output"]
    failed: Int[Array, ""]
    failed_point: Float[Array, " d"]
    runs: int = eqx.field(static=True)
    labels: Labels | None = eqx.field(static=True, default=None, kw_only=True)  # of the output
    # The points that it was fitted to, then rows of NaN. Earlier releases did not store them.
    points: Float[Array, "n d"] | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def predict(self, x: Float[Array, "n d"]) -> Float[Array, "n outputs"]:
        """The predictions, with the output's axes flattened."""

    @abc.abstractmethod
    def choose_component(self, subset: Sequence[int], kind: str) -> np.ndarray:
        """Check a user's request for a component, and give the `chosen` that stands for it."""

    @abc.abstractmethod
    def component(self, x: Float[Array, "n d"], chosen: Array) -> Float[Array, "n outputs"]:
        """One part of the predictions."""

    @abc.abstractmethod
    def to_file(self) -> container.Contents:
        """The header and the arrays."""

    @classmethod
    @abc.abstractmethod
    def from_file(cls, stored: container.Stored) -> Self:
        """The surrogate in a file of any format up to the newest."""

    def file_version(self) -> int:
        """The oldest format that holds all of this surrogate."""
        return self.version

    def compute(self, function: Callable[..., T], *args: object, effort: Effort = Effort.FULL) -> T:
        """`function(self, *args)`, compiled, and in float64 if the surrogate was fitted so."""

        def compiled(*args: object) -> T:
            return call_compiled(_with_one_float_type, function, *args, effort=effort)

        bare = self
        if self.labels is not None:  # they are static, and no program depends on them
            bare = dataclasses.replace(self, labels=None)
        return in_precision_of(self.q2.dtype, compiled, bare, *args)

    def at_points(self, function: Callable[..., Array], x: Array, *args: object) -> Array:
        """`function(self, rows, *args)` at points of any batch shape, in the output's shape."""
        return self.compute(_on_rows, function, x, *args)

    def _title(self) -> str:
        return f"{self.kind.capitalize()} emulator of {self.inputs.dim} inputs"

    def _text(self) -> str:
        title = f"{self._title()} from {self.runs:,} runs"
        q2 = np.asarray(self.q2)[~np.asarray(self.constant)]
        if q2.size == 0:
            return title
        if q2.size == 1:
            return f"{title}, q2 {q2.min():.6g}"
        return f"{title}, q2 from {q2.min():.6g}"

    def _doubts_about_runs(self) -> tuple[str, ...]:
        return self.inputs.doubts


def _with_one_float_type(function: Callable[..., T], *args: object) -> T:
    return function(
        *jax.tree.map(lambda a: a.astype(float) if eqx.is_inexact_array(a) else a, args)
    )


def _on_rows(
    surrogate: Surrogate, function: Callable[..., Array], x: Array, *args: object
) -> Array:
    inputs = surrogate.inputs
    rows = x.astype(float).reshape(-1, inputs.dim)
    values = function(surrogate, rows, *args)
    for j in inputs.unordered:  # a traced point cannot be refused, so it gives NaN
        law = inputs.discrete_laws()[j]
        codes, slack = (jnp.asarray(a, rows.dtype)[None] for a in (law.levels()[0], law.slack()))
        is_known = jnp.any(jnp.abs(rows[:, j, None] - codes) <= slack, axis=1)
        values = jnp.where(is_known.reshape(-1, *[1] * (values.ndim - 1)), values, jnp.nan)
    return values.reshape(*x.shape[:-1], *surrogate.q2.shape, *values.shape[2:])


def join_surrogates(outputs: Outputs, each: Sequence[S]) -> S:
    """The surrogate of the whole output, from one for each of its parts, which gets its labels."""
    pairs = zip(each, outputs.parts.values(), strict=True)
    return join(outputs, [dataclasses.replace(one, labels=part.axis) for one, part in pairs])
