"""Runs of a black box that share their extra arguments, in NumPy alone."""

import functools
import hashlib
import math
import os
import pickle
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

Rows = Int[np.ndarray, " m"]


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.dtype == np.float64


def _fingerprint(leaf: Any) -> bytes:
    """Bytes that differ whenever a run's argument does."""
    if isinstance(leaf, np.ndarray | np.generic) and not leaf.dtype.hasobject:
        return f"{leaf.dtype.str}{leaf.shape}".encode() + leaf.tobytes()
    if isinstance(leaf, str | bytes | int | float | os.PathLike):
        return repr(leaf).encode()
    try:
        return pickle.dumps(leaf, protocol=5)  # only ever hashed, never loaded
    except Exception as error:
        raise TypeError(
            f"A journal cannot tell whether an argument of type {type(leaf).__name__} has changed "
            "between calls: let the function close over it."
        ) from error


def _digest(*parts: bytes) -> str:
    joined = b"".join(len(part).to_bytes(8, "little") + part for part in parts)
    return hashlib.blake2b(joined, digest_size=16).hexdigest()


class Batch:
    """Points to run, and their values as they become known.

    Array leaves of `points`, and `keys` if given, have a leading axis of runs.
    """

    def __init__(
        self,
        points: PyTree,
        args: tuple[Any, ...],
        keys: np.ndarray | None,
        output_shape: tuple[int, ...],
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
        self._args, self._keys = args, keys

    def point(self, index: int | Rows) -> PyTree:
        """A copy of one point, or of several, that the function may overwrite."""
        return self._structure.unflatten(
            [leaf[index].copy() if isinstance(leaf, np.ndarray) else leaf for leaf in self._leaves]
        )

    def task(self, fn: Callable[..., Any], index: int | Rows) -> Callable[[], Any]:
        """The call of `fn`, in a form that a worker without jaxsurr can run."""
        key = {} if self._keys is None else {"key": self._keys[index].copy()}
        return functools.partial(fn, self.point(index), *self._args, **key)

    def finish(self, rows: Rows, output: Any, stacked: bool) -> None:
        """Check and store the function's output for `rows`; `stacked` if it has an axis of runs."""
        shape = (len(rows),) * stacked + self.values.shape[1:]
        if not (isinstance(output, float) and shape == ()):
            output = _checked(output, shape, stacked)
        self.values[rows] = output
        self.done[rows] = True

    def succeeded(self) -> Bool[np.ndarray, " n"]:
        """Which runs have given only finite numbers."""
        return np.all(np.isfinite(self.values), axis=tuple(range(1, self.values.ndim)))

    def contexts(self) -> list[str]:
        """For each run, a digest of all that the function gets besides the numbers in `rows`."""
        plain = self._structure.num_nodes == 1 and self._leaves[0].ndim == 2
        if plain and not self._args and self._keys is None:
            return [""] * self.size
        arrays = [leaf for leaf in self._leaves if isinstance(leaf, np.ndarray)]
        others = [leaf for leaf in self._leaves if not isinstance(leaf, np.ndarray)]
        args, structure = jax.tree.flatten(self._args)
        layout = f"{self._structure}{structure}{[leaf.shape[1:] for leaf in arrays]}"
        shared = _digest(layout.encode(), *map(_fingerprint, others + args))
        varying = [leaf for leaf in (*arrays, self._keys) if not (leaf is None or _is_float(leaf))]
        if not varying:
            return [shared] * self.size
        return [
            _digest(shared.encode(), *(_fingerprint(leaf[k]) for leaf in varying))
            for k in range(self.size)
        ]


def _checked(output: Any, shape: tuple[int, ...], stacked: bool) -> np.ndarray:
    try:
        array = np.asarray(output)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind == "c":
        raise TypeError("The model returns complex numbers: stack their real and imaginary parts.")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"The model must return a number or one array, not {output!r:.80}.")
    array = array.astype(np.float64)
    if np.ma.isMaskedArray(output):
        array = np.where(np.ma.getmaskarray(output), np.nan, array)
    if array.ndim == 0 and not stacked and not np.isfinite(array):
        return array  # a bare NaN marks a failed run, whatever the shape of the others
    if array.squeeze().shape == tuple(size for size in shape if size != 1):
        return array.reshape(shape)
    if stacked:
        raise ValueError(
            f"With vectorized=True and output_shape={shape[1:]}, {shape[0]} points must give shape "
            f"{shape}, but the model returned {array.shape}: return one row a point, and give "
            "js.blackbox the shape of a row as output_shape."
        )
    raise ValueError(
        f"The model returned shape {array.shape}, but output_shape is {shape}: pass "
        f"js.blackbox(f, output_shape={array.shape})."
    )
