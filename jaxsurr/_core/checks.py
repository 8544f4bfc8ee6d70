"""Checks of the arguments that many entry points share."""

import numbers
from collections.abc import Sequence
from typing import TypeGuard

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray


def is_traced(tree: object) -> bool:
    """Whether any leaf of `tree` is abstract, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_whole(value: object) -> TypeGuard[int]:
    """Whether `value` is a concrete integer, and not a flag."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def is_number(value: object) -> bool:
    """Whether `value` is one real number, of Python, NumPy or JAX."""
    if isinstance(value, jax.Array | np.ndarray):
        kinds = jnp.floating, jnp.integer
        return value.ndim == 0 and any(jnp.issubdtype(value.dtype, kind) for kind in kinds)
    return isinstance(value, numbers.Real)


def check_key(key: object) -> PRNGKeyArray:
    """Return `key` as one typed PRNG key."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32:  # raw data, as from jax.random.PRNGKey
            default = jax.eval_shape(lambda: jax.random.PRNGKey(0)).shape
            if key.shape == default:
                return jax.random.wrap_key_data(jnp.asarray(key))
            if key.shape == (2,):  # made before the default generator was changed
                return jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")
            if key.shape[-1:] == default:
                raise ValueError(f"key has shape {key.shape}: pass one key, or jax.vmap over them.")
        if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape != ():
                raise ValueError(f"key has shape {key.shape}: pass one key, or jax.vmap over them.")
            return key
    seed = key if is_whole(key) else 0
    raise TypeError(
        f"key must be a JAX PRNG key, not {type(key).__name__}: pass key=jax.random.key({seed})."
    )


def check_runs(runs: object, minimum: int, what: str) -> int:
    """Return the budget as an integer, if it is enough for `what`."""
    if isinstance(runs, float) and runs.is_integer():
        runs = int(runs)
    if not is_whole(runs):
        raise TypeError(f"runs must be a whole number (a static one under jit), not {runs!r}.")
    if runs < minimum:
        raise ValueError(f"runs={runs} is too few for {what}: the minimum is {minimum}.")
    return int(runs)


def check_choice(name: str, value: object, allowed: Sequence[str | None]) -> None:
    """Refuse an option that is not one of `allowed`."""
    if not isinstance(value, str | None) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
