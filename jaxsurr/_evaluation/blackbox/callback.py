"""The way from traced JAX code to a black box on the host, and back."""

import math
from collections.abc import Callable
from typing import NoReturn

import equinox as eqx
import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_traced
from jaxsurr._evaluation.blackbox.batch import Batch
from jaxsurr._evaluation.calling import Calling

# On a CPU, `pure_callback` copies an argument of over 100 kB on another of XLA's threads, and so
# waits for ever if none is free: on one core, or when other devices wait on them for its result.
_MOST_BYTES = 100_000


def _is_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def unwrap_keys(tree: PyTree) -> PyTree:
    """Replace typed PRNG keys with their data, which NumPy can hold."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, tree)


def to_numpy(tree: PyTree) -> PyTree:
    """Replace JAX's arrays with NumPy's."""
    return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, tree)


def _pack(array: Array) -> Array:
    """Split 64-bit numbers into 32-bit words, which a thread with x64 off cannot round."""
    if array.dtype.itemsize == 8 and not jnp.iscomplexobj(array):
        return jax.lax.bitcast_convert_type(array, jnp.uint32)
    return array


def _unpack(packed: EitherArray, dtype: np.dtype) -> np.ndarray:
    array = np.asarray(packed)
    return array if array.dtype == dtype else np.ascontiguousarray(array).view(dtype)[..., 0]


def _buffer_callback() -> Callable[..., Callable[..., Array]] | None:
    """JAX's experimental `buffer_callback`, which copies nothing, if it can be used.

    Every device calls it, so with several it would make each run several times.
    """
    if jax.device_count() > 1:
        return None
    try:
        from jax.experimental.buffer_callback import buffer_callback
    except ImportError:
        return None
    return buffer_callback


def _split(array: Array) -> list[Array]:
    if array.nbytes <= _MOST_BYTES:
        return [array]
    step = _MOST_BYTES // array.dtype.itemsize
    return jnp.split(array.ravel(), list(range(step, array.size, step)))


def _callback_in_pieces(
    host: Callable[..., np.ndarray], result: jax.ShapeDtypeStruct, *arrays: Array
) -> Array:
    """`pure_callback`, with each argument cut into pieces of at most `_MOST_BYTES`."""

    @jax.custom_batching.custom_vmap
    def call(*arrays: Array) -> Array:
        shapes = [array.shape for array in arrays]

        def join(*pieces: list[EitherArray]) -> np.ndarray:
            flat = [np.concatenate([np.asarray(p).ravel() for p in own]) for own in pieces]
            return host(*map(np.reshape, flat, shapes))

        return jax.pure_callback(join, result, *map(_split, arrays))

    @call.def_vmap
    def call_mapped(size: int, is_mapped: list[bool], *arrays: Array) -> tuple[Array, bool]:
        # The arguments are cut only when all of vmap's axes are known.
        expanded = [a if mapped else a[None] for a, mapped in zip(arrays, is_mapped, strict=True)]
        stacked = jax.ShapeDtypeStruct((size, *result.shape), result.dtype)
        return _callback_in_pieces(host, stacked, *expanded), True

    return call(*arrays)


def _callback(
    host: Callable[..., np.ndarray], result: jax.ShapeDtypeStruct, *arrays: Array
) -> Array:
    """Call `host` once. Each `vmap` adds a leading axis, of length 1 where it does not map."""
    if jax.default_backend() != "cpu":
        return jax.pure_callback(host, result, *arrays, vmap_method="expand_dims")
    buffer_callback = _buffer_callback()
    if buffer_callback is None:
        return _callback_in_pieces(host, result, *arrays)

    def fill(context: object, output: ArrayLike, *buffers: ArrayLike) -> None:
        # The buffers last only as long as this call.
        np.asarray(output)[...] = host(*(np.asarray(buffer).copy() for buffer in buffers))

    return buffer_callback(fill, result, vmap_method="expand_dims")(*arrays)


def call_host(
    run: Callable[[list[Batch]], None],
    points: PyTree,
    args: tuple[PyTree, ...],
    keys: EitherArray | None,
    output_shape: tuple[int, ...],
    calling: Calling | None,
) -> Float[Array, "n *output"]:
    """Have `run` fill in the values when the traced code runs.

    All that `vmap` maps over reaches `run` at once, so that an executor has work for every worker.
    """
    leaves, structure = jax.tree.flatten(((points, keys), args))
    per_run = len(jax.tree.leaves((points, keys)))
    sent = [
        k for k, leaf in enumerate(leaves) if is_traced(leaf) or k < per_run and eqx.is_array(leaf)
    ]
    arrays = [jnp.asarray(leaves[k]) for k in sent]
    types = [(array.shape, array.dtype) for array in arrays]
    constants = [None if k in sent else to_numpy(leaf) for k, leaf in enumerate(leaves)]
    n = arrays[0].shape[0]
    dtype = jnp.result_type(float)

    def make_batch(arrays: list[np.ndarray]) -> Batch:
        filled = dict(zip(sent, arrays, strict=True))
        (points, keys), args = structure.unflatten(
            [filled.get(k, constant) for k, constant in enumerate(constants)]
        )
        return Batch(points, args, keys, output_shape, calling)

    def host(*packed: EitherArray) -> np.ndarray:
        arrays = [_unpack(array, kind) for array, (_, kind) in zip(packed, types, strict=True)]
        axes = arrays[0].ndim - len(types[0][0])
        mapped = np.broadcast_shapes(*(array.shape[:axes] for array in arrays))
        same_args = all(
            math.prod(a.shape[:axes]) == 1
            for k, a in zip(sent, arrays, strict=True)
            if k >= per_run
        )
        arrays = [np.broadcast_to(array, mapped + array.shape[axes:]) for array in arrays]
        if same_args:
            merged = [
                a.reshape(math.prod(mapped) * n, *shape[1:]) if k < per_run else a[(0,) * axes]
                for k, a, (shape, _) in zip(sent, arrays, types, strict=True)
            ]
            batches = [make_batch(merged)]
        else:
            batches = [make_batch([a[index] for a in arrays]) for index in np.ndindex(mapped)]
        run(batches)
        values = np.stack([batch.values for batch in batches]).reshape(*mapped, n, *output_shape)
        with np.errstate(over="ignore"):
            return values.astype(dtype)[..., None].view(np.uint32)

    @jax.custom_jvp
    def cross(*arrays: Array) -> Array:
        words = jax.ShapeDtypeStruct((n, *output_shape, dtype.itemsize // 4), jnp.uint32)
        packed = _callback(host, words, *map(_pack, arrays))
        return jax.lax.bitcast_convert_type(packed, dtype).reshape(n, *output_shape)

    @cross.defjvp
    def refuse(primals: object, tangents: object) -> NoReturn:
        raise TypeError(
            "JAX cannot differentiate through a black box. For first derivatives, call "
            "js.gradient on it or wrap it in js.differentiable. For second derivatives, which "
            "js.differentiable does not give, call js.hessian on the black box itself."
        )

    return cross(*arrays)
