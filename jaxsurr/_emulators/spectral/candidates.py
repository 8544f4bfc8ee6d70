"""Which terms to try next: those one factor away from a chosen term that match the residual."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._emulators.spectral.expansion import (
    Terms,
    is_single,
    members,
    owners,
    products,
    take,
    with_constant,
)
from jaxsurr._emulators.spectral.rows import COUPLING, Product, slot_slopes
from jaxsurr._emulators.spectral.weights import Weights

_RESERVED = COUPLING + 1
_POOL = 1.7  # candidates for each term that the expansion can hold
_OFFERED = 4
_BUCKETS = 2**13  # more than there can be atoms


@functools.lru_cache(maxsize=32)
def _seeds(d: int, degree: int, slots: int, count: int) -> np.ndarray:
    """The terms of lowest degree. As parents, they reveal interactions without main effects."""
    choices = itertools.chain.from_iterable(
        itertools.combinations_with_replacement(range(d), total) for total in range(1, 7)
    )
    seeds = [[0] * slots]
    for choice in itertools.islice(choices, 4 * count):
        atoms = sorted({j * degree + choice.count(j) for j in choice}, reverse=True)
        if len(atoms) < slots:
            seeds.append(atoms + [0] * (slots - len(atoms)))
    return np.array(seeds[:count], np.int32)


def _first_distinct(terms: Terms, valid: Array, count: int) -> tuple[Terms, Array]:
    """The first `count` different valid terms, and which of them are not just fillers."""
    code = terms.astype(jnp.uint32) * np.uint32(0x9E3779B1)
    code = (code ^ (code >> 15)) * np.uint32(0x85EBCA6B)
    code = jnp.sum(code ^ (code >> 13), axis=1, dtype=jnp.uint32)
    position = jnp.arange(len(terms), dtype=jnp.int32)
    # In this hash table a collision only lets a repeat through, and never for a one-input term.
    mixed = (_BUCKETS + (code & (_BUCKETS - 1))).astype(jnp.int32)
    bucket = jnp.where(is_single(terms), terms[:, 0], mixed)
    earliest = jnp.full(2 * _BUCKETS, len(terms) - 1, jnp.int32)
    earliest = take(earliest.at[bucket].min(jnp.where(valid, position, len(terms) - 1)), bucket)
    repeat = (earliest < position) & (take(code, earliest) == code)
    fresh, first = jax.lax.top_k((valid & ~repeat).astype(jnp.float32), count)
    return take(terms, first), fresh > 0


def code_lengths(
    terms: Terms, active: Bool[Array, " k"], d: int, degree: int
) -> tuple[Float[Array, " atoms"], Float[Array, ""]]:
    """How surprising each atom is among the chosen terms, and a constant for every term.

    Their sum over a term is minus the log of its expected count, if each input's degree is drawn
    as often as it has been so far. Terms like those already chosen are thus cheap.
    """
    counts = jnp.zeros(1 + d * degree).at[terms].add(active[:, None].astype(float))
    counts = counts[1:].reshape(d, degree)
    total = active.sum().astype(float) + d / 2 + 2
    # An input's count is spread a little over its other degrees, the low ones most.
    decay = jnp.asarray(np.arange(1, degree + 1) ** -2.0, float)[None]
    counts = 0.7 * counts + (0.3 * counts.sum(axis=1, keepdims=True) + 0.7) * decay / decay.sum()
    absent = jnp.maximum(1 - counts.sum(axis=1, keepdims=True) / total, 0.2)
    lengths = -jnp.log(counts / total / absent)
    return jnp.pad(lengths.ravel(), (1, 0)), -jnp.log(absent).sum() - jnp.log(total)


def _price(length: Array) -> Array:
    """Akaike's penalty, plus a little over twice the code length."""
    return 2 + 2.3 * jnp.maximum(length, 0)


def _parents(terms: Terms, active: Bool[Array, " k"], d: int, degree: int) -> Terms:
    """The constant, the chosen terms with and without each of their factors, then the seeds."""
    most, slots = terms.shape
    seeds = _seeds(d, degree, slots, most)
    without = np.array([[*range(k), *range(k + 1, slots + 1)] for k in range(slots + 1)])
    relatives = jnp.pad(terms, ((0, 0), (0, 1)))[:, without].reshape(-1, slots)
    valid = jnp.pad(jnp.repeat(active, slots + 1), (0, len(seeds)), constant_values=True)
    return _first_distinct(jnp.concatenate([relatives, seeds]), valid, most)[0]


