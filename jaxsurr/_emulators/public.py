"""What users can ask of a surrogate itself. `_analyses/emulator.py` adds the analyses."""

from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsurr._backend.precision import in_precision_of
from jaxsurr._core import container
from jaxsurr._core.checks import is_traced
from jaxsurr._core.diagnostics import Result, doubts_of, name_some, names_of, text_of, warn_caller
from jaxsurr._core.module import Jittable
from jaxsurr._core.subspace import ActiveSubspace, active_subspace
from jaxsurr._emulators.base import Surrogate
from jaxsurr._emulators.files import save
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.kernel.emulator import KernelSurrogate
from jaxsurr._inputs.data import as_points
from jaxsurr._inputs.doubts import far_out
from jaxsurr._inputs.inputs import Inputs, public_inputs
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.by_output import ByOutput, for_each
from jaxsurr._names.outputs import Group, restore

P = TypeVar("P", bound="Predictor")


class _Points(NamedTuple):
    """A user's points in flat coding, which have been checked."""

    x: Array


def _read_points(inputs: JointLaw, x: object) -> _Points:
    """Read the points at which an emulator is asked, and warn if they are outside its inputs."""
    if isinstance(x, _Points):
        return x
    d = inputs.dim
    if not isinstance(x, jax.Array) or (inputs.unordered and not is_traced(x)):
        x = cast(Array, as_points(inputs, x))
    if x.shape[-1:] != (d,):
        raise ValueError(f"x must have shape ({d},) or (n, {d}), not {x.shape}.")
    # Under `jax.grad` alone, as in a calibration, the point still has a value.
    known = x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x
    if known is None:
        return _Points(x)
    where = ""
    if outside := inputs.outside(known):
        where = f"outside the range of {name_some(outside)}"
    elif far := far_out(inputs, known):
        where = f"far from the usual values of {name_some(far)}"
    if where:
        warn_caller(
            f"The emulator is asked {where}. It has seen no run there, and its q2 and intervals "
            "do not hold."
        )
    return _Points(x)


class Predictor(Result, Jittable):
    """The base of `Emulator`: its fields, its predictions and its file."""

    _surrogate: Surrogate

    @property
    def inputs(self) -> Inputs:
        """The inputs that it was built for."""
        return public_inputs(self._surrogate.inputs)

    @property
    def q2(self) -> Float[Array, "*output"]:
        """The share of each output's variance that it predicts on runs that it has not seen.

        That is measured by five-fold cross-fitting, in which every choice is made again. The kernel
        method is judged at its own points, since it uses their values only for their mean.
        """
        return self._surrogate.q2

    @property
    def mean(self) -> Float[Array, "*output"]:
        """Its mean over the inputs; for the kernel method, over the sampling distribution."""
        return self._surrogate.mean

    @property
    def variance(self) -> Float[Array, "*output"]:
        """Its variance over the inputs; for the kernel method, over the sampling distribution."""
        return self._surrogate.variance

    @property
    def constant(self) -> Bool[Array, "*output"]:
        """Whether each output is constant up to rounding. Its `q2` is then NaN."""
        return self._surrogate.constant

    @property
    def heavy_tails(self) -> Bool[Array, "*output"]:
        """Whether much of each output's variance lies where no run has been."""
        return self._fitted("heavy_tails").heavy_tails

    @property
    def runs(self) -> int:
        """The number of model runs, failed ones included."""
        return self._surrogate.runs

    @property
    def failed(self) -> Int[Array, ""]:
        """How many runs gave NaN or infinity."""
        return self._surrogate.failed

    @property
    def failed_point(self) -> Float[Array, " d"]:
        """One of the points that failed, or NaN."""
        return self._surrogate.failed_point

    @property
    def order(self) -> int:
        """Of the kernel method, the most inputs in one component."""
        if not isinstance(self._surrogate, KernelSurrogate):
            raise AttributeError("Only the kernel method has an order: see indices().order.")
        return self._surrogate.order

    def __call__(self, x: object) -> Float[Array, "..."]:
        """Predict at a point `(d,)` or at points `(n, d)`; or at a dict, a Series or a frame."""
        surrogate = self._surrogate
        return surrogate.at_points(type(surrogate).predict, _read_points(surrogate.inputs, x).x)

    def interval(self, x: object, level: float = 0.95) -> Float[Array, "... 2"]:
        """A prediction interval, with a last axis (low, high).

        It is a conformal interval: calibrated on the cross-fitted residuals to hold for `level` of
        the points drawn from the inputs, and infinite if there are too few runs for that level.
        With a process, it is wider where the runs are sparse or the output is large.
        """
        fit = self._fitted("interval")
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, as in 0.95, not {level}.")
        return fit.at_points(type(fit).interval, _read_points(fit.inputs, x).x, float(level))

    def component(
        self, subset: Sequence[int], kind: str = "interaction"
    ) -> Callable[[object], Array]:
        """The ANOVA component of a subset of independent inputs, as a function of full points.

        The mean and the components of all subsets add up to the emulator.

        Args:
            subset: Inputs, by 0-based position.
            kind: The kernel method also has the paper's other sensitivity functionals (Section 4).
                They add up the components of all sets that lie within the subset
                (`"first_order"`), that meet it (`"total"`), or that hold it
                (`"total_interaction"`), up to the emulator's order.
        """
        return _Component(self._surrogate, self._surrogate.choose_component(subset, kind))

    def active_subspace(self) -> ActiveSubspace:
        """The eigenpairs of the emulator's mean outer product of gradients.

        Each input is measured in standard deviations. The mean is over 8,192 Sobol' points.
        """
        fit = self._fitted("active_subspace")
        fit.inputs.require("An active subspace", independent=False)
        return fit.compute(type(fit).active_subspace)

    def save(self, path: container.PathLike) -> None:
        """Store the emulator with its inputs, for `jaxsurr.load`."""
        save(path, self._surrogate)

    def _fitted(self, wanted: str) -> FittedSurrogate:
        if not isinstance(self._surrogate, FittedSurrogate):
            raise AttributeError(f"The kernel emulator has no {wanted}: use the default method.")
        return self._surrogate

    def _inputs(self) -> object:
        return names_of(self._surrogate)

    def _doubts_about_runs(self) -> tuple[str, ...]:
        return doubts_of(self._surrogate)[0]

    def _doubts(self) -> Iterator[str]:
        for doubts in doubts_of(self._surrogate):
            yield from doubts

    def _text(self) -> str:
        return text_of(self._surrogate)


