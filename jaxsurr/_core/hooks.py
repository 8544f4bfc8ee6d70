"""A result's `plot()`, whose work belongs to a later layer, without importing that layer."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from matplotlib.axes import Axes

F = TypeVar("F", bound=Callable[..., "Axes"])


class Hook:
    """A function that one layer calls and a later one defines, as `import jaxsurr` runs."""

    _function: Callable[..., "Axes"]

    def define(self, function: F) -> F:
        """A decorator for the function that does the work."""
        self._function = function
        return function

    def __call__(self, *args: object, **kwargs: object) -> "Axes":
        return self._function(*args, **kwargs)


draw_indices = Hook()  # a result's `plot()`, defined in `jaxsurr.plot`
