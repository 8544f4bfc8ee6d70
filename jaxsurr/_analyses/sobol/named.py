"""The result of `sobol` for a model with named outputs."""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax

from jaxsurr._analyses.sobol.fields import GroupIndices, pool
from jaxsurr._analyses.sobol.result import SHARES, SobolIndices
from jaxsurr._core import hooks
from jaxsurr._emulators.named import NamedEmulator
from jaxsurr._names.by_name import labelled_doubts
from jaxsurr._names.named_tables import NamedTables
from jaxsurr._names.outputs import Group, Outputs, Part, stack


class NamedSobolIndices(NamedTables, SobolIndices):
    """The indices of each named output, from a fit of its own. `result["kwh"]` is one's result.

    The arrays hold those of all the outputs, in their order.
    """

    _outputs: Group = eqx.field(static=True, kw_only=True)
    _each: tuple[SobolIndices, ...] = eqx.field(kw_only=True)

    def _named(self) -> dict[str, Any]:
        return {} if self._pooled else self._by_name()

    def _doubts(self) -> Iterator[str]:
        return labelled_doubts(self._by_name(), self._each[0].emulator._doubts_about_runs())

    def group(self, names: str | Sequence[str | int]) -> GroupIndices:
        """The first-order and the total index of a set of inputs, for all the outputs."""
        found = _stacked(self._outputs, [each.group(names) for each in self._each])
        if not self._pooled:
            return found
        variance = stack(self._outputs, [each.variance for each in self._each])
        return jax.tree.map(lambda values: pool(values, variance), found)


def _stacked(outputs: Group, trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *arrays: stack(outputs, arrays), *trees)


@hooks.join_indices.define
def join_indices(outputs: Outputs, results: Sequence[SobolIndices]) -> SobolIndices:
    """The result for the whole output, from one for each of its parts."""
    if isinstance(outputs, Part):
        return results[0]
    fields = [{name: getattr(each, name) for name in (*SHARES, "variance")} for each in results]
    emulator: Any = NamedEmulator(outputs, tuple(each.emulator for each in results))
    return NamedSobolIndices(
        names=results[0].names,
        emulator=emulator,
        **_stacked(outputs, fields),
        converged=results[0].converged and all(each.converged for each in results),
        _outputs=outputs,
        _each=tuple(results),
    )
