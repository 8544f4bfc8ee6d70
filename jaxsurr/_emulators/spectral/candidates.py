"""Which terms to try next: those one factor away from a chosen term that match the residual.

A candidate is a child: a parent term times one more atom. Atoms and terms are explained in
`expansion.py`. A term's price is its minimum description length: little if it is like the terms
already chosen. All arrays have fixed sizes, so a mask says which of their rows count.
"""

import functools
import itertools

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import (
    add_at,
    divide,
    first_occurrences,
    gather_rows,
    set_at,
    top_k,
)
from jaxsurr._designs.sobol import mix
from jaxsurr._emulators.spectral.expansion import (
    Terms,
    atom_inputs,
    is_single,
    products,
    term_inputs,
    with_constant,
)
from jaxsurr._emulators.spectral.rows import RESERVED, ProductPart, RowWeights, slot_slopes
from jaxsurr._emulators.spectral.tuning import TUNING


def _smoothed(counts: Float[Array, "d degree"]) -> Float[Array, "d degree"]:
    """Spread each input's counts a little over its other degrees, the low ones most."""
    decay = xp.asarray(np.arange(1, counts.shape[1] + 1) ** -TUNING.degree_decay, float)[None]
    spread = TUNING.spread_degree_share * counts.sum(axis=1, keepdims=True) + TUNING.prior_count
    return TUNING.own_degree_share * counts + spread * decay / decay.sum()


def code_lengths(
    terms: Terms, active: Bool[Array, " k"], d: int, degree: int
) -> tuple[Float[Array, " atoms"], Float[Array, ""]]:
    """How surprising each atom is among the chosen terms, and a constant for every term.

    A term's code length is the sum over its atoms, plus the constant. It is minus the log of the
    term's expected count, if each input's degree is drawn as often as it has been so far.
    """
    counts = add_at(xp.zeros(1 + d * degree), terms, active[:, None].astype(float))
    counts = _smoothed(counts[1:].reshape(d, degree))
    total = active.sum().astype(float) + d * TUNING.prior_terms_per_input + TUNING.prior_terms
    absent = xp.maximum(1 - counts.sum(axis=1, keepdims=True) / total, TUNING.least_absence)
    lengths = -xp.log(counts / total / absent)
    return xp.pad(lengths.ravel(), (1, 0)), -xp.log(absent).sum() - xp.log(total)


def _term_price(code_length: Array) -> Array:
    """The price of a term, in units of twice a log likelihood."""
    return TUNING.base_price + TUNING.code_length_price * xp.maximum(code_length, 0)


@functools.lru_cache(maxsize=32)
def _low_degree_terms(d: int, degree: int, slots: int, count: int) -> np.ndarray:
    """Up to `count` terms of the lowest degrees that have room for another factor.

    As parents, they reveal interactions of inputs that have no main effect.
    """
    monomials = itertools.chain.from_iterable(
        itertools.combinations_with_replacement(range(d), total)
        for total in range(1, TUNING.seed_degree + 1)
    )
    terms = [[0] * slots]
    for monomial in itertools.islice(monomials, TUNING.seeds_tried * count):
        atoms = sorted({j * degree + monomial.count(j) for j in monomial}, reverse=True)
        if len(atoms) < slots:
            terms.append(atoms + [0] * (slots - len(atoms)))
    return np.array(terms[:count], np.int32)


def _first_distinct(terms: Terms, valid: Array, count: int) -> tuple[Array, Bool[Array, " count"]]:
    """The rows of the first `count` different valid terms, and which are not just fillers."""
    # Terms are compared by a hash: the sum of their atoms, each scrambled as in MurmurHash3.
    codes = xp.sum(mix(terms.astype(xp.uint32)), 1, xp.uint32)
    # `top_k` keeps the order of ties, so it moves the wanted rows to the front.
    is_wanted, rows = top_k(first_occurrences(codes, valid), count)
    return rows, is_wanted > 0


def _parents(terms: Terms, active: Bool[Array, " k"], d: int, degree: int) -> Terms:
    """The constant, the chosen terms with and without each factor, then terms of low degree."""
    most, slots = terms.shape
    if slots == 1:
        return xp.zeros((1, 1), xp.int32)
    low = _low_degree_terms(d, degree, slots, most)
    # Each term gets one more, empty slot. Leaving out that one gives the term itself.
    without = np.array([[*range(k), *range(k + 1, slots + 1)] for k in range(slots + 1)])
    relatives = xp.pad(terms, ((0, 0), (0, 1)))[:, without].reshape(-1, slots)
    valid = xp.pad(xp.repeat(active, slots + 1), (0, len(low)), constant_values=True)
    options = xp.concatenate([relatives, low])
    return gather_rows(options, _first_distinct(options, valid, most)[0])


