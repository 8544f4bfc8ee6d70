"""Runs of a black box that share their extra arguments, in NumPy alone."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxsurr._evaluation.blackbox.content import UnknownContentError, digest, digest_bytes
from jaxsurr._evaluation.blackbox.digest_v1 import contexts_v1
from jaxsurr._evaluation.blackbox.journal_format import BY_CONTENT
from jaxsurr._evaluation.blackbox.outputs import OutputReader
from jaxsurr._evaluation.calling import Calling
from jaxsurr._evaluation.structure import IncompleteOutputError

Rows = Int[np.ndarray, " m"]
_ALL = slice(None)


def _is_float(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.dtype == np.float64


class Batch:
    """Points to run, and their values as they become known.

    Array leaves of `points`, and `keys` if given, have a leading axis of runs. With `calling`, the
    points are rows of numbers, which the function gets by name.
    """

    def __init__(
        self,
        points: PyTree,
        args: tuple[PyTree, ...],
        keys: np.ndarray | None,
        output_shape: tuple[int, ...],
        calling: Calling | None = None,
    ) -> None:
        leaves, self._structure = jax.tree.flatten(points)
        # Widening is exact, so a float32 point is one more float64 point to the function.
        self._leaves = [
            leaf.astype(np.float64, copy=False)
            if isinstance(leaf, np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.floating)
            else leaf
            for leaf in leaves
        ]
        floats = list(filter(_is_float, self._leaves))
        if not floats:
            raise TypeError("The point given to a black box must hold real numbers.")
        self.size = len(floats[0])
        flat = [leaf.reshape(self.size, math.prod(leaf.shape[1:])) for leaf in floats]
        self.rows: Float[np.ndarray, "n d"] = flat[0] if len(flat) == 1 else np.hstack(flat)
        self.values: Float[np.ndarray, "n ..."] = np.full((self.size, *output_shape), np.nan)
        self.done: Bool[np.ndarray, " n"] = np.zeros(self.size, bool)
        self._restarts = 0
        self._args, self._keys, self._calling = args, keys, calling

    def point(self, index: int | Rows) -> PyTree:
        """A copy of one point, or of several, that the function may overwrite."""
        return self._structure.unflatten(
            [leaf[index].copy() if isinstance(leaf, np.ndarray) else leaf for leaf in self._leaves]
        )

    def task(self, fn: Callable[..., PyTree], index: int | Rows) -> functools.partial[PyTree]:
        """The call of `fn`, in a form that a worker without jaxsurr can run."""
        key = {} if self._keys is None else {"key": self._keys[index].copy()}
        if self._calling is None:
            return functools.partial(fn, self.point(index), *self._args, **key)
        args, keywords = self._calling.for_host(self.point(index))
        return functools.partial(fn, *args, **keywords, **key)

    def finish(
        self, rows: Rows, output: PyTree, stacked: bool, reader: OutputReader
    ) -> IncompleteOutputError | None:
        """Store the function's output for `rows`, unless it is incomplete.

        It is `stacked` if it has an axis of runs.
        """
        try:
            values = reader.read_many(output, len(rows)) if stacked else reader.read_one(output)
        except IncompleteOutputError as incomplete:
            return incomplete
        self.conform(reader)
        self.values[rows] = values
        self.done[rows] = True
        return None

    def conform(self, reader: OutputReader) -> None:
        """Resize the values if `reader` now expects other outputs. Earlier runs have failed."""
        if reader.shape != self.values.shape[1:] or reader.restarts != self._restarts:
            self.values = np.full((self.size, *reader.shape), np.nan)
            self._restarts = reader.restarts

    def succeeded(self, rows: Rows | slice = _ALL) -> Bool[np.ndarray, " n"]:
        """Which runs have given only finite numbers."""
        return np.all(np.isfinite(self.values[rows]), axis=tuple(range(1, self.values.ndim)))

    def _is_plain(self) -> bool:
        """Whether the function gets one vector, and nothing else."""
        is_vector = self._structure.num_nodes == 1 and self._leaves[0].ndim == 2
        return is_vector and not self._args and self._keys is None and self._calling is None

    def _varying(self) -> list[np.ndarray]:
        """The arrays with a row for each run that are not in `rows`: integers, flags and keys."""
        leaves = (*self._leaves, self._keys)
        return [leaf for leaf in leaves if isinstance(leaf, np.ndarray) and not _is_float(leaf)]

    def contexts(self) -> list[str]:
        """For each run, a digest of all that the function gets besides the numbers in `rows`."""
        if self._is_plain():
            return [""] * self.size
        blank = self._structure.unflatten(
            np.zeros(leaf.shape[1:], leaf.dtype) if isinstance(leaf, np.ndarray) else leaf
            for leaf in self._leaves
        )
        try:
            if self._calling is None:
                shared = digest((blank, self._args))
            else:
                shared = digest(self._calling.content())
            if not (varying := self._varying()):
                return [BY_CONTENT + shared] * self.size
            own = [digest([array[k] for array in varying]) for k in range(self.size)]
        except UnknownContentError as error:
            raise UnknownContentError(
                "A journal cannot tell whether the model's arguments have changed between calls, "
                f"since they hold {error}: let the function close over it."
            ) from error
        return [BY_CONTENT + digest_bytes(shared.encode(), part.encode()) for part in own]

    def contexts_v1(self) -> list[str] | None:
        """Each run's digest in a journal of version 1; `None` if that cannot be trusted."""
        if self._is_plain() or self._calling is not None:
            return None
        return contexts_v1(self._structure, self._leaves, self._args, self._varying(), self.size)
