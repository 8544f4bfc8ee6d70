"""A result's `plot()` and `report()`, whose work belongs to later layers than the results."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Generic, TypeVar

if TYPE_CHECKING:
    from matplotlib.axes import Axes

R = TypeVar("R")
Limits = float | Mapping[str, float] | None  # of a report: for every output, or for some by name


class Hook(Generic[R]):
    """A function that one layer calls and a later one defines, as `import jaxsurr` runs."""

    _function: Callable[..., R]

    def define(self, function: Callable[..., R]) -> None:
        """Give the function that does the work."""
        self._function = function

    def __call__(self, *args: object, **kwargs: object) -> R:
        return self._function(*args, **kwargs)


draw: Hook["Axes"] = Hook()  # defined in `jaxsurr.plot`
write_report: Hook[None] = Hook()  # defined in `jaxsurr._report.page`
