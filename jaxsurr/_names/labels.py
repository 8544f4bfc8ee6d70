"""The labels along an output's axis, such as the dates of a pandas Series."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas

KINDS = ("text", "number", "date", "duration")


@dataclasses.dataclass(frozen=True)
class Labels:
    """Labels as plain values, so that they can be static under `jit` and go into a file.

    Attributes:
        kind: One of `KINDS`.
        labels: For dates and durations, counts of `unit`; dates count from 1970 in UTC.
        name: What the axis is called, if anything.
        unit: A unit of `numpy.datetime64`, for dates and durations.
        zone: The time zone of dates that have one.
    """

    kind: str
    labels: tuple[str | float, ...] = dataclasses.field(repr=False)
    name: str | None = None
    unit: str | None = None
    zone: str | None = None

    def to_numpy(self) -> np.ndarray:
        """The labels, with any dates in UTC."""
        if self.kind == "date":
            return np.array(self.labels, np.int64).view(f"datetime64[{self.unit}]")
        if self.kind == "duration":
            return np.array(self.labels, np.int64).view(f"timedelta64[{self.unit}]")
        return np.array(self.labels)

    def text(self, position: int) -> str:
        """One label, as a reader would write it."""
        return str((self.to_pandas().astype(str) if self.unit else self.labels)[position])

    def to_pandas(self) -> "pandas.Index":
        """The index that the labels came from."""
        import pandas

        index = pandas.Index(self.to_numpy(), name=self.name)
        if self.zone is None:
            return index
        in_utc = pandas.DatetimeIndex(index).tz_localize("UTC")
        try:
            return in_utc.tz_convert(self.zone)
        except (KeyError, ValueError):  # a zone that this machine does not know by that name
            return in_utc


def axis_of(index: Any) -> Labels | None:
    """The labels of a pandas index or a list; `None` if they only count from 0."""
    if isinstance(index, list):
        return Labels("text", tuple(map(str, index)))
    name = None if index.name is None else str(index.name)
    if hasattr(index, "to_timestamp"):  # periods are known by their starts
        index = index.to_timestamp()
    elif index.inferred_type == "date":
        index = index.astype("datetime64[s]")
    kind = index.dtype.kind
    if kind in "mM" and hasattr(index, "asi8"):
        ticks, unit = tuple(index.asi8.tolist()), getattr(index, "unit", "ns")
        if kind == "m":
            return Labels("duration", ticks, name, unit)
        return Labels("date", ticks, name, unit, None if index.tz is None else str(index.tz))
    if kind not in "iuf" or index.hasnans:
        return Labels("text", tuple(map(str, index)), name)
    if name is None and np.array_equal(index, np.arange(len(index))):
        return None
    return Labels("number", tuple(index.tolist()), name)
