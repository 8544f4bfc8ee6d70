"""How index results show themselves: as text, as HTML and as data frames."""

import abc
import html
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxsurr._core import hooks
from jaxsurr._core.diagnostics import Result
from jaxsurr._names.labels import Labels

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_SHOWN_ROWS = 40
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


def _number(value: float) -> str:
    return f"{value:.3g}" if abs(value) >= 1e4 else f"{round(float(value), 4) + 0.0:.4f}"


class Table(eqx.Module):
    """Labelled rows of indices. A column `c_interval` holds the interval of column `c`."""

    heading: str
    labels: Sequence[str]
    columns: dict[str, np.ndarray]

    def cells(self) -> list[list[str]]:
        """The header and the rows as text; of a long table, the rows that matter most."""
        rows = np.arange(len(self.labels))
        if len(rows) > _SHOWN_ROWS:
            last = [v for name, v in self.columns.items() if not name.endswith("_interval")][-1]
            rows = np.argsort(-last, kind="stable")[:_SHOWN_ROWS]
        header = ["95% interval" if c.endswith("_interval") else c for c in self.columns]
        cells = [[self.heading, *header]]
        for row in rows.tolist():
            values = [column[row] for column in self.columns.values()]
            texts = [f"[{', '.join(map(_number, v))}]" if v.ndim else _number(v) for v in values]
            cells.append([printable(self.labels[row]), *texts])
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


def as_text(lines: Sequence[str | Table]) -> str:
    """Sentences and tables, for a terminal."""
    return "\n".join(line if isinstance(line, str) else line.text() for line in lines)


def as_html(lines: Sequence[str | Table], warnings: Sequence[str]) -> str:
    """Sentences and tables, and then warnings, for a notebook."""
    lines = [*lines, *(f"Warning: {warning}" for warning in warnings)]
    marked = (f"<p>{_escape(p)}</p>" if isinstance(p, str) else p.html() for p in lines)
    return f"<div>{''.join(marked)}</div>"


class IndexTable(Result):
    """The base of results that hold sensitivity indices."""

    names: eqx.AbstractVar[tuple[str, ...]]

    @property
    @abc.abstractmethod
    def aggregate(self) -> "IndexTable":
        """The indices of all outputs together, each weighted by its variance."""

    @abc.abstractmethod
    def _title(self) -> str:
        """The line above the table."""

    @abc.abstractmethod
    def _columns(self) -> dict[str, Array]:
        """Arrays of shape `(*output, d)`; those named `<column>_interval` add an axis of 2."""

    def _further_tables(self) -> list[Table]:
        """What to show under the table of inputs, for a scalar output."""
        return []

    def _reading_notes(self) -> list[str]:
        """Sentences on how to read the tables."""
        return []

    def _output_shape(self) -> tuple[int, ...]:
        return np.shape(next(iter(self._columns().values())))[:-1]

    def _labels(self) -> Labels | None:
        """The labels along the output's first axis, if it has any."""
        return None

    def _tables(self) -> Iterator[str | Table]:
        yield self._title()
        shown, shape = self, self._output_shape()
        if shape:
            shown = self.aggregate
            yield f"Aggregated over outputs of shape {shape}."
        yield Table("input", self.names, {k: np.asarray(v) for k, v in shown._columns().items()})
        yield from shown._further_tables()

    def _text(self) -> str:
        return as_text([*self._tables(), *self._reading_notes()])

    def _repr_html_(self) -> str:
        return as_html([*self._tables(), *self._reading_notes()], self.warnings)

    def to_pandas(self) -> "pandas.DataFrame":
        """One row an input, or an output and input; an interval becomes `_low` and `_high`."""
        pandas, data = import_pandas(), {}
        for name, column in self._columns().items():
            if name.endswith("_interval"):
                stem = name.removesuffix("_interval")
                data[f"{stem}_low"], data[f"{stem}_high"] = np.asarray(column).reshape(-1, 2).T
            else:
                data[name] = np.ravel(column)
        shape = self._output_shape()
        if not shape:
            return pandas.DataFrame(data, index=pandas.Index(self.names, name="input"))
        axes = ["output"] if len(shape) == 1 else [f"output_{k}" for k in range(len(shape))]
        levels = [*map(range, shape), self.names]
        if labels := self._labels():
            levels[0] = labels.to_pandas()
            if labels.name not in (None, "input"):
                axes[0] = str(labels.name)
        return pandas.DataFrame(
            data, index=pandas.MultiIndex.from_product(levels, names=[*axes, "input"])
        )

    def plot(self, ax: "Axes | None" = None, **options: object) -> "Axes":
        """Draw the indices with their intervals; see `jaxsurr.plot.indices`."""
        return hooks.draw_indices(self, ax=ax, **options)


class IndexView(NamedTuple):
    """What figures and reports take from an `IndexTable`, whose methods describe these."""

    columns: dict[str, Array]
    labels: Labels | None
    notes: list[str]
    tables: Callable[[], Iterator[str | Table]]


def view_of(result: IndexTable) -> IndexView:
    """What a result shows."""
    return IndexView(result._columns(), result._labels(), result._reading_notes(), result._tables)
