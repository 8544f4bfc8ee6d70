"""How results show themselves: as text, as HTML and as data frames."""

import abc
import html
import math
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxsurr._core import hooks
from jaxsurr._core.diagnostics import Result
from jaxsurr._names.labels import Labels

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_SHOWN_ROWS, _SHOWN_VALUES, _SHOWN_ENTRIES = 40, 11, 3
NORMAL_95 = 1.959964  # the half-width of a 95% interval, in standard errors
SHOWN_NOISE = 0.0005  # a smaller share of noise would be printed as 0


def import_pandas() -> ModuleType:
    """pandas, which only `to_pandas` needs."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_pandas needs pandas: pip install pandas") from error
    return pandas


def printable(text: str) -> str:
    """The text with control characters spelled out, so that a name cannot move the cursor."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _share_text(value: float) -> str:
    return f"{value:.3g}" if abs(value) >= 1e4 else f"{round(float(value), 4) + 0.0:.4f}"


def value_text(value: float, interval: Sequence[float] | np.ndarray = (), digits: int = 4) -> str:
    """A number in the user's units: with `digits`, or as many as it takes to show its interval."""
    width = float(np.ptp(interval)) if len(interval) else 0.0
    if 0 < width < abs(value):
        digits = int(np.clip(1 + np.ceil(np.log10(abs(value) / width)), digits, digits + 6))
    if 10**digits <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{float(value) + 0.0:.{digits}g}"


class Table(eqx.Module):
    """Labelled rows of numbers. A column `c_interval` holds the interval of column `c`."""

    heading: str
    labels: Sequence[str]
    columns: dict[str, np.ndarray]
    are_shares: bool = True  # if so they get four decimals, and if not four significant digits

    def _cell(self, name: str, row: int) -> str:
        value = self.columns[name][row]
        interval = self.columns.get(f"{name.removesuffix('_interval')}_interval")
        if self.are_shares:
            texts = map(_share_text, np.ravel(value))
        else:
            texts = (
                value_text(v, () if interval is None else interval[row]) for v in np.ravel(value)
            )
        return f"[{', '.join(texts)}]" if value.ndim else next(texts)

    def cells(self) -> list[list[str]]:
        """The header and the rows as text; of a long table, the rows that matter most."""
        rows = np.arange(len(self.labels))
        if len(rows) > _SHOWN_ROWS:
            last = [v for name, v in self.columns.items() if not name.endswith("_interval")][-1]
            rows = np.argsort(-last, kind="stable")[:_SHOWN_ROWS]
        header = ["95% interval" if c.endswith("_interval") else c for c in self.columns]
        cells = [[self.heading, *header]]
        for row in rows.tolist():
            cells.append([printable(self.labels[row]), *(self._cell(c, row) for c in self.columns)])
        return cells

    def footer(self) -> list[str]:
        """Say what was left out."""
        if len(self.labels) <= _SHOWN_ROWS:
            return []
        return [f"The largest {_SHOWN_ROWS} of {len(self.labels)} rows."]

    def text(self) -> str:
        cells = self.cells()
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        lines = ["  ".join([r[0].ljust(first), *map(str.rjust, r[1:], widths)]) for r in cells]
        return "\n".join(lines + self.footer())

    def html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{_escape(c)}</{tag}>" for c in cells) + "</tr>"

        header, *rows = self.cells()
        body = "".join(row(cells, "td") for cells in rows)
        footer = "".join(f"<p>{line}</p>" for line in self.footer())
        return f"<table><thead>{row(header, 'th')}</thead><tbody>{body}</tbody></table>{footer}"


def _escape(text: str) -> str:
    # Notebooks typeset whatever stands between two dollar signs of one text node.
    return html.escape(text).replace("$", "<span>$</span>")