def _match_values(
    table: Float[Array, "1 d degree n"],
    parents: Terms,
    product: ProductPart,
    residual: Float[Array, "1 n"],
) -> Float[Array, "parents atoms"]:
    """The inner product of the residual with each child's column, for values alone.

    Parent 0 is the constant. Its children are terms of main effects, which the product part
    multiplies by the other inputs' factors.
    """
    values = table[0]
    columns = products(with_constant(values), parents, searching=True)
    matches = (columns * residual) @ values.reshape(-1, values.shape[-1]).T
    singles = xp.sum(values * (product.by_effect * residual)[:, None], axis=-1)
    return set_at(matches, 0, singles.ravel())


def _match_values_and_slopes(
    table: Float[Array, "2 d degree n"],
    parents: Terms,
    product: ProductPart,
    residual: Float[Array, "blocks n"],
) -> Float[Array, "parents atoms"]:
    """The same inner products with gradients, by the product rule."""
    _, _, degree, n = table.shape
    values, value_residual, slope_residuals = table[0], residual[:1], residual[1:]
    columns = products(with_constant(values), parents, searching=True)
    # The atom's value meets the parent's value and slopes; its slope meets the parent's value.
    parent_side = columns * value_residual
    for slot, slope in zip(parents.T, slot_slopes(table, parents), strict=False):
        parent_side = parent_side + slope * gather_rows(residual, 1 + atom_inputs(slot, degree))
    atom_slopes = table[1] * slope_residuals[:, None]
    matches = parent_side @ values.reshape(-1, n).T + columns @ atom_slopes.reshape(-1, n).T

    # Through the product part, a main effect also moves the slopes along the other inputs.
    along = product.log_slopes * slope_residuals
    factor_side = value_residual + along.sum(axis=0, keepdims=True) - along
    singles = (values * factor_side[:, None] + atom_slopes) * product.by_effect[:, None]
    return set_at(matches, 0, xp.sum(singles, axis=-1).ravel())


def _estimated_gains(
    table: Float[Array, "layers d degree n"],
    parents: Terms,
    product: ProductPart,
    residual: Float[Array, "q blocks n"],
    weights: RowWeights,
) -> Float[Array, "parents atoms"]:
    """About what each child would gain if it were added alone, in the units of the prices."""
    match = _match_values
    squared_norms = xp.sum(weights.rows[0] ** 2)  # expected ones: a term has variance 1
    if len(table) > 1:
        match = _match_values_and_slopes
        of_slopes = xp.sum((table[1] * weights.rows[1:, None]) ** 2, axis=-1).ravel()
        of_parents = gather_rows(xp.pad(of_slopes, (1, 0)), parents).sum(axis=1)
        squared_norms = squared_norms + (of_parents[:, None] + of_slopes[None])
    weighted = residual * weights.rows[None] ** 2
    matches = loops.vmap(match, (None, None, None, 0))(table, parents, product, weighted)
    noise = xp.sum(residual * weighted) / weights.effective + xp.finfo(table.dtype).tiny
    return TUNING.gain_optimism * xp.sum(matches**2, axis=0) / squared_norms / noise


def _impossible_children(parents: Terms, d: int, degree: int) -> Bool[Array, "parents atoms"]:
    """Where the parent already has a factor of the atom's input, or has no empty slot."""
    is_full = parents[:, -1:] > 0
    return xp.repeat(term_inputs(parents, d, degree) | is_full, degree, axis=1)


def _best_children(
    parents: Terms, merit: Float[Array, "parents atoms"], count: int
) -> tuple[Terms, Float[Array, " count"]]:
    """Up to `count` children in the order of their merit, and that merit."""
    atoms = merit.shape[1]
    best, index = top_k(merit.ravel(), min(count, merit.size))
    parent, atom = divide(index, atoms)
    parents, atom = gather_rows(parents, parent), 1 + atom[:, None]
    # Insert the atom so that each row stays sorted from high to low.
    shifted = xp.pad(parents[:, :-1], ((0, 0), (1, 0)), constant_values=atoms)
    return xp.maximum(parents, xp.minimum(shifted, atom)), best


def _starting_terms(
    pool: Terms, valid: Array, offered: Bool[Array, " atoms"], active: Array, rows: Array
) -> Bool[Array, " reserved+pool"]:
    """Where the regression starts: the chosen terms, and the offered ones that have room."""
    is_offered = valid & is_single(pool) & gather_rows(offered, xp.maximum(pool[:, 0] - 1, 0))
    start = xp.pad(is_offered, (RESERVED, 0))
    start = start & (xp.arange(len(start)) < xp.minimum(len(active) - 1, TUNING.start_share * rows))
    return start | xp.pad(active, (0, len(start) - len(active)))


