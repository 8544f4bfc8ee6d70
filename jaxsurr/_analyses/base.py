"""The base of the results of analyses, which repeat what their emulator says of itself."""

from collections.abc import Iterator
from typing import TypeVar

from jaxtyping import Array, Float, Int

from jaxsurr._core.checks import is_traced
from jaxsurr._core.diagnostics import doubts_of, names_of, warn_caller
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.labels import Labels
from jaxsurr._names.tables import Tabular

A = TypeVar("A", bound="Analysis")


class Analysis(Tabular):
    """A result that is computed from an emulator. A subclass gives its title and its columns."""

    _fit: FittedSurrogate

    @property
    def runs(self) -> int:
        """The number of model runs behind the emulator, failed ones included."""
        return self._fit.runs

    @property
    def failed(self) -> Int[Array, ""]:
        """How many of them gave NaN or infinity."""
        return self._fit.failed

    @property
    def failed_point(self) -> Float[Array, " d"]:
        """The first point that failed, or NaN."""
        return self._fit.failed_point

    def _own_doubts(self) -> Iterator[str]:
        """The reasons for distrust that the emulator does not have."""
        yield from ()

    def _doubts(self) -> Iterator[str]:
        for doubts in doubts_of(self._fit):
            yield from doubts
        yield from self._own_doubts()

    def _doubts_about_runs(self) -> tuple[str, ...]:
        return doubts_of(self._fit)[0]

    def _inputs(self) -> object:
        return names_of(self._fit)

    def _labels(self) -> Labels | None:
        return self._fit.labels


def announced(result: A) -> A:
    """The result, once its own warnings are issued. The emulator's were, when it was fitted."""
    if not is_traced(result):
        for doubt in result._own_doubts():
            warn_caller(doubt)
    return result


def law_of_inputs(result: Analysis) -> JointLaw:
    """The inputs that the result is for. In a what-if they are not those of the runs."""
    return result._fit.inputs


def in_output_units(fit: FittedSurrogate, values: Array, centred: bool = False) -> Array:
    """Standardised values `(outputs, ...)` in the output's units and shape."""
    cross, own = fit.cross_fit(), values.shape[1:]
    values = values * cross.scale.reshape(-1, *[1] * len(own))
    if not centred:
        values = values + cross.centre.reshape(-1, *[1] * len(own))
    return values.reshape((*fit.q2.shape, *own))
