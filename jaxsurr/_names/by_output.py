"""`ByOutput`: one result for each named output of a model, whatever the type of result."""

from collections.abc import Callable, ItemsView, Iterator, KeysView, Sequence, ValuesView
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from jaxsurr._core import hooks
from jaxsurr._core.container import PathLike
from jaxsurr._core.diagnostics import Result, doubts_of, name_some, names_of, text_of
from jaxsurr._core.hooks import Limits
from jaxsurr._names.outputs import Group, Outputs, Part, stack
from jaxsurr._names.tables import (
    Table,
    Tabular,
    as_html,
    as_text,
    import_pandas,
    printable,
    view_of,
)

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

T = TypeVar("T", bound=Result)
U = TypeVar("U")
# Every output has the same of these: a run that fails in one output has failed in all.
_SHARED = ("inputs", "failed", "failed_point")


class ByOutput(Result, Generic[T]):
    """A result for each named output. `result["kwh"]` is that of one, as in a dict.

    It also has the fields and methods of those results. An array then holds the numbers of all the
    outputs, in their order.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> def circuit(volts, amps):
        ...     return {"power": volts * amps, "heat": 0.1 * amps**2}
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> result = js.sobol(circuit, inputs, key=jax.random.key(0), runs=32)
        >>> list(result)
        ['power', 'heat']
        >>> print(result["heat"].total.round(2))
        [0. 1.]
    """

    _outputs: Group = eqx.field(static=True)
    _each: tuple[T, ...]
    # The result of all the outputs as one array, for a type that has more to say of them together
    # than side by side, such as an aggregate.
    _whole: T | None = None

    def __getitem__(self, name: str | int) -> T:
        """One output's own result. Nested outputs have names such as `"soil.k"`."""
        named = dict(self.items())
        if str(name) not in named:
            raise KeyError(f"No output is named {name!r}: use {name_some(list(named), 20)}.")
        return named[str(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._outputs.parts)

    def __len__(self) -> int:
        return len(self._each)

    def keys(self) -> KeysView[str]:
        """The outputs' names, in the order in which the model gives them."""
        return self._outputs.parts.keys()

    def values(self) -> ValuesView[T]:
        """Each output's own result."""
        return dict(self.items()).values()

    def items(self) -> ItemsView[str, T]:
        """Each output's name with its own result."""
        return dict(zip(self._outputs.parts, self._each, strict=True)).items()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if self._whole is not None:
            return getattr(self._whole, name)
        first = getattr(self._each[0], name)
        if name in _SHARED:
            return first
        if callable(getattr(type(self._each[0]), name, None)):
            return lambda *args, **options: for_each(
                lambda each: getattr(each, name)(*args, **options), self
            )
        return for_each(lambda each: getattr(each, name), self)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *dir(self._each[0])})

    def _inputs(self) -> object:
        return names_of(self._each[0])

    def _doubts_about_runs(self) -> tuple[str, ...]:
        return doubts_of(self._each[0])[0]

    def _doubts(self) -> Iterator[str]:
        yield from self._doubts_about_runs()
        for name, each in self.items():
            yield from (f"Output {name!r}: {doubt}" for doubt in doubts_of(each)[1])

    def _lines(self) -> list[str | Table]:
        first, lines = self._each[0], []
        if not isinstance(first, Tabular):
            return [f"{printable(name)}: {text_of(each)}" for name, each in self.items()]
        for name, each in self.items():
            lines += ["", f"Output: {printable(name)}", *view_of(cast(Tabular, each)).tables()]
        return [*lines[1:], *view_of(first).notes]

    def _text(self) -> str:
        return as_text(self._lines())

    def _repr_html_(self) -> str:
        return as_html(self._lines(), self.warnings)

    def to_pandas(self) -> "pandas.DataFrame":
        """One data frame of all the outputs, with their names as the first level of its index."""
        pandas, parts = import_pandas(), self._outputs.parts
        frames = [cast(Tabular, each).to_pandas() for each in self._each]
        rows = []
        for (name, part), frame in zip(parts.items(), frames, strict=True):
            positions = [p for p in _positions(part) for _ in range(len(frame) // part.size)]
            labels = frame.index.get_level_values(-1)
            rows += [(name, *row) for row in zip(positions, labels, strict=True)]
        # Levels in the order of appearance keep the index sorted, so that `loc` does not warn.
        columns = (np.fromiter(column, object, len(rows)) for column in zip(*rows, strict=True))
        codes, levels = zip(*map(pandas.factorize, columns), strict=True)
        joined = pandas.concat(frames, ignore_index=True)
        names = ["output", "position", frames[0].index.names[-1]]
        joined.index = pandas.MultiIndex([list(level) for level in levels], codes, names=names)
        if any(part.shape for part in parts.values()):
            return joined
        return joined.droplevel("position")

    def plot(self, ax: "Axes | None" = None, **options: object) -> "Axes":
        """Draw a panel for each output."""
        return hooks.draw(self, ax=ax, **options)

    def report(self, path: PathLike, *, above: Limits = None, below: Limits = None) -> None:
        """Write one page on all the outputs; see `Emulator.report`."""
        hooks.write_report(self, path, above, below)


def _positions(part: Part) -> Sequence[object]:
    """A label for each number of an output."""
    if not part.shape:
        return [""]
    if len(part.shape) > 1:
        return [str(index) for index in np.ndindex(part.shape)]
    if part.axis is None:
        return range(part.size)
    return part.axis.to_pandas().tolist()


def join(outputs: Outputs, each: Sequence[U], lead: int = 0) -> U:
    """One value for all the outputs, from one for each. It stands in for a value of their type.

    Results give a `ByOutput`. Arrays are stacked, after `lead` axes of a batch, and so are those
    inside a pytree. Anything else is the same for every output.
    """
    first = each[0]
    if isinstance(outputs, Part):
        return first
    if isinstance(first, Result):
        return cast(U, ByOutput(outputs, cast(tuple[Result, ...], tuple(each))))

    def stacked(*leaves: jax.Array) -> jax.Array:
        if eqx.is_array(leaves[0]):
            return stack(outputs, leaves, lead)
        return leaves[0]

    return jax.tree.map(stacked, *each)


def for_each(function: Callable[[T], U], result: T | ByOutput[T]) -> U:
    """`function` of a result; of named outputs, that of each one's, joined."""
    if not isinstance(result, ByOutput):
        return function(result)
    values = [function(each) for each in result._each]
    return join(result._outputs, values, np.ndim(result.failed))


def map_results(function: Callable[..., T], result: T, *others: Result) -> T:
    """Change a result. Of named outputs, change that of each output and that of the whole."""
    if not isinstance(result, ByOutput):
        return function(result, *others)
    each = map(function, result._each, *(by_name(other).values() for other in others))
    whole = function(whole_of(result), *map(whole_of, others))
    return cast(T, ByOutput(result._outputs, tuple(each), whole))


def by_name(result: T | ByOutput[T]) -> dict[str, T]:
    """Each output's own result. The only output of a model that names none has the name `""`."""
    return dict(result.items()) if isinstance(result, ByOutput) else {"": result}


def outputs_of(result: ByOutput[T]) -> Group:
    """The structure of the outputs."""
    return result._outputs


def whole_of(result: T | ByOutput[T]) -> T:
    """The result of all the outputs as one array."""
    if isinstance(result, ByOutput) and result._whole is not None:
        return result._whole
    return cast(T, result)
