"""Convenience methods whose work belongs to a later layer, without importing that layer."""

from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


class Hook:
    """A function that one layer calls and a later one defines, as `import jaxsurr` runs."""

    _function: Callable[..., Any]

    def define(self, function: F) -> F:
        """A decorator for the function that does the work."""
        self._function = function
        return function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._function(*args, **kwargs)


draw_indices = Hook()  # a result's `plot()`, defined in `jaxsurr.plot`
