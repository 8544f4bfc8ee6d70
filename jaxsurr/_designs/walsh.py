"""Orthogonal signs: rows of a Walsh-Hadamard matrix, with one labelled column an input.

The product of the columns of a subset is the column whose label is the XOR of theirs. So a block
of rows separates the subsets up to an order if all their XORs differ.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp

_MOST_BITS = 32
_SEARCHED_BITS = 18


def _greedy(d: int, order: int, bits: int) -> np.ndarray | None:
    """The least labels below `2**bits` of which no `2 * order` or fewer XOR to zero."""
    # The fewest chosen labels that XOR to each number.
    distance = np.full(2**bits, 2 * order, np.int8)
    distance[0] = 0
    numbers, found = np.arange(2**bits), []
    while len(found) < d:
        label = int(np.argmax(distance == 2 * order))
        if label == 0:
            return None
        found.append(label)
        distance = np.minimum(distance, distance[numbers ^ label] + 1)
    return np.array(found)


def _powers_of_generator(bits: int) -> np.ndarray:
    """The non-zero elements of the field of `2**bits` elements, as powers of a primitive one."""
    for modulus in range(2**bits + 1, 2 ** (bits + 1), 2):
        powers, element = [1], 2
        while (element := element ^ modulus if element >> bits else element) != 1:
            powers.append(element)
            element = element << 1
        if len(powers) == 2**bits - 1:
            return np.array(powers)
    raise AssertionError("Every finite field has a primitive element.")


def _bch(d: int, order: int) -> np.ndarray:
    """Columns `(a, a**3, ..., a**(2 * order - 1))` of the check matrix of a BCH code."""
    bits = d.bit_length()
    field = _powers_of_generator(bits)
    parts = (field[np.arange(d) * (2 * k + 1) % len(field)] << k * bits for k in range(order))
    return functools.reduce(np.bitwise_or, parts)


@functools.cache
def labels(d: int, order: int, mirrored: bool) -> tuple[UInt32[np.ndarray, " d"], int]:
    """Labels for `d` inputs, and the number of bits: a block has `2**bits` rows.

    `mirrored` says that each row is run with its negative, which parts odd subsets from even ones
    and so makes room for one more input.
    """
    if mirrored:
        rest, bits = labels(d - 1, order, False)
        return np.concatenate([np.zeros(1, np.uint32), rest]), bits
    if order == 1 or d == 0:
        return np.arange(1, d + 1, dtype=np.uint32), d.bit_length()
    coded = order * d.bit_length()
    if d <= min(2 * order, _MOST_BITS):
        return np.uint32(1) << np.arange(d, dtype=np.uint32), d
    least = (sum(math.comb(d, k) for k in range(order + 1)) - 1).bit_length()
    for bits in range(least, min(coded, _SEARCHED_BITS + 1)):
        if (found := _greedy(d, order, bits)) is not None:
            return found.astype(np.uint32), bits
    if d <= min(coded, _MOST_BITS):
        return np.uint32(1) << np.arange(d, dtype=np.uint32), d
    if coded > _MOST_BITS:
        raise ValueError(
            f"An orthogonal design of order {order} in {d} inputs needs more than 2**{_MOST_BITS} "
            "rows: use Scheme(perturbation='signs')."
        )
    return _bch(d, order).astype(np.uint32), coded


def entries(rows: ArrayLike, columns: ArrayLike) -> Array:
    """The entries of the Walsh-Hadamard matrix, broadcast over row and column numbers."""
    odd = jax.lax.population_count(jnp.bitwise_and(rows, columns)) & 1
    return 1 - 2 * odd.astype(float)


def signs_from(words: UInt32[Array, " n"], shape: tuple[int, ...]) -> Array:
    """One sign from each bit of the words."""
    bits = (words[:, None] >> np.arange(32, dtype=np.uint32)[None]) & 1
    return 1 - 2 * bits.ravel()[: math.prod(shape)].reshape(shape).astype(float)


def random_signs(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Independent signs, from one random bit each."""
    return signs_from(jax.random.bits(key, (-(-math.prod(shape) // 32),), jnp.uint32), shape)


def shuffle(rows: UInt32[Array, "..."], bits: int, salt: UInt32[Array, " 4"]) -> Array:
    """A permutation of the numbers modulo `2**bits`, chosen by `salt`, without a sort."""
    mask = np.uint32(2**bits - 1)
    for k in (0, 2):
        rows = (rows * (salt[k] | 1) + salt[k + 1]) & mask
        rows = rows ^ (rows >> max(1, (bits + 1) // 2))
    return rows


def transform(values: Float[Array, "blocks n ..."]) -> Float[Array, "blocks n ..."]:
    """The mean of `values` times each column of the matrix, in `n log n` steps."""

    def stage(_: int, values: Array) -> Array:
        first, second = values[:, 0::2], values[:, 1::2]
        return xp.concatenate([first + second, first - second], axis=1)

    size = values.shape[1]
    if size == 1:
        return values
    return loops.fori_loop(0, size.bit_length() - 1, stage, values) / size
