"""What estimators need from a model that runs outside JAX."""

import abc
from contextlib import AbstractContextManager
from typing import Any

from jaxtyping import PyTree

from jaxsurr._inputs.inputs import Inputs


class HostModel(abc.ABC):
    """A model that runs on the host. It is a static leaf under `jit`, compared by identity."""

    output_shape: tuple[int, ...]

    @abc.abstractmethod
    def analysis(self, inputs: Inputs | None) -> AbstractContextManager[None]:
        """Bracket all the batches of one call of an estimator, which has these inputs if any."""

    @abc.abstractmethod
    def batch(self, points: PyTree, args: tuple[Any, ...], keys: Any, drop: bool) -> Any:
        """Run every row of `points`, and return values of shape `(n, *output_shape)`.

        Leaves of `points`, and `keys` if not `None`, have a leading axis of `n` runs; `args` are
        the same for all. Any of them may be traced. With `drop`, a run that raises gives NaN.
        """
