"""Which terms to try next: those one factor away from a chosen term that match the residual."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._emulators.spectral import knobs as KN
from jaxsurr._emulators.spectral.expansion import Terms, members, products, take, with_constant
from jaxsurr._emulators.spectral.rows import COUPLING, Product, slot_slopes

_RESERVED = COUPLING + 1
_FIRST = 1e30  # a priority above any other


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


def _best_distinct(terms: Terms, priority: Array, count: int) -> tuple[Terms, Array]:
    """The `count` different terms of highest priority. A filler has priority minus infinity."""
    code = terms.astype(jnp.uint32) * np.uint32(0x9E3779B1)
    code = (code ^ (code >> 15)) * np.uint32(0x85EBCA6B)
    code = jnp.sum(code ^ (code >> 13), axis=1, dtype=jnp.uint32)
    position = jnp.arange(len(terms), dtype=jnp.int32)
    code, cost, order = jax.lax.sort((code, -priority.astype(jnp.float32), position), num_keys=2)
    repeat = (code == jnp.roll(code, 1)) & (position > 0)
    priority, best = jax.lax.top_k(jnp.where(repeat, -jnp.inf, -cost), count)
    return take(terms, take(order, best)), priority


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
    return KN.base + KN.code * jnp.maximum(length, 0)


def _parents(terms: Terms, worth: Float[Array, " k"], d: int, degree: int) -> Terms:
    """The constant, then chosen terms with and without each of their factors, then the seeds."""
    most, slots = terms.shape
    count = int(KN.par * most)
    seeds = _seeds(d, degree, slots, count)
    without = np.array([[*range(k), *range(k + 1, slots + 1)] for k in range(slots + 1)])
    relatives = jnp.pad(terms, ((0, 0), (0, 1)))[:, without].reshape(-1, slots)
    priority = jnp.repeat(jnp.where(worth > 0, worth, -jnp.inf), slots + 1)
    ranks = np.array([_FIRST, *range(-1, -len(seeds), -1)])
    priority = jnp.concatenate([priority, jnp.asarray(ranks, float)])
    return _best_distinct(jnp.concatenate([relatives, seeds]), priority, count)[0]


def _matches(
    table: Float[Array, "layers d degree n"],
    parents: Terms,
    product: Product,
    residual: Float[Array, "blocks n"],
) -> Float[Array, "parents atoms"]:
    """The residual's product with each parent times each atom. Parent 0 is the constant."""
    _, _, degree, n = table.shape
    columns = products(with_constant(table[0]), parents)
    left, pull = columns * residual[:1], residual[:1]
    if len(table) == 1:
        singles = jnp.sum(table[0] * (product.by_effect * pull)[:, None], axis=-1)
        return (left @ table[0].reshape(-1, n).T).at[0].set(singles.ravel())
    for slot, slope in zip(parents.T, slot_slopes(table, parents), strict=True):
        left += slope * take(residual, 1 + (slot - 1) // degree)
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
    worth: Float[Array, " k"],
    product: Product,
    residual: Float[Array, "q blocks n"],
    weights: Float[Array, "blocks n"],
    rows: Float[Array, ""],
    wanted: Int[Array, " d"],
) -> tuple[Int[Array, "pool slots"], Bool[Array, " k"], Float[Array, " pool"]]:
    """Twice as many terms, the chosen ones first; which those are; and the price of each.

    The first `wanted` one-input terms of each input are offered whatever the residual says.
    """
    (_, d, degree, _), (most, slots) = table.shape, terms.shape
    lengths, constant = code_lengths(terms, active, d, degree)
    parents = _parents(terms, worth, d, degree) if slots > 1 else jnp.zeros((1, 1), jnp.int32)
    weighted = residual * weights[None] ** 2
    matches = jax.vmap(_matches, (None, None, None, 0))(table, parents, product, weighted)
    norms = jnp.sum(weights[0] ** 2)
    if len(table) > 1:
        steepness = jnp.pad(jnp.sum((table[1] * weights[1:, None]) ** 2, axis=-1).ravel(), (1, 0))
        norms += take(steepness, parents).sum(axis=1)[:, None] + steepness[None, 1:]
    noise = jnp.sum(residual * weighted) / rows + jnp.finfo(table.dtype).tiny
    length = take(lengths, parents).sum(axis=1)[:, None] + lengths[None, 1:] + constant
    merit = 2 * jnp.sum(matches**2, axis=0) / norms / noise - _price(length)
    merit = merit.at[0].add(1e6 * (jnp.arange(degree)[None] < wanted[:, None]).ravel())
    closed = jnp.repeat(members(parents, d, degree) | (parents[:, -1:] > 0), degree, axis=1)
    merit = jnp.where(closed | jnp.isnan(merit), -jnp.inf, jnp.minimum(merit, _FIRST / 2))

    merit, best = jax.lax.top_k(merit.ravel().astype(jnp.float32), min(4 * most, merit.size))
    children = take(parents, best // (d * degree)).at[:, -1].set(1 + best % (d * degree))
    children = -jnp.sort(-children, axis=1)
    kept = jnp.where(active[_RESERVED:], _FIRST, -jnp.inf).astype(jnp.float32)
    pool, priority = _best_distinct(
        jnp.concatenate([terms[_RESERVED:], children]),
        jnp.concatenate([kept, merit]),
        min(2 * most - _RESERVED, len(kept) + len(merit)),
    )
    prices = _price(take(lengths, pool).sum(axis=1) + constant)
    prices = jnp.where(priority > -jnp.inf, prices, jnp.inf)
    start = jnp.concatenate([active[:_RESERVED], priority[: most - _RESERVED] >= _FIRST])
    prices = jnp.pad(prices, (_RESERVED, 0), constant_values=KN.coup)
    return jnp.pad(pool, ((_RESERVED, 0), (0, 0))), start, prices