def surrogate_of(emulator: Predictor | ByOutput[Predictor]) -> Surrogate:
    """The surrogate behind an emulator; of named outputs, a `ByOutput` of them."""
    return for_each(lambda each: each._surrogate, emulator)


class _Component(Jittable):
    """A part of an emulator, as a function of full points `(d,)` or `(n, d)`."""

    _surrogate: Surrogate
    _chosen: np.ndarray

    def __call__(self, x: object) -> Array:
        surrogate = self._surrogate
        points = _read_points(surrogate.inputs, x).x
        return surrogate.at_points(type(surrogate).component, points, self._chosen)


class _InStructure(Jittable):
    """A function of points for each named output, as one that gives the model's own structure."""

    _outputs: Group = eqx.field(static=True)
    _law: JointLaw
    _functions: tuple[Callable[..., Array], ...]

    def __call__(self, x: object, *args: float) -> PyTree:
        points = _read_points(self._law, x)
        values = [function(points, *args) for function in self._functions]
        return restore(self._outputs, values, points.x.ndim - 1)


class Predictors(ByOutput[P], Jittable, Generic[P]):
    """The emulators of named outputs. Together they predict the model's own structure."""

    def _in_structure(self, functions: Sequence[Callable[..., Array]]) -> _InStructure:
        return _InStructure(self._outputs, self._each[0]._surrogate.inputs, tuple(functions))

    def __call__(self, x: object) -> PyTree:
        """Predict at one point or at several. Each output then has a first axis of points."""
        return self._in_structure(self._each)(_read_points(self._each[0]._surrogate.inputs, x))

    def interval(self, x: object, level: float = 0.95) -> PyTree:
        """Each output's prediction interval, with a last axis (low, high)."""
        points = _read_points(self._each[0]._surrogate.inputs, x)
        return self._in_structure([each.interval for each in self._each])(points, level)

    def component(self, subset: Sequence[int], kind: str = "interaction") -> _InStructure:
        """Each output's ANOVA component, as one function of full points."""
        return self._in_structure([each.component(subset, kind) for each in self._each])

    def active_subspace(self) -> ActiveSubspace:
        """The active subspace of all the outputs together, each in its own units."""

        def summed(spaces: list[ActiveSubspace]) -> ActiveSubspace:
            vectors = jnp.stack([space.eigenvectors for space in spaces])
            values = jnp.stack([space.eigenvalues for space in spaces])
            matrix = jnp.einsum("oik,ok,ojk->ij", vectors, values, vectors, precision="highest")
            return active_subspace(matrix)

        spaces = [each.active_subspace() for each in self._each]
        return in_precision_of(self._each[0].q2.dtype, summed, spaces)

    def save(self, path: container.PathLike) -> None:
        """Store the emulator with its inputs and its outputs' names, for `jaxsurr.load`."""
        save(path, surrogate_of(cast(Predictor, self)))
