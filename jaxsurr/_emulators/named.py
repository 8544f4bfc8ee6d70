"""The emulator of a model with named outputs: one emulator for each."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurr._backend.precision import in_precision_of
from jaxsurr._core import container, hooks
from jaxsurr._core.diagnostics import Result
from jaxsurr._core.module import Jittable
from jaxsurr._core.subspace import ActiveSubspace, active_subspace
from jaxsurr._emulators.base import read_points, save_outputs
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.by_name import ByName, labelled_doubts
from jaxsurr._names.outputs import Group, Outputs, Part, restore, stack
from jaxsurr._names.tables import printable


def _stacked(name: str) -> property:
    def get(self: "NamedEmulator") -> Any:
        arrays = [getattr(emulator, name) for emulator in self._each]
        return stack(self._outputs, arrays, np.ndim(self.failed))

    return property(get, doc=f"The `{name}` of all the outputs, in one array.")


class NamedEmulator(ByName, Result, Jittable):
    """A stand-in for a model with named outputs. `emulator["kwh"]` is the emulator of one.

    Called on a point or on points, it gives the model's own structure. `q2`, `mean`, `variance`,
    `constant` and `heavy_tails` hold those of all the outputs, in their order.
    """

    _outputs: Group = eqx.field(static=True)
    _each: tuple[Any, ...]

    q2 = _stacked("q2")
    mean = _stacked("mean")
    variance = _stacked("variance")
    constant = _stacked("constant")
    heavy_tails = _stacked("heavy_tails")

    @property
    def inputs(self) -> JointLaw:
        """The inputs that it was fitted for."""
        return self._each[0].inputs

    @property
    def runs(self) -> int:
        """The number of model runs, failed ones included."""
        return self._each[0].runs

    @property
    def failed(self) -> Int[Array, ""]:
        """How many runs gave NaN or infinity, in any output."""
        return self._each[0].failed

    @property
    def failed_point(self) -> Float[Array, " d"]:
        """The first point that failed, or NaN."""
        return self._each[0].failed_point

    @property
    def order(self) -> int:
        """Of the kernel method, the most inputs in one component."""
        return self._each[0].order

    def __call__(self, x: Any) -> Any:
        """Predict at one point or at several. Each output then has a first axis of points."""
        points = read_points(self.inputs, x, stacklevel=3)
        return restore(self._outputs, [each(points) for each in self._each], points.x.ndim - 1)

    def interval(self, x: Any, level: float = 0.95) -> Any:
        """Each output's prediction interval, with a last axis (low, high)."""
        points = read_points(self.inputs, x, stacklevel=3)
        found = [each.interval(points, level) for each in self._each]
        return restore(self._outputs, found, points.x.ndim - 1)

    def component(self, subset: Sequence[int], *args: Any, **options: Any) -> Callable[[Any], Any]:
        """Each output's ANOVA component, as one function of full points."""
        components = tuple(each.component(subset, *args, **options) for each in self._each)
        return _Components(self._outputs, self.inputs, components)

    def active_subspace(self) -> ActiveSubspace:
        """The active subspace of all the outputs together, each in its own units."""

        def summed(spaces: list[ActiveSubspace]) -> ActiveSubspace:
            vectors = jnp.stack([space.eigenvectors for space in spaces])
            values = jnp.stack([space.eigenvalues for space in spaces])
            matrix = jnp.einsum("oik,ok,ojk->ij", vectors, values, vectors, precision="highest")
            return active_subspace(matrix)

        spaces = [each.active_subspace() for each in self._each]
        return in_precision_of(self._each[0].q2.dtype, summed, spaces)

    def indices(self) -> Any:
        """Each output's Sobol' and Shapley indices, as from `sobol`."""
        return hooks.join_indices(self._outputs, [each.indices() for each in self._each])

    def save(self, path: container.PathLike) -> None:
        """Store the emulator with its inputs and its outputs' names, for `jaxsurr.load`."""
        save_outputs(path, self._outputs, self._each)

    def _doubts(self) -> Iterator[str]:
        return labelled_doubts(self._by_name(), self._each[0]._doubts_about_runs())

    def _text(self) -> str:
        return "\n".join(f"{printable(name)}: {each._text()}" for name, each in self.items())


class _Components(Jittable):
    """The same component of each output."""

    _outputs: Group = eqx.field(static=True)
    _inputs: JointLaw
    _each: tuple[Any, ...]

    def __call__(self, x: Any) -> Any:
        points = read_points(self._inputs, x, stacklevel=3)
        return restore(self._outputs, [each(points) for each in self._each], points.x.ndim - 1)


def with_labels(emulator: Any, part: Part) -> Any:
    """The emulator of one part, knowing the labels along its axis."""
    if part.axis is None:
        return emulator
    return dataclasses.replace(emulator, _axis=part.axis)


def join_emulators(outputs: Outputs, emulators: Sequence[Any]) -> Any:
    """The emulator of the whole output, from one for each of its parts."""
    labelled = tuple(map(with_labels, emulators, outputs.parts.values()))
    if isinstance(outputs, Part):
        return labelled[0]
    return NamedEmulator(outputs, labelled)
