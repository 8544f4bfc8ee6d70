"""Sobol' points with a nested (Owen) scramble, generated in JAX from a key.

A point's binary digits are held lowest bit first, as `uint32`. Sums and products then only carry
towards later digits, so a few of them with random constants flip each digit by a random function
of the digits before it, which is the nested scramble. It takes six random words an input.
"""

import functools
import importlib.resources
import math
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.compiling import computed_once
from jaxsurr._core.checks import check_key

T = TypeVar("T", Array, np.ndarray)
MAX_DIM = 21_201  # the extent of Joe and Kuo's direction numbers, which SciPy ships


def _reverse_bits(x: T) -> T:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)


def _directions_from_engine(digits: int, d: int) -> np.ndarray:
    """Direction numbers times 2^32, of shape `(digits, d)`, through SciPy's public interface."""
    from scipy.stats import qmc

    engine = qmc.Sobol(d, scramble=False)
    directions = np.zeros((digits, d), np.uint32)
    for k in range(digits):
        # In SciPy's Gray-code order, this row is direction number k.
        engine.fast_forward(2 ** (k + 1) - 1 - engine.num_generated)
        directions[k] = engine.random(1)[0] * 2.0**32
    return directions


def _directions_from_file(digits: int, d: int) -> np.ndarray:
    """The same from SciPy's data file, which spares the second that `scipy.stats` takes to load."""
    path = importlib.resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with path.open("rb") as file, np.load(file) as data:
        polynomials, initial = data["poly"][:d].tolist(), data["vinit"][:d].tolist()
    rows = [[1] * digits]
    for polynomial, start in zip(polynomials[1:], initial[1:], strict=True):
        degree = polynomial.bit_length() - 1
        row = start[: min(degree, digits)]
        while len(row) < digits:
            number = row[-degree]
            for lag in range(1, degree + 1):
                number = number ^ (polynomial >> degree - lag & 1) * row[-lag] << lag
            row.append(number)
        rows.append(row)
    return (np.array(rows, np.int64) << (31 - np.arange(digits))).T.astype(np.uint32)


def _directions(digits: int, d: int) -> np.ndarray:
    """The direction numbers, lowest bit first."""
    try:
        return _reverse_bits(_directions_from_file(digits, d))
    except (OSError, KeyError):  # the file is no part of SciPy's promises
        return _reverse_bits(_directions_from_engine(digits, d))


@functools.lru_cache(maxsize=32)
def _tables(digits: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Two tables of shape `(d, rows)`; the sequence is the XOR of an entry from each."""
    tables = [np.zeros((d, 1), np.uint32), np.zeros((d, 1), np.uint32)]
    for k, direction in enumerate(_directions(digits, d)):
        which = int(k < 8)
        tables[which] = np.hstack([tables[which], tables[which] ^ direction[:, None]])
    return tables[0], tables[1]


def check_dimension(d: int) -> None:
    """Refuse more coordinates than there are direction numbers for."""
    if d > MAX_DIM:
        raise ValueError(f"This needs Sobol' points in {d:,} dimensions; the limit is {MAX_DIM:,}.")


def mix(words: T) -> T:
    """A bijection of `uint32` in which every bit of a word affects every bit of its image."""
    h = cast(Any, words)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        h = (h ^ (h >> shift)) * np.uint32(factor)
    return h ^ (h >> 16)


def draw_scramble(
    key: PRNGKeyArray, d: int, batch: tuple[int, ...] = ()
) -> UInt32[Array, "... 6 d"]:
    """The random words of one scramble, or of a batch of independent ones.

    They hash a counter with the key's own words: `jax.random.bits` takes far longer to compile.
    """
    return _scramble_from(jax.random.key_data(key), d, batch)


def _scramble_from(key_words: Array, d: int, batch: tuple[int, ...]) -> UInt32[Array, "... 6 d"]:
    words = mix(xp.arange(1, math.prod(batch) * 6 * d + 1, dtype=xp.uint32))
    for part in key_words:
        words = mix(words + mix(part + np.uint32(0x9E3779B9)))
    return words.reshape(*batch, 6, d)


def _scrambled(x: Array, words: Array) -> Array:
    x = x + words[0]
    x = x ^ x * (words[1] << 1)
    x = x * (words[2] | 1) + words[3]
    return x ^ (x * (words[4] << 1)) ^ words[5]


def sobol_bits(scramble: UInt32[Array, "6 d"], n: int) -> UInt32[Array, "d n"]:
    """The first `n` scrambled points times 2^32, one row an input.

    With `n = 2^m`, the top `m` bits of a coordinate are its rank among the points.
    """
    return _finished(_unscrambled(n, scramble.shape[1]), scramble)


def sobol_chunk(
    scramble: UInt32[Array, "6 d"], start: UInt32[Array, ""], n: int, digits: int
) -> UInt32[Array, "d n"]:
    """`sobol_bits` from point `start` on: a multiple of `n`, a power of two, below `2^digits`."""
    d = scramble.shape[1]
    has_digit = (start >> np.arange(digits, dtype=np.uint32)) & 1
    terms = has_digit[:, None] * xp.asarray(_directions(digits, d))
    first = jax.lax.reduce(terms, np.uint32(0), jax.lax.bitwise_xor, (0,))
    return _finished(_unscrambled(n, d) ^ first[:, None], scramble)


def _unscrambled(n: int, d: int) -> UInt32[Array, "d n"]:
    check_dimension(d)
    coarse, fine = _tables((n - 1).bit_length(), d)
    coarse = coarse[:, : -(-n // fine.shape[1])]
    return (xp.asarray(coarse)[:, :, None] ^ xp.asarray(fine)[:, None, :]).reshape(d, -1)[:, :n]


def _finished(x: UInt32[Array, "d n"], scramble: UInt32[Array, "6 d"]) -> UInt32[Array, "d n"]:
    return computed_once(lambda: _reverse_bits(_scrambled(x, scramble[:, :, None])), scramble[0, 0])


def to_unit(bits: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """The middles of the cells that `bits` number, strictly between 0 and 1 in either precision."""
    kept = min(31, xp.finfo(xp.result_type(float)).nmant)
    return ((bits >> (32 - kept)).astype(xp.int32).astype(float) + 0.5) * 2.0**-kept


def sobol_points(key: PRNGKeyArray, n: int, d: int) -> Float[Array, "n d"]:
    """The first `n` points of a scrambled Sobol' sequence; a larger `n` only adds points."""
    return to_unit(sobol_bits(draw_scramble(check_key(key), d), n)).T


def fixed_points(n: int, d: int) -> Float[Array, "n d"]:
    """`sobol_points` with one scramble for all time, for quadrature."""
    return to_unit(sobol_bits(_scramble_from(xp.zeros(2, np.uint32), d, ()), n)).T
