"""The kernel emulator as users see it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsurr._core.checks import check_choice
from jaxsurr._core.container import Stored
from jaxsurr._core.subsets import check_subset, list_subsets
from jaxsurr._emulators.base import POOR_Q2, Component, Emulator
from jaxsurr._emulators.fitted import FittedEmulator
from jaxsurr._emulators.fitting import fit_runs
from jaxsurr._emulators.kernel import format
from jaxsurr._emulators.kernel.expansion import DbAnovaTerms, predict
from jaxsurr._emulators.kernel.tuning import KERNEL
from jaxsurr._emulators.spectral.emulator import SpectralEmulator
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._inputs.record import needs_version_2

# Whether the component of the inputs v belongs to a functional of the inputs u.
_FUNCTIONALS: dict[str, Callable[[set[int], set[int]], bool]] = {
    "interaction": lambda u, v: u == v,
    "first_order": lambda u, v: v <= u,
    "total": lambda u, v: bool(u & v),
    "total_interaction": lambda u, v: u <= v,
}


class KernelEmulator(Emulator):
    """The paper's emulator (Corollary 5, equation 11), from `emulate(method="kernel")`.

    Call it on a point `(d,)` or on points `(n, d)`. It is a pytree, so `jit`, `vmap` and `grad`
    accept it. At order 1 a prediction is a table look-up; above, a pass over the training points.

    Attributes:
        inputs: The inputs that it was built for.
        order: The most inputs in one of its components.
        q2: The share of each output's variance that it predicts at the training points, whose
            values it does not use, but for their mean.
        mean: The mean of the output under the sampling distribution.
        variance: The variance of the output under the sampling distribution.
        constant: Whether each output is constant up to rounding. Its `q2` is then NaN.
        runs: The number of model runs, failed ones included.
        failed: How many of them gave NaN or infinity.
        failed_point: One of those, or NaN.
    """

    _kind: ClassVar[str] = "kernel"
    _version: ClassVar[int] = format.VERSION

    inputs: JointLaw
    q2: Float[Array, "*output"]
    mean: Float[Array, "*output"]
    variance: Float[Array, "*output"]
    constant: Bool[Array, "*output"]
    failed: Int[Array, ""]
    failed_point: Float[Array, " d"]
    _sampling: JointLaw | None
    _expansion: DbAnovaTerms
    order: int = eqx.field(static=True)
    runs: int = eqx.field(static=True)

    def component(
        self, subset: Sequence[int], kind: str = "interaction"
    ) -> Callable[[ArrayLike], Array]:
        """One of the paper's sensitivity functionals (Section 4), as a function of full points.

        The mean and the `"interaction"` components of all subsets add up to the emulator. Each has
        mean 0 under the sampling distribution.

        Args:
            subset: Inputs, by 0-based position.
            kind: `"interaction"` is the ANOVA component of the subset itself. The others add up
                the components of all sets that lie within it (`"first_order"`), that meet it
                (`"total"`), or that hold it (`"total_interaction"`), up to the emulator's order.
        """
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
        return Component(self, chosen[: len(list_subsets(len(free), order))])

    def indices(self) -> Any:
        """The model's Sobol' indices, as from `sobol`, with no further runs.

        They come from a spectral fit to the values and gradients at up to 500 training points, so
        they are not cut off at this emulator's order, and their `runs` counts those points.
        """
        return super().indices()

    def _for_indices(self) -> FittedEmulator:
        if self._sampling is not None:
            raise ValueError(
                "The runs came from another distribution than the inputs'. For the indices of the "
                "emulator itself, call js.sobol(emulator, emulator.inputs, key=..., runs=...)."
            )
        x, y, gradients = self._compute(_training_data)
        return fit_runs(SpectralEmulator, self.inputs, x, y, gradients, None, self.q2.dtype)

    def _predict(self, x: Float[Array, "n d"]) -> Float[Array, "n outputs"]:
        return self._component(x, None) + self.mean.reshape(1, -1)

    def _component(self, x: Float[Array, "n d"], chosen: Any) -> Float[Array, "n outputs"]:
        sampling = self.inputs if self._sampling is None else self._sampling
        return predict(self._expansion, sampling.varying(), self.inputs.narrow(x).T, chosen).T

    def _to_file(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return format.to_file(self)

    @classmethod
    def _from_file(cls, stored: Stored) -> Self:
        return cls(**format.from_file(stored))

    def _file_version(self) -> int:
        return 2 if needs_version_2(self.inputs) else 1

    def _title(self) -> str:
        return f"Kernel emulator of order {self.order}"

    def _doubts(self) -> Iterator[str]:
        yield from self.inputs.doubts
        constant, q2 = np.asarray(self.constant), np.asarray(self.q2)
        if constant.any():
            yield f"{constant.sum()} of {constant.size} outputs are constant, up to rounding."
        if np.any(poor := ~constant & ~(q2 >= POOR_Q2)):
            yield (
                f"The fit is poor: q2 = {q2[poor].min():.2f}. The model has jumps, noise or "
                f"interactions of over {self.order} inputs, or needs more runs. The default method "
                "of js.emulate copes better with each."
            )


def _training_data(emulator: KernelEmulator) -> tuple[Array, Array, Array]:
    """The first training points with their values and gradients; NaN for a failed point."""
    inputs, shape = emulator.inputs, emulator.mean.shape
    kept = jax.tree.map(lambda a: a[..., : KERNEL.refitted_points], emulator._expansion)
    y = jnp.where(kept.mass[None] > 0, kept.y, jnp.nan).T.reshape(-1, *shape)
    gradients = inputs.spread(jnp.moveaxis(kept.derivatives[:, : len(kept.x)], -1, 0))
    return inputs.complete(kept.x.T), y, gradients.reshape(*y.shape, inputs.dim)
