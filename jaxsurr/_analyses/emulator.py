"""The emulator that users hold. Each analysis is one method here, and one module beside this."""

from collections.abc import Sequence
from typing import cast

from jaxsurr._analyses.sobol.result import SobolIndices, indices_of, join_indices
from jaxsurr._emulators.base import Surrogate
from jaxsurr._emulators.kernel.emulator import KernelSurrogate
from jaxsurr._emulators.public import Predictor, Predictors, surrogate_of
from jaxsurr._names.by_output import ByOutput, join, outputs_of
from jaxsurr._names.outputs import Outputs


class Emulator(Predictor):
    """A stand-in for a model, from `emulate`, `fit` or `sobol`, that knows how well it does.

    Call it on a point `(d,)` or on points `(n, d)`. It is a pytree, so `jit`, `vmap` and `grad`
    accept it. Of a model with named outputs it predicts the model's own structure, `emulator[name]`
    is the emulator of one output, and arrays such as `q2` hold those of all, in their order.
    """

    def indices(self) -> "SobolIndices[Emulator]":
        """The Sobol' and Shapley indices of the model, with intervals, as from `sobol`.

        Those of the kernel method come from a spectral fit to the values and gradients at up to 500
        of its points. So they are not cut off at its order, and their `runs` counts those points.
        """
        return indices_of(self._with_folds())

    def _with_folds(self) -> "Emulator":
        """An emulator that has held-out residuals, which every analysis needs for its intervals."""
        if isinstance(self._surrogate, KernelSurrogate):
            return Emulator(self._surrogate.refitted())
        return self


class _Emulators(Predictors[Emulator]):
    """The emulators of named outputs. An analysis needs a method here only to aggregate them."""

    def indices(self) -> SobolIndices[Emulator]:
        """Each output's Sobol' and Shapley indices, as from `sobol`."""
        return join_emulated(self._outputs, [emulator.indices() for emulator in self._each])


def join_emulated(
    outputs: Outputs, each: Sequence[SobolIndices[Emulator]]
) -> SobolIndices[Emulator]:
    """The indices of the whole output, with its emulator, from those of each of its parts."""
    surrogate = join(outputs, [surrogate_of(result.emulator) for result in each])
    return join_indices(outputs, each, public_emulator(surrogate))


def public_emulator(surrogate: Surrogate | ByOutput[Surrogate]) -> Emulator:
    """The emulator of a surrogate, or of one for each named output."""
    if isinstance(surrogate, ByOutput):
        each = tuple(map(Emulator, surrogate.values()))
        return cast(Emulator, _Emulators(outputs_of(surrogate), each))
    return Emulator(surrogate)