def spaced(count: int, most: int) -> list[int]:
    """Up to `most` evenly spaced positions below `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def as_text(lines: Sequence[str | Table]) -> str:
    """Sentences and tables, for a terminal."""
    return "\n".join(line if isinstance(line, str) else line.text() for line in lines)


def as_html(lines: Sequence[str | Table], warnings: Sequence[str]) -> str:
    """Sentences and tables, and then warnings, for a notebook."""
    lines = [*lines, *(f"Warning: {warning}" for warning in warnings)]
    marked = (f"<p>{_escape(p)}</p>" if isinstance(p, str) else p.html() for p in lines)
    return f"<div>{''.join(marked)}</div>"


class Tabular(Result):
    """The base of results that are tables. It gives them printing, `to_pandas` and `plot`."""

    _heading = "input"  # what the rows are

    @abc.abstractmethod
    def _title(self) -> str:
        """The line above the table."""

    @abc.abstractmethod
    def _rows(self) -> Sequence[object]:
        """A label for each row."""

    @abc.abstractmethod
    def _columns(self) -> dict[str, Array]:
        """Arrays of shape `(*output, rows)`; those named `<column>_interval` add an axis of 2."""

    def _reading_notes(self) -> list[str]:
        """Sentences on how to read the tables."""
        return []

    def _labels(self) -> Labels | None:
        """The labels along the output's first axis, if it has any."""
        return None

    def _table(self, columns: dict[str, np.ndarray]) -> Table:
        """The table of one entry of the output, which has these columns."""
        labels = [value_text(r) if isinstance(r, float) else str(r) for r in self._rows()]
        shown = spaced(len(labels), _SHOWN_VALUES if len(labels) > _SHOWN_ROWS else _SHOWN_ROWS)
        columns = {name: column[shown] for name, column in columns.items()}
        return Table(self._heading, [labels[k] for k in shown], columns, are_shares=False)

    def _tables(self) -> Iterator[str | Table]:
        columns = {name: np.asarray(column) for name, column in self._columns().items()}
        shape, labels = next(iter(columns.values())).shape[:-1], self._labels()
        yield self._title()
        for k in spaced(math.prod(shape), _SHOWN_ENTRIES):
            entry = tuple(map(int, np.unravel_index(k, shape)))
            if shape:
                label = f" ({printable(labels.text(entry[0]))})" if labels else ""
                yield f"Entry {', '.join(map(str, entry))}{label} of an output of shape {shape}:"
            yield self._table({name: column[entry] for name, column in columns.items()})
        if math.prod(shape) > _SHOWN_ENTRIES or len(self._rows()) > _SHOWN_ROWS:
            yield "to_pandas() has all the rows."

    def _text(self) -> str:
        return as_text([*self._tables(), *self._reading_notes()])

    def _repr_html_(self) -> str:
        return as_html([*self._tables(), *self._reading_notes()], self.warnings)

    def to_pandas(self) -> "pandas.DataFrame":
        """The result as a data frame. An interval becomes two columns, ending `_low` and `_high`.

        For an array output, the rows are repeated for each of its entries.
        """
        data, columns = {}, self._columns()
        for name, column in columns.items():
            if name.endswith("_interval"):
                stem = name.removesuffix("_interval")
                data[f"{stem}_low"], data[f"{stem}_high"] = np.asarray(column).reshape(-1, 2).T
            else:
                data[name] = np.ravel(column)
        shape = np.shape(next(iter(columns.values())))[:-1]
        index = long_index(shape, self._labels(), self._rows(), self._heading)
        return import_pandas().DataFrame(data, index=index)

    def plot(self, ax: "Axes | None" = None, **options: object) -> "Axes":
        """Draw the result with its intervals. The options are those of `jaxsurr.plot`."""
        return hooks.draw(self, ax=ax, **options)


def long_index(
    shape: tuple[int, ...], labels: Labels | None, rows: Sequence[object], heading: str
) -> "pandas.Index":
    """The index of a frame that has these rows for each entry of an output."""
    pandas = import_pandas()
    if not shape:
        return pandas.Index(rows, name=heading)
    axes = ["output"] if len(shape) == 1 else [f"output_{k}" for k in range(len(shape))]
    levels = [*map(range, shape), rows]
    if labels:
        levels[0] = labels.to_pandas()
        if labels.name not in (None, heading):
            axes[0] = str(labels.name)
    return pandas.MultiIndex.from_product(levels, names=[*axes, heading])


class IndexTable(Tabular):
    """A table of shares with a row for each input. Of an array output it shows the aggregate."""

    if TYPE_CHECKING:  # a subclass has it as a field, or as a property

        @property
        def names(self) -> tuple[str, ...]: ...

    @property
    @abc.abstractmethod
    def aggregate(self) -> "IndexTable":
        """The indices of all outputs together, each weighted by its variance."""

    def __getitem__(self, name: str) -> Self:
        """The result of one output, if the model's outputs have names."""
        raise TypeError("This model's outputs have no names: index a field, as in result.main[0].")

    def _further_tables(self) -> list[Table]:
        """What to show under the table of inputs, for a scalar output."""
        return []

    def _rows(self) -> Sequence[object]:
        return self.names

    def _tables(self) -> Iterator[str | Table]:
        yield self._title()
        shown, shape = self, np.shape(next(iter(self._columns().values())))[:-1]
        if shape:
            shown = self.aggregate
            yield f"Aggregated over outputs of shape {shape}."
        yield Table("input", self.names, {k: np.asarray(v) for k, v in shown._columns().items()})
        yield from shown._further_tables()


class TableView(NamedTuple):
    """The contents of a `Tabular`, for figures and reports. Its methods describe these fields."""

    rows: Sequence[object]
    columns: dict[str, Array]
    labels: Labels | None
    notes: list[str]
    tables: Callable[[], Iterator[str | Table]]

    def at(self, entry: tuple[int, ...]) -> list[np.ndarray]:
        """Each column, for one entry of the output."""
        return [np.asarray(column)[entry] for column in self.columns.values()]


def view_of(result: Tabular) -> TableView:
    """What a result shows."""
    return TableView(
        result._rows(), result._columns(), result._labels(), result._reading_notes(), result._tables
    )
