"""The emulator that users hold. Each analysis is one method here, and one module beside this."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

from jaxsurr._analyses.distribution import Distribution, distribution_of
from jaxsurr._analyses.effects import Effects, effects_of
from jaxsurr._analyses.importance import Importance, importance_of
from jaxsurr._analyses.runs import table_of_runs
from jaxsurr._analyses.sobol.result import SobolIndices, indices_of, join_indices
from jaxsurr._analyses.what_if import what_if
from jaxsurr._core import hooks
from jaxsurr._core.container import PathLike
from jaxsurr._core.diagnostics import warn_caller
from jaxsurr._core.hooks import Limits
from jaxsurr._emulators.base import Surrogate
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.kernel.emulator import KernelSurrogate
from jaxsurr._emulators.public import Predictor, Predictors, surrogate_of
from jaxsurr._inputs.inputs import Inputs
from jaxsurr._names.by_output import ByOutput, join, outputs_of
from jaxsurr._names.outputs import Outputs

if TYPE_CHECKING:
    import pandas

InputsLike = Inputs | Mapping[str, object] | None


class Emulator(Predictor):
    """A stand-in for a model, from `emulate`, `fit` or `sobol`, that knows how well it does.

    Call it on a point `(d,)` or on points `(n, d)`. It is a pytree, so `jit`, `vmap` and `grad`
    accept it. Of a model with named outputs it predicts the model's own structure, `emulator[name]`
    is the emulator of one output, and arrays such as `q2` hold those of all, in their order.
    """

    def indices(self, *, inputs: InputsLike = None) -> "SobolIndices[Emulator]":
        """The Sobol' and Shapley indices of the model, with intervals, as from `sobol`.

        The analyses of the kernel method rest on a spectral fit to the values and gradients at up
        to 500 of its points. So they are not cut off at its order, and `runs` counts those points.

        Args:
            inputs: What if the inputs had these laws? A dict names those that change, and keeps the
                others and the correlations. An `Inputs` of them all has correlations of its own.
                Laws that reach beyond the runs warn.
        """
        fit = self._fit(inputs)
        return indices_of(self if fit is self._surrogate else Emulator(fit))

    def distribution(self, *, inputs: InputsLike = None) -> Distribution:
        """The output's mean, deviation, quantiles and probabilities, each with a 95% interval.

        `inputs` is as in `indices`.
        """
        return distribution_of(self._fit(inputs))

    def effects(self, *, inputs: InputsLike = None) -> Effects:
        """How the output changes with each input, as a curve in the input's units with a band.

        For dependent inputs these are accumulated local effects, which ask the emulator only where
        the inputs occur together. `inputs` is as in `indices`.
        """
        return effects_of(self._fit(inputs))

    def importance(self, *, inputs: InputsLike = None) -> Importance:
        """Borgonovo's delta and PAWN, which look at the whole distribution and not its variance.

        `inputs` is as in `indices`.
        """
        return importance_of(self._fit(inputs))

    def to_pandas(self) -> "pandas.DataFrame":
        """The runs that it was fitted to, with a row for each run and entry of the output.

        After the inputs come the result (`observed`), and the prediction of a fit that did not see
        that run (`held_out`). Both are NaN for a failed run.
        """
        return table_of_runs(self._fit(None))

    def report(self, path: PathLike, *, above: Limits = None, below: Limits = None) -> None:
        """Write the findings as one HTML page, for a reader who does not know these methods.

        The page holds its figures and fetches nothing. It needs matplotlib.

        Args:
            path: The file to write.
            above: A limit, to give the probability that the output is over it. For named outputs,
                a dict gives each its own.
            below: The same for being under a limit; with `above`, the two are a window.
        """
        hooks.write_report(self, path, above, below)

    def _fit(self, inputs: InputsLike) -> FittedSurrogate:
        """What an analysis works on: a fit with held-out residuals, under the laws asked for."""
        fit = self._surrogate
        if isinstance(fit, KernelSurrogate):
            fit = fit.refitted()
        assert isinstance(fit, FittedSurrogate)
        if inputs is None:
            return fit
        fit, doubts = what_if(fit, inputs)
        for doubt in doubts:
            warn_caller(doubt)
        return fit


class _Emulators(Predictors[Emulator]):
    """The emulators of named outputs. An analysis needs a method here only to aggregate them."""

    def indices(self, *, inputs: InputsLike = None) -> SobolIndices[Emulator]:
        """Each output's Sobol' and Shapley indices, as from `sobol`."""
        return join_emulated(
            self._outputs, [emulator.indices(inputs=inputs) for emulator in self._each]
        )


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
