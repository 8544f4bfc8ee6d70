"""A 64-bit hash of a call `f(x, *args)` that works under `jit`, to tell if a call is a repeat."""

import zlib

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, UInt32

from jaxsurr._backend.types import EitherArray
from jaxsurr._designs.sobol import mix
from jaxsurr._evaluation.evaluator import Model, evaluator

Fingerprint = UInt32[Array, " 2"]


def _words(array: EitherArray) -> UInt32[Array, " n"]:
    """The bits of an array."""
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if not isinstance(array, jax.Array):  # JAX might round it
        return jnp.full(1, zlib.crc32(np.ascontiguousarray(array).tobytes()), jnp.uint32)
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    if array.dtype.itemsize < 4:
        array = array.astype(jnp.float32)
    return jax.lax.bitcast_convert_type(array, jnp.uint32).ravel()


def _absorbed(state: Fingerprint, array: EitherArray) -> Fingerprint:
    words = _words(array)
    places = mix(state[:, None] + jnp.arange(len(words), dtype=jnp.uint32)[None])
    return mix(state + mix(places ^ words[None]).sum(axis=1, dtype=jnp.uint32))


def of_loss(f: Model, x: PyTree, args: tuple[PyTree, ...]) -> Fingerprint | None:
    """The fingerprint of all but the point; `None` if the arguments cannot be read."""
    found = evaluator(f).identity(x, args)
    if found is None:
        return None
    text, arrays = found
    state = jnp.array([zlib.crc32(text.encode()), zlib.adler32(text.encode())], jnp.uint32)
    for array in arrays:
        state = _absorbed(state, array)
    return state


def at_point(loss: Fingerprint, row: EitherArray) -> Fingerprint:
    """The fingerprint of the whole call, from that of its loss."""
    return _absorbed(loss, jnp.asarray(row))
