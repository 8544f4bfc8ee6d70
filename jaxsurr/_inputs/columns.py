"""Numbers and categories in whatever container the user has them."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_traced
from jaxsurr._core.diagnostics import name_some
from jaxsurr._inputs.discrete import CategoricalLaw, DiscreteLaw, label_text
from jaxsurr._names.matching import is_xarray, labelled

if TYPE_CHECKING:
    import pandas

RowLabels: TypeAlias = "pandas.Index | None"


def _index(data: PyTree) -> RowLabels:
    if is_xarray(data) and data.dims:
        return data.indexes.get(data.dims[0])
    return data.index if hasattr(data, "iloc") else None


def row_labels(x: PyTree, names: Collection[str] = ()) -> RowLabels:
    """The labels of the rows of a table of pandas or xarray, or of a dict of their columns."""
    if is_xarray(x) and x.ndim == 2:  # its rows are the axis that does not have the `names`
        x = dict(labelled(x, names) or [("", x)])
    if isinstance(x, Mapping):
        return next((index for index in map(_index, x.values()) if index is not None), None)
    return _index(x)


def aligned(data: PyTree, rows: RowLabels, what: str) -> PyTree:
    """Put labelled rows in the order of the index `rows`."""
    own = _index(data)
    if rows is None or own is None or own.equals(rows):
        return data
    if len(own) != len(rows):
        return data  # the check of shapes has the better message
    if own.is_unique and rows.is_unique and own.isin(rows).all():
        return data[own.get_indexer(rows)] if is_xarray(data) else data.loc[rows]
    raise ValueError(
        f"The row labels of {what} differ from the others: give them the same index, or pass "
        "arrays to match by position."
    )


def is_missing(cell: object) -> bool:
    """Whether a cell is `None`, NaN, masked, or pandas' NA or NaT."""
    if cell is None or cell is np.ma.masked or type(cell).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(cell, float | np.floating) and bool(np.isnan(cell))


def _has_masks(data: object) -> bool:
    if isinstance(data, list | tuple):
        return any(map(_has_masks, data))
    return np.ma.isMaskedArray(data)


def as_cells(data: object) -> np.ndarray:
    """`data` as an array of numbers, or else of the objects themselves. Masked cells are NaN."""
    if isinstance(data, list | tuple) and _has_masks(data):
        return np.array([as_cells(row) for row in data])
    if np.ma.isMaskedArray(data):
        cells = as_cells(np.ma.getdata(data))
        return np.where(np.ma.getmaskarray(data), np.nan, cells) if np.ma.is_masked(data) else cells
    cells = np.asarray(getattr(data, "to_numpy", lambda: data)())
    if cells.dtype.kind in "UST":
        return np.asarray(data, object)  # NumPy turns the numbers in a list with text into text
    return cells


def _number(cell: PyTree) -> float:
    if is_missing(cell):
        return np.nan
    if isinstance(cell, complex | np.complexfloating):
        raise TypeError("it has complex numbers: stack their real and imaginary parts")
    return float(cell)


def read_values(y: object, what: str = "y") -> EitherArray:
    """`y` as NumPy float64, with NaN for what is masked or missing; as JAX floats if traced."""
    try:
        cells = jnp.asarray(y) if is_traced(y) else as_cells(y)
        if cells.dtype.kind == "c":
            raise TypeError("it has complex numbers: stack their real and imaginary parts")
        if cells.dtype.kind in "mM":
            raise TypeError("it has dates or durations: convert them to a unit of your choice")
        if cells.dtype == object:
            return np.array([_number(cell) for cell in cells.ravel()], float).reshape(cells.shape)
        return jnp.asarray(cells, float) if is_traced(cells) else np.asarray(cells, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must hold real numbers only ({error}).") from None


def read_column(
    name: str, law: DiscreteLaw | None, column: object, coded: bool = False
) -> EitherArray:
    """One input's values in flat coding. `law` is `None` unless the input is discrete.

    With `coded`, numbers are in flat coding already, even where a category is a number too.
    """
    what = f"Column {name!r}"
    if law is None or is_traced(column):
        return read_values(column, what)
    if isinstance(law, CategoricalLaw):
        cells = as_cells(column)
        numeric = cells.dtype.kind in "biuf"
        if not numeric or not (coded or isinstance(column, jax.Array) or _reads_codes(law)):
            return _from_labels(name, law, cells)
    values = np.asarray(read_values(column, what))
    known = law.is_level(values)
    if isinstance(law, CategoricalLaw) and not np.all(known | np.isnan(values)):
        raise _unknown(name, law, float(values[~known & ~np.isnan(values)][0]))
    return np.where(known, law.levels()[0][law.nearest(values)], values)


def _reads_codes(law: CategoricalLaw) -> bool:
    """Whether a number can only be a flat code: it cannot be a label with another code."""
    return law.coding != "position" or not any(isinstance(v, int | float) for v in law.values)


def _unknown(name: str, law: CategoricalLaw, cell: object) -> ValueError:
    known = name_some(law.values, 10)
    return ValueError(f"Input {name!r} has no category {cell!r}: its categories are {known}.")


def _from_labels(name: str, law: CategoricalLaw, cells: np.ndarray) -> np.ndarray:
    pairs = list(zip(law.labels(), law.levels()[0], strict=True))
    codes = {label_text(label): code for label, code in pairs} | dict(pairs)
    if law.coding == "boolean":  # as R, JSON and spreadsheets write them
        for label, code in pairs:
            codes |= {str(label).upper(): code, str(label).lower(): code}

    def code_of(cell: object) -> float:
        if cell is not np.ma.masked and type(cell).__name__ != "NAType" and cell in codes:
            return codes[cell]
        if is_missing(cell):
            return np.nan
        if label_text(cell) in codes and not isinstance(cell, int | float):
            return codes[label_text(cell)]  # a stored file knows an object by its name
        is_word = isinstance(cell, str) and law.coding == "position"
        if _reads_codes(law) and not is_word:
            try:
                number = np.float64(_number(cell))
            except (TypeError, ValueError):
                raise _unknown(name, law, cell) from None
            if law.is_level(np.asarray(number)):
                return float(law.levels()[0][law.nearest(number)])
        raise _unknown(name, law, cell)

    return np.array([code_of(cell) for cell in cells.astype(object).flat]).reshape(cells.shape)
