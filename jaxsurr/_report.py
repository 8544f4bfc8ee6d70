"""How index results show themselves: text, HTML, data frames and warnings."""

import html
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from jaxsurr._checks import is_traced

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_SHOWN_ROWS = 40


class ResultWarning(UserWarning):
    """The numbers show a reason to distrust a result, or the data it came from."""


def name_some(names: Sequence[str], most: int = 5) -> str:
    """List names in a message, cut short when there are many."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def _printable(text: str) -> str:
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
            cells.append([_printable(self.labels[row]), *texts])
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


class IndexTable(eqx.Module):
    """The base of results that hold sensitivity indices.

    A subclass gives `names`, `warnings`, `_title()` and `_columns()`. With array outputs it also
    gives `aggregate`: the same kind of result, for all outputs together.
    """

    names: eqx.AbstractVar[tuple[str, ...]]

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to distrust the result, as sentences."""
        raise NotImplementedError

    @property
    def aggregate(self) -> "IndexTable":
        """The indices of all outputs together, each weighted by its variance."""
        raise NotImplementedError

    def _title(self) -> str:
        raise NotImplementedError

    def _columns(self) -> dict[str, Any]:
        """Arrays of shape `(*output, d)`; those named `<column>_interval` add an axis of 2."""
        raise NotImplementedError

    def _further_tables(self) -> list[Table]:
        """What to show under the table of inputs, for a scalar output."""
        return []

    def _output_shape(self) -> tuple[int, ...]:
        return np.shape(next(iter(self._columns().values())))[:-1]

    def _parts(self) -> Iterator[str | Table]:
        yield self._title()
        shown, shape = self, self._output_shape()
        if shape:
            shown = self.aggregate
            yield f"Aggregated over outputs of shape {shape}."
        yield Table("input", self.names, {k: np.asarray(v) for k, v in shown._columns().items()})
        yield from shown._further_tables()
        yield from (f"Warning: {warning}" for warning in self.warnings)

    def __repr__(self) -> str:
        try:
            if not is_traced(self):
                return "\n".join(p if isinstance(p, str) else p.text() for p in self._parts())
        except (TypeError, ValueError, IndexError, AttributeError):
            pass  # A tree map may have replaced the arrays with anything.
        return eqx.tree_pformat(self)

    def _repr_html_(self) -> str:
        parts = (f"<p>{_escape(p)}</p>" if isinstance(p, str) else p.html() for p in self._parts())
        return f"<div>{''.join(parts)}</div>"

    def to_pandas(self) -> "pandas.DataFrame":
        """One row an input, or an output and input; an interval becomes `_low` and `_high`."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_pandas needs pandas: pip install pandas") from error
        data = {}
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
        return pandas.DataFrame(
            data, index=pandas.MultiIndex.from_product(levels, names=[*axes, "input"])
        )

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the indices with their intervals; see `jaxsurr.plot.indices`."""
        from jaxsurr import plot

        return plot.indices(self, ax=ax, **options)
