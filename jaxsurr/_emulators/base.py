"""The interface of an emulator. Indices, figures and files rely on nothing else."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsurr._core import container, hooks
from jaxsurr._core.checks import is_traced
from jaxsurr._core.compiling import call_compiled
from jaxsurr._core.diagnostics import Result
from jaxsurr._core.module import Jittable
from jaxsurr._core.precision import in_precision_of
from jaxsurr._core.subsets import check_subset
from jaxsurr._core.subspace import ActiveSubspace, active_subspace
from jaxsurr._designs.sobol import sobol_points
from jaxsurr._emulators.runs import MIN_RUNS, Runs
from jaxsurr._emulators.shares import SetShares, Shares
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
    def _for_indices(self) -> "FittedEmulator":
        """The emulator whose held-out residuals the indices rest on."""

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
        container.write(path, self._kind, self._version, *self._to_file())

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


class FittedEmulator(Emulator):
    """An emulator fitted to runs at any points, and again without each fold of them."""

    heavy_tails: eqx.AbstractVar[Bool[Array, "*output"]]

    @classmethod
    @abc.abstractmethod
    def _fit(cls, runs: Runs, order: int) -> "FittedEmulator":
        """Fit the runs, with at most `order` inputs in an interaction."""

    @abc.abstractmethod
    def _held_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The results of the runs that did not fail, and their cross-fitted predictions."""

    @abc.abstractmethod
    def _interval(self, x: Float[Array, "n d"], level: float) -> Float[Array, "n outputs 2"]:
        """The ends of the prediction intervals."""

    @abc.abstractmethod
    def _shares(self) -> Shares:
        """The indices of single inputs and of pairs."""

    @abc.abstractmethod
    def _set_shares(self, sets: Bool[Array, "sets free"]) -> SetShares:
        """The indices of the sets of varying inputs that the rows mark."""

    def _for_indices(self) -> "FittedEmulator":
        return self

    def interval(self, x: ArrayLike, level: float = 0.95) -> Float[Array, "... 2"]:
        """A prediction interval, with a last axis (low, high).

        Its half-width is the conformal quantile of the absolute cross-fitted residuals. It holds
        for `level` of the points drawn from the inputs, on average and not at each point, and is
        infinite if there are too few runs for that level.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, as in 0.95, not {level}.")
        return self._at_points(type(self)._interval, x, float(level))

    def component(self, subset: Sequence[int]) -> Callable[[ArrayLike], Array]:
        """The ANOVA component of a subset of inputs, given by 0-based positions.

        The function takes full points, `(d,)` or `(n, d)`. The mean and the components of all
        subsets add up to the emulator.
        """
        chosen = np.isin(np.arange(self.inputs.dim), check_subset(subset, self.inputs.dim))
        return Component(self, chosen)

    def active_subspace(self) -> ActiveSubspace:
        """The eigenpairs of the emulator's mean outer product of gradients.

        Each input is measured in standard deviations. The mean is over 8,192 Sobol' points.
        """
        return self._compute(_active_subspace)

    def _doubts(self) -> Iterator[str]:
        constant, q2 = np.asarray(self.constant), np.asarray(self.q2)
        if self.runs - np.max(self.failed) < MIN_RUNS:
            yield f"Fewer than {MIN_RUNS} runs finished, which is too few for a fit."
            return
        if constant.all():
            yield "The output is constant, up to rounding: its indices are 0."
        elif constant.any():
            yield (
                f"{constant.sum()} of {constant.size} outputs are constant, up to rounding: their "
                "indices are 0."
            )
        poor = ~constant & ~(q2 >= POOR_Q2)
        if poor.any():
            where = f" for {poor.sum()} of {poor.size} outputs, at worst" if poor.size > 1 else ":"
            yield (
                f"The fit is poor{where} q2 = {q2[poor].min():.2f}. The model is noisy, or needs "
                "more runs or a higher order. Go by the intervals, not by the estimates."
            )
        if np.any(self.heavy_tails):
            yield (
                "The output has heavy tails: its variance lies mostly beyond the runs, and may be "
                "infinite. The indices rest on extrapolation; consider the output's logarithm."
            )


def _active_subspace(emulator: FittedEmulator) -> ActiveSubspace:
    inputs, d = emulator.inputs, emulator.inputs.dim
    blocks = inputs.quantile(sobol_points(jax.random.key(0), 8192, d)).reshape(-1, 64, d)
    jacobian = jax.jacrev if emulator.q2.size <= d else jax.jacfwd

    def outer(x: Array) -> Array:
        slopes = jax.vmap(jacobian(lambda x: emulator._predict(x[None])))(x).reshape(-1, d)
        slopes *= inputs._std[None]
        return slopes.T @ slopes / len(x)

    return active_subspace(jax.lax.map(outer, blocks).mean(axis=0))


def conformal_quantile(
    scores: Float[Array, "outputs n"], good: Bool[Array, " n"], level: float
) -> Float[Array, " outputs"]:
    """The score that a new run stays within with probability `level`; infinite if none does."""
    ranked = jnp.sort(jnp.where(good[None], scores, jnp.inf), axis=1)
    ranked = jnp.pad(ranked, ((0, 0), (0, 1)), constant_values=jnp.inf)
    rank = jnp.ceil(level * (good.sum() + 1) - 1e-3)  # the 1e-3 undoes rounding at a whole number
    return ranked[:, rank.astype(int) - 1]