def propose(
    table: Float[Array, "layers d degree n"],
    terms: Terms,
    active: Bool[Array, " k"],
    product: ProductPart,
    residual: Float[Array, "q blocks n"],
    weights: RowWeights,
    wanted: Int[Array, " d"],
    allowed: Int[Array, " d"],
) -> tuple[Int[Array, "pool slots"], Bool[Array, " pool"], Float[Array, " pool"]]:
    """A pool of terms for the stepwise regression.

    Args:
        table: The basis at the runs.
        terms: The reserved rows, then the chosen terms, then unused rows.
        active: Which of those are chosen.
        product: The product part of the current fit.
        residual: What the current fit leaves.
        weights: The weights of the rows.
        wanted: How many functions each main effect needs. These are offered, that is they start as
            chosen: those of a product pay only all together, so adding them one by one would fail.
        allowed: How many functions of each input may appear.

    Returns:
        The pool, with the chosen terms in their places and then the best children; the terms to
        start from; and each one's price, which is infinite for one that must not be chosen.
    """
    (_, d, degree, _), most = table.shape, len(terms)
    functions = xp.arange(degree)[None]
    barred = (functions >= allowed[:, None]).ravel()
    offered = (functions < xp.minimum(wanted, TUNING.main_terms_offered)[:, None]).ravel()
    atom_lengths, constant = code_lengths(terms, active, d, degree)
    atom_lengths = xp.where(xp.pad(barred, (1, 0)), xp.inf, atom_lengths)

    parents = _parents(terms, active, d, degree)
    parent_lengths = gather_rows(atom_lengths, parents).sum(axis=1)
    child_prices = _term_price(parent_lengths[:, None] + atom_lengths[None, 1:] + constant)
    merit = _estimated_gains(table, parents, product, residual, weights) - child_prices
    is_constant = np.arange(len(parents)) == 0
    merit = xp.where(offered[None] & is_constant[:, None], xp.inf, merit)
    merit = xp.where(_impossible_children(parents, d, degree) | xp.isnan(merit), -xp.inf, merit)
    children, merit = _best_children(parents, merit, TUNING.children_per_term * most)

    options = xp.concatenate([terms[RESERVED:], children])
    kept, valid = _first_distinct(
        options,
        xp.concatenate([active[RESERVED:], merit > -xp.inf]),
        min(int(TUNING.pool_per_term * most), most + len(children)) - RESERVED,
    )
    pool = gather_rows(options, kept)
    prices = _term_price(gather_rows(atom_lengths, pool).sum(axis=1) + constant)
    prices = xp.where(valid, prices, xp.inf)
    start = _starting_terms(pool, valid, offered, active, weights.effective)
    return xp.pad(pool, ((RESERVED, 0), (0, 0))), start, xp.pad(prices, (RESERVED, 0))


def with_spare_terms(
    terms: Terms, active: Bool[Array, " k"], sizes: Float[Array, " k"], d: int, degree: int
) -> tuple[Terms, Float[Array, " k"]]:
    """Fill the unused rows with the terms that a change of the model most likely brings in.

    Those are the children of terms of low degree, of the largest terms, and of their derivatives.
    `sizes` are those of the coefficients. Also gives the likely size of each term's change.
    """
    most, slots = terms.shape
    decay = TUNING.spare_decay ** np.append(0, np.tile(np.arange(1, degree + 1), d))
    decay, low = xp.asarray(decay, sizes.dtype), _low_degree_terms(d, degree, slots, most)
    # Variant k of a term has one degree less in slot k. The last is the term itself.
    lower = xp.where((terms - 1) % degree == 0, 0, xp.maximum(terms - 1, 0))
    variants = xp.where(np.eye(slots + 1, slots, dtype=bool)[:, None], lower[None], terms[None])
    parents = xp.concatenate([low, -xp.sort(-variants.reshape(-1, slots), axis=1)])
    is_new = xp.pad(terms.T > 0, ((0, 1), (0, 0)), constant_values=True) & (terms[:, 0] > 0)[None]
    of_low = set_at(decay[low].prod(axis=1), 0, TUNING.spare_main_effect)
    weights = xp.concatenate([of_low, xp.where(is_new, sizes[None], 0).ravel()])
    merit = xp.where(_impossible_children(parents, d, degree), 0, xp.outer(weights, decay[1:]))
    children, merit = _best_children(parents, merit, TUNING.children_per_term * most)

    options = xp.concatenate([terms[RESERVED:], children])
    valid = xp.concatenate([active[RESERVED:], merit > 0])
    kept, valid = _first_distinct(options, valid, most - RESERVED)
    filled = xp.pad(xp.where(valid[:, None], options[kept], 0), ((RESERVED, 0), (0, 0)))
    of_new = xp.pad(xp.where(valid, xp.pad(merit, (most - RESERVED, 0))[kept], 0), (RESERVED, 0))
    of_chosen = TUNING.chosen_change * sizes + decay[terms].prod(axis=1)
    return filled, xp.where(active, of_chosen, of_new.astype(sizes.dtype))
