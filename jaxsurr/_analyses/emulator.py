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
    """A fast stand-in for a model, with an estimate of its own error.

    `emulate` and `fit` return one, and the result of `sobol` holds one. Call it on a point `(d,)`,
    on points `(n, d)`, or on a dict or a data frame with the inputs' names. It is a pytree, so
    `jit`, `vmap` and `grad` accept it. None of its methods runs the model.

    If the model has named outputs, predictions have the model's own structure, `emulator[name]` is
    the emulator of one output, and arrays such as `q2` hold those of all, in their order.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> def power(volts, amps):
        ...     return volts * amps
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> emulator = js.emulate(power, inputs, key=jax.random.key(0), runs=32)
        >>> x = jax.numpy.array([2.5, 3.0])
        >>> print(emulator(x).round(1), emulator.interval(x).round(1))
        7.5 [7.5 7.5]
        >>> print(jax.grad(emulator)(x).round(1))
        [3.  2.5]
        >>> print(emulator.component([0])(x).round(1))  # what volts adds to the mean by itself
        1.0
        >>> emulator.active_subspace().eigenvalues.shape
        (2,)
        >>> emulator.save("power.emulator")
    """

    def indices(self, *, inputs: InputsLike = None) -> "SobolIndices[Emulator]":
        """The Sobol' and Shapley indices of the model, with intervals, as from `sobol`.

        The analyses of the kernel method rest on a spectral fit to the values and gradients at up
        to 500 of its points. So they are not cut off at its order, and `runs` counts those points.

        Args:
            inputs: Other distributions for the inputs, to ask "what if?" with no new run. A dict
                names the inputs that change, and keeps the others and the correlations. An
                `Inputs` of them all brings its own correlations. It warns if the new
                distributions reach beyond the runs.

        Examples:
            >>> import jax
            >>> import jaxsurr as js
            >>> def power(volts, amps):
            ...     return volts * amps
            >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
            >>> emulator = js.emulate(power, inputs, key=jax.random.key(0), runs=32)
            >>> print(emulator.indices().total.round(2))
            [0.25 0.81]
            >>> print(emulator.indices(inputs={"amps": (1, 3)}).total.round(2))
            [0.52 0.52]
        """
        fit = self._fit(inputs)
        return indices_of(self if fit is self._surrogate else Emulator(fit))

    def distribution(self, *, inputs: InputsLike = None) -> Distribution:
        """The output's mean, deviation, quantiles and probabilities, each with a 95% interval.

        `inputs` is as in `indices`.

        Examples:
            >>> import jax
            >>> import jaxsurr as js
            >>> def power(volts, amps):
            ...     return volts * amps
            >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
            >>> emulator = js.emulate(power, inputs, key=jax.random.key(0), runs=32)
            >>> print(f"{emulator.distribution().mean:.1f}")
            4.0
            >>> print(f"{emulator.distribution(inputs={'volts': 2.5}).mean:.1f}")
            5.0
        """
        return distribution_of(self._fit(inputs))

    def effects(self, *, inputs: InputsLike = None) -> Effects:
        """How the output changes with each input, as a curve in the input's units with a band.

        For dependent inputs these are accumulated local effects, which ask the emulator only where
        the inputs occur together. `inputs` is as in `indices`.

        Examples:
            >>> import jax
            >>> import jaxsurr as js
            >>> def power(volts, amps):
            ...     return volts * amps
            >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
            >>> emulator = js.emulate(power, inputs, key=jax.random.key(0), runs=32)
            >>> effect = emulator.effects()["amps"]
            >>> print(f"{effect.value[-1]:.1f} above the mean at {effect.x[-1]:.2f} amps")
            3.9 above the mean at 3.96 amps
        """
        return effects_of(self._fit(inputs))

    def importance(self, *, inputs: InputsLike = None) -> Importance:
        """How much each input changes the output's whole distribution: Borgonovo's delta and PAWN.

        `inputs` is as in `indices`.

        Examples:
            >>> import jax
            >>> import jaxsurr as js
            >>> def power(volts, amps):
            ...     return volts * amps
            >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
            >>> emulator = js.emulate(power, inputs, key=jax.random.key(0), runs=32)
            >>> importance = emulator.importance()
            >>> importance.names[importance.delta.argmax()]
            'amps'
        """
        return importance_of(self._fit(inputs))

    def to_pandas(self) -> "pandas.DataFrame":
        """The runs that it was fitted to, with a row for each run and entry of the output.

        After the inputs come the result (`observed`), and the prediction of a fit that did not see
        that run (`held_out`). Both are NaN for a failed run.

        Examples:
            >>> import jax
            >>> import jaxsurr as js
            >>> def power(volts, amps):
            ...     return volts * amps
            >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
            >>> emulator = js.emulate(power, inputs, key=jax.random.key(0), runs=32)
            >>> runs = emulator.to_pandas()
            >>> len(runs), list(runs.columns)
            (32, ['volts', 'amps', 'observed', 'held_out'])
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

        Examples:
            >>> import jax
            >>> import jaxsurr as js
            >>> def power(volts, amps):
            ...     return volts * amps
            >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
            >>> emulator = js.emulate(power, inputs, key=jax.random.key(0), runs=32)
            >>> emulator.report("power.html", above=9)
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
