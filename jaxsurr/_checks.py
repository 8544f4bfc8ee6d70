"""Checks of the arguments that many entry points share."""

import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

MAX_SUBSETS = 200_000


def is_traced(tree: Any) -> bool:
    """Whether any leaf of `tree` is abstract, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_whole(value: Any) -> bool:
    """Whether `value` is a concrete integer, and not a flag."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_key(key: Any) -> PRNGKeyArray:
    """Return `key` as one typed PRNG key."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
        if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape != ():
                raise ValueError(f"key has shape {key.shape}: pass one key, or jax.vmap over them.")
            return key
    seed = key if is_whole(key) else 0
    raise TypeError(
        f"key must be a JAX PRNG key, not {type(key).__name__}: pass key=jax.random.key({seed})."
    )


def check_runs(runs: Any, minimum: int, what: str) -> int:
    """Return the budget as an integer, if it is enough for `what`."""
    if isinstance(runs, float) and runs.is_integer():
        runs = int(runs)
    if not is_whole(runs):
        raise TypeError(f"runs must be a whole number (a static one under jit), not {runs!r}.")
    if runs < minimum:
        raise ValueError(f"runs={runs} is too few for {what}: the minimum is {minimum}.")
    return int(runs)


def check_choice(name: str, value: Any, allowed: Sequence[Any]) -> None:
    """Refuse an option that is not one of `allowed`."""
    if not isinstance(value, str | None) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")


def check_subset(subset: Any, d: int) -> tuple[int, ...]:
    """Return `subset` as a sorted tuple of distinct positions below `d`."""
    allowed = f"a subset is a non-empty tuple of distinct integers from 0 to {d - 1}"
    try:
        members = (subset,) if is_whole(subset) else tuple(subset)
    except TypeError:
        raise TypeError(f"Got {subset!r}, but {allowed}.") from None
    if not all(map(is_whole, members)):
        raise TypeError(f"Got {subset!r}, but {allowed}.")
    if not members or not all(0 <= j < d for j in members):
        raise ValueError(f"Subset {members} is empty or out of range: {allowed}.")
    if len(set(members)) < len(members):
        raise ValueError(f"Subset {members} repeats an input: {allowed}.")
    return tuple(sorted(int(j) for j in members))


def check_order(order: Any, d: int) -> int:
    """Return `order` as an integer from 1 to `d`."""
    if not is_whole(order):
        raise TypeError(f"order must be an integer from 1 to {d}, not {order!r}.")
    if not 1 <= order <= d:
        raise ValueError(f"order must be from 1 to {d}, the number of inputs, not {order}.")
    return int(order)


def list_subsets(d: int, order: int, limit: int = MAX_SUBSETS) -> tuple[tuple[int, ...], ...]:
    """All non-empty subsets of `range(d)` up to size `order`, the smaller first."""
    sizes = range(1, check_order(order, d) + 1)
    count = sum(math.comb(d, k) for k in sizes)
    if count > limit:
        raise ValueError(
            f"order={order} with {d} inputs makes {count:,} subsets, and the limit is {limit:,}: "
            "lower the order, or fix the inputs that do not matter."
        )
    return tuple(u for k in sizes for u in itertools.combinations(range(d), k))
