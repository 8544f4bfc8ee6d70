"""How the indices of named outputs show themselves: a table for each."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsurr._names.by_name import ByName
from jaxsurr._names.outputs import Part
from jaxsurr._names.tables import Table, import_pandas, printable

if TYPE_CHECKING:
    import pandas


def _positions(part: Part) -> Sequence[Any]:
    """A label for each number of an output."""
    if not part.shape:
        return [""]
    if len(part.shape) > 1:
        return [str(index) for index in np.ndindex(part.shape)]
    return range(part.size) if part.axis is None else part.axis.to_pandas().tolist()


class NamedTables(ByName):
    """Comes before an `IndexTable` among the bases, whose arrays stack those of the outputs."""

    def _named(self) -> dict[str, Any]:
        return self._by_name()

    def _parts(self) -> Iterator[str | Table]:
        named = self._named()
        if not named:
            yield from super()._parts()  # pyright: ignore[reportAttributeAccessIssue]
            return
        for k, (name, result) in enumerate(named.items()):
            if k:
                yield ""
            yield f"Output: {printable(name)}"
            yield from result._tables()
        yield from self._each[0]._reading_notes()

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each output and input, and for each position in an array."""
        named = self._named()
        if not named:
            return super().to_pandas()  # pyright: ignore[reportAttributeAccessIssue]
        pandas, parts = import_pandas(), self._outputs.parts
        frame = pandas.concat([result.to_pandas() for result in named.values()], ignore_index=True)
        rows = [
            (name, position, input_name)
            for name, part in parts.items()
            for position in _positions(part)
            for input_name in named[name].names
        ]
        # Levels in the order of appearance keep the index sorted, so that `loc` does not warn.
        columns = (np.fromiter(column, object, len(rows)) for column in zip(*rows, strict=True))
        codes, levels = zip(*map(pandas.factorize, columns), strict=True)
        frame.index = pandas.MultiIndex(
            [list(level) for level in levels], codes, names=["output", "position", "input"]
        )
        if any(part.shape for part in parts.values()):
            return frame
        return frame.droplevel("position")
