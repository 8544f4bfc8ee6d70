"""The kernel emulator."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurr._core.checks import check_choice
from jaxsurr._core.container import Contents, Stored
from jaxsurr._core.subsets import check_subset, list_subsets
from jaxsurr._emulators.base import POOR_Q2, Surrogate
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.fitting import fit_runs
from jaxsurr._emulators.kernel import format
from jaxsurr._emulators.kernel.expansion import DbAnovaTerms, predict
from jaxsurr._emulators.kernel.tuning import KERNEL
from jaxsurr._emulators.spectral.emulator import SpectralSurrogate
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._inputs.record import needs_version_2

# Whether the component of the inputs v belongs to a functional of the inputs u.
_FUNCTIONALS: dict[str, Callable[[set[int], set[int]], bool]] = {
    "interaction": lambda u, v: u == v,
    "first_order": lambda u, v: v <= u,
    "total": lambda u, v: bool(u & v),
    "total_interaction": lambda u, v: u <= v,
}


class KernelSurrogate(Surrogate):
    """The paper's emulator (Corollary 5, equation 11), from `emulate(method="kernel")`.

    At order 1 a prediction is a table look-up; above, a pass over the training points.
    """

    kind: ClassVar[str] = "kernel"
    version: ClassVar[int] = format.VERSION

    sampling: JointLaw | None
    expansion: DbAnovaTerms
    order: int = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)  # on given gradients

    def choose_component(self, subset: Sequence[int], kind: str) -> np.ndarray:
        check_choice("kind", kind, tuple(_FUNCTIONALS))
        wanted, free = set(check_subset(subset, self.inputs.dim)), self.inputs.free
        if kind in ("interaction", "total_interaction") and len(wanted & set(free)) > self.order:
            raise ValueError(
                f"This emulator of order {self.order} has no component in {len(wanted)} inputs: "
                f"build it with order={len(wanted)}."
            )
        subsets = list_subsets(len(free), self.order)
        chosen = np.array([_FUNCTIONALS[kind](wanted, {free[j] for j in v}) for v in subsets])
        # Leaving off the orders that are not needed keeps a main effect a table look-up.
        order = len(subsets[np.flatnonzero(chosen)[-1]]) if chosen.any() else 1
        return chosen[: len(list_subsets(len(free), order))]

    def refitted(self) -> FittedSurrogate:
        """A spectral fit to the values and gradients at the first training points."""
        if self.sampling is not None:
            raise ValueError(
                "The runs came from another distribution than the inputs'. For the indices of the "
                "emulator itself, call js.sobol(emulator, emulator.inputs, key=..., runs=...)."
            )
        x, y, gradients = self.compute(_training_data)
        fit = fit_runs(SpectralSurrogate, self.inputs, x, y, gradients, None, self.q2.dtype)
        return dataclasses.replace(fit, labels=self.labels)

    def predict(self, x: Float[Array, "n d"]) -> Float[Array, "n outputs"]:
        return self.component(x, None) + self.mean.reshape(1, -1)

    def component(self, x: Float[Array, "n d"], chosen: Array | None) -> Float[Array, "n outputs"]:
        sampling = self.inputs if self.sampling is None else self.sampling
        return predict(self.expansion, sampling.varying(), self.inputs.narrow(x).T, chosen).T

    def to_file(self) -> Contents:
        return format.to_file(self, self.expansion, self.sampling, self.order)

    @classmethod
    def from_file(cls, stored: Stored) -> Self:
        return cls(**format.from_file(stored))

    def file_version(self) -> int:
        return 2 if needs_version_2(self.inputs) else 1

    def _title(self) -> str:
        return f"Kernel emulator of order {self.order}"

    def _doubts_about_runs(self) -> tuple[str, ...]:
        return self.inputs.doubts + self.notes

    def _doubts(self) -> Iterator[str]:
        yield from self._doubts_about_runs()
        constant, q2 = np.asarray(self.constant), np.asarray(self.q2)
        if constant.any():
            yield f"{constant.sum()} of {constant.size} outputs are constant, up to rounding."
        if np.any(poor := ~constant & ~(q2 >= POOR_Q2)):
            yield (
                f"The fit is poor: q2 = {q2[poor].min():.2f}. The model has jumps, noise or "
                f"interactions of over {self.order} inputs, or needs more runs. The default method "
                "of js.emulate copes better with each."
            )


def _training_data(emulator: KernelSurrogate) -> tuple[Array, Array, Array]:
    """The first training points with their values and gradients; NaN for a failed point."""
    inputs, shape = emulator.inputs, emulator.mean.shape
    kept = jax.tree.map(lambda a: a[..., : KERNEL.refitted_points], emulator.expansion)
    y = jnp.where(kept.mass[None] > 0, kept.y, jnp.nan).T.reshape(-1, *shape)
    gradients = inputs.spread(jnp.moveaxis(kept.derivatives[:, : len(kept.x)], -1, 0))
    return inputs.complete(kept.x.T), y, gradients.reshape(*y.shape, inputs.dim)