def _matches(
    table: Float[Array, "layers d degree n"],
    parents: Terms,
    product: Product,
    residual: Float[Array, "blocks n"],
) -> Float[Array, "parents atoms"]:
    """The residual's product with each parent times each atom. Parent 0 is the constant."""
    _, _, degree, n = table.shape
    columns = products(with_constant(table[0]), parents, searching=True)
    left, pull = columns * residual[:1], residual[:1]
    if len(table) == 1:
        singles = jnp.sum(table[0] * (product.by_effect * pull)[:, None], axis=-1)
        return (left @ table[0].reshape(-1, n).T).at[0].set(singles.ravel())
    for slot, slope in zip(parents.T, slot_slopes(table, parents), strict=True):
        left += slope * take(residual, 1 + owners(slot, degree))
    own = table[1] * residual[1:, None]
    across = product.log_slopes * residual[1:]
    pull = pull + across.sum(axis=0, keepdims=True) - across
    singles = jnp.sum((table[0] * pull[:, None] + own) * product.by_effect[:, None], axis=-1)
    matches = left @ table[0].reshape(-1, n).T + columns @ own.reshape(-1, n).T
    return matches.at[0].set(singles.ravel())


def propose(
    table: Float[Array, "layers d degree n"],
    terms: Terms,
    active: Bool[Array, " k"],
    product: Product,
    residual: Float[Array, "q blocks n"],
    weights: Weights,
    wanted: Int[Array, " d"],
    allowed: Int[Array, " d"],
) -> tuple[Int[Array, "pool slots"], Bool[Array, " pool"], Float[Array, " pool"]]:
    """A larger pool with the chosen terms in their places; which those are; and each one's price.

    Only the first `allowed` functions of each input may appear.
    The first `wanted` one-input terms of each input start as chosen too: those of a product pay
    only all together, so adding them one by one would fail.
    """
    (_, d, degree, _), (most, slots), atoms = table.shape, terms.shape, table[0, :, :, 0].size
    lengths, constant = code_lengths(terms, active, d, degree)
    barred = jnp.arange(degree)[None] >= allowed[:, None]
    lengths = jnp.where(jnp.pad(barred.ravel(), (1, 0)), jnp.inf, lengths)
    parents = _parents(terms, active, d, degree) if slots > 1 else jnp.zeros((1, 1), jnp.int32)
    weighted = residual * weights.rows[None] ** 2
    matches = jax.vmap(_matches, (None, None, None, 0))(table, parents, product, weighted)
    norms = jnp.sum(weights.rows[0] ** 2)
    if len(table) > 1:
        steepness = jnp.sum((table[1] * weights.rows[1:, None]) ** 2, axis=-1).ravel()
        norms += take(jnp.pad(steepness, (1, 0)), parents).sum(axis=1)[:, None] + steepness[None]
    noise = jnp.sum(residual * weighted) / weights.effective + jnp.finfo(table.dtype).tiny
    length = take(lengths, parents).sum(axis=1)[:, None] + lengths[None, 1:] + constant
    merit = 2 * jnp.sum(matches**2, axis=0) / norms / noise - _price(length)
    offered = (jnp.arange(degree)[None] < jnp.minimum(wanted, _OFFERED)[:, None]).reshape(1, -1)
    merit = jnp.where(offered & (np.arange(len(parents)) == 0)[:, None], jnp.inf, merit)
    closed = jnp.repeat(members(parents, d, degree) | (parents[:, -1:] > 0), degree, axis=1)
    merit = jnp.where(closed | jnp.isnan(merit), -jnp.inf, merit)

    merit, best = jax.lax.top_k(merit.ravel().astype(jnp.float32), min(3 * most, merit.size))
    parents = take(parents, jax.lax.div(best, np.int32(atoms)))
    atom = 1 + jax.lax.rem(best, np.int32(atoms))[:, None]
    before = jnp.pad(parents[:, :-1], ((0, 0), (1, 0)), constant_values=atoms)
    children = jnp.maximum(parents, jnp.minimum(before, atom))  # inserts the atom in order
    pool, fresh = _first_distinct(
        jnp.concatenate([terms[_RESERVED:], children]),
        jnp.concatenate([active[_RESERVED:], merit > -jnp.inf]),
        min(int(_POOL * most), most + len(merit)) - _RESERVED,
    )
    prices = jnp.where(fresh, _price(take(lengths, pool).sum(axis=1) + constant), jnp.inf)
    start = jnp.pad(
        fresh & is_single(pool) & take(offered[0], jnp.maximum(pool[:, 0] - 1, 0)), (_RESERVED, 0)
    )
    start &= jnp.arange(len(start)) < jnp.minimum(most - 1, 0.6 * weights.effective)
    start |= jnp.pad(active, (0, len(start) - most))
    return jnp.pad(pool, ((_RESERVED, 0), (0, 0))), start, jnp.pad(prices, (_RESERVED, 0))
