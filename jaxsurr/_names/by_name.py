"""What the results and the emulators of named outputs share."""

from collections.abc import Collection, ItemsView, Iterator, KeysView, ValuesView
from typing import Any

import equinox as eqx

from jaxsurr._core.diagnostics import Result, name_some
from jaxsurr._names.outputs import Group


class ByName(eqx.Module):
    """A result for each named output, which are read as from a dict."""

    _outputs: eqx.AbstractVar[Group]
    _each: eqx.AbstractVar[tuple[Any, ...]]

    def _by_name(self) -> dict[str, Any]:
        return dict(zip(self._outputs.parts, self._each, strict=True))

    def __getitem__(self, name: str | int) -> Any:
        """One output's own result. Nested outputs have names such as `"soil.k"`."""
        named = self._by_name()
        if str(name) not in named:
            raise KeyError(f"No output is named {name!r}: use {name_some(list(named), 20)}.")
        return named[str(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._outputs.parts)

    def __len__(self) -> int:
        return len(self._each)

    def keys(self) -> KeysView[str]:
        """The outputs' names, in the order in which the model gives them."""
        return self._by_name().keys()

    def values(self) -> ValuesView[Any]:
        """Each output's own result."""
        return self._by_name().values()

    def items(self) -> ItemsView[str, Any]:
        """Each output's name with its own result."""
        return self._by_name().items()


def labelled_doubts(named: dict[str, Result], shared: Collection[str]) -> Iterator[str]:
    """The doubts of each output, with its name. Those in `shared` are about the runs, and lead."""
    yield from shared
    for name, result in named.items():
        yield from (
            f"Output {name!r}: {doubt}" for doubt in result._doubts() if doubt not in shared
        )
