"""Subsets of the inputs: checking them, and listing them in the one order that all arrays use."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import cast

import numpy as np
from jaxtyping import Int

from jaxsurr._core.checks import is_whole

MAX_SUBSETS = 200_000  # beyond this, listing them in Python takes longer than the estimate


def check_subset(subset: int | Iterable[int], d: int) -> tuple[int, ...]:
    """Return `subset` as a sorted tuple of distinct positions below `d`."""
    allowed = f"a subset is a non-empty tuple of distinct integers from 0 to {d - 1}"
    try:
        members = (subset,) if is_whole(subset) else tuple(cast(Iterable[int], subset))
    except TypeError:
        raise TypeError(f"Got {subset!r}, but {allowed}.") from None
    if not all(map(is_whole, members)):
        raise TypeError(f"Got {subset!r}, but {allowed}.")
    if not members or not all(0 <= j < d for j in members):
        raise ValueError(f"Subset {members} is empty or out of range: {allowed}.")
    if len(set(members)) < len(members):
        raise ValueError(f"Subset {members} repeats an input: {allowed}.")
    return tuple(sorted(int(j) for j in members))


def check_order(order: object, d: int) -> int:
    """Return `order` as an integer from 1 to `d`."""
    if not is_whole(order):
        raise TypeError(f"order must be an integer from 1 to {d}, not {order!r}.")
    if not 1 <= order <= d:
        raise ValueError(f"order must be from 1 to {d}, the number of inputs, not {order}.")
    return int(order)


def _sizes(d: int, order: int, limit: int) -> range:
    """The sizes from 1 to `order`, if there are no more than `limit` subsets of them."""
    sizes = range(1, check_order(order, d) + 1)
    count = sum(math.comb(d, k) for k in sizes)
    if count > limit:
        raise ValueError(
            f"order={order} with {d} inputs makes {count:,} subsets, and the limit is {limit:,}: "
            "lower the order, or fix the inputs that do not matter."
        )
    return sizes


def list_subsets(d: int, order: int, limit: int = MAX_SUBSETS) -> tuple[tuple[int, ...], ...]:
    """All non-empty subsets of `range(d)` up to size `order`, the smaller first."""
    sizes = _sizes(d, order, limit)
    return tuple(u for k in sizes for u in itertools.combinations(range(d), k))


@functools.lru_cache(maxsize=32)
def subsets_of_size(d: int, size: int) -> Int[np.ndarray, "subsets size"]:
    """All subsets of one size as rows, in the order of `list_subsets`."""
    return np.array(list(itertools.combinations(range(d), size)), np.int32).reshape(-1, size)


def subset_tables(d: int, order: int) -> tuple[np.ndarray, ...]:
    """`subsets_of_size` for each size from 1 to `order`."""
    return tuple(subsets_of_size(d, size) for size in _sizes(d, order, MAX_SUBSETS))
