"""The choice of terms and families, on small arrays and against plain least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial.legendre import legvander
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxsurr as js
from jaxsurr._emulators.spectral import basis, candidates, families, rows
from jaxsurr._emulators.spectral.basis import JUMP, KINK
from jaxsurr._emulators.spectral.rows import RowWeights
from jaxsurr._emulators.spectral.stepwise import stepwise
from jaxsurr._inputs.inputs import joint_law

N = 120
RANDOM = np.random.default_rng(0)
NOISE = RANDOM.normal(size=N)


def legendre(t, degree):
    """Polynomials that are orthonormal on [-1, 1], in a last axis."""
    return legvander(t, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)


# Stepwise regression

COLUMNS = np.concatenate([np.ones((1, N)), RANDOM.normal(size=(11, N))])
SPARSE = 3 * COLUMNS[2] - 2 * COLUMNS[5] + COLUMNS[9] + 0.1 * NOISE
compiled_stepwise = jax.jit(stepwise, static_argnames="most")


def regress(y, columns=COLUMNS, start=(0,), guess=0.0, price=12.0, expected=0.0, most=12):
    guess, price, expected = (np.full(12, a, float) for a in (guess, price, expected))
    start = np.isin(np.arange(12), start)
    found = compiled_stepwise(columns, y[None], start, guess[:, None], price, expected, N, most)
    active, coefficients, savings = map(np.asarray, found)
    return np.flatnonzero(active).tolist(), coefficients[:, 0], savings


def least_squares(y, chosen):
    coefficients, (error,), *_ = np.linalg.lstsq(COLUMNS[chosen].T, y)
    return coefficients, error


def test_stepwise_finds_a_sparse_model_and_its_least_squares_fit():
    chosen, coefficients, savings = regress(SPARSE)
    assert chosen == [0, 2, 5, 9]
    exact, error = least_squares(SPARSE, chosen)
    assert_allclose(coefficients[chosen], exact, rtol=1e-9)
    assert_array_equal(np.delete(coefficients, chosen), 0)
    without = [least_squares(SPARSE, [k for k in chosen if k != j])[1] for j in chosen]
    assert_allclose(savings[chosen], np.array(without) - error, rtol=1e-6)


def test_stepwise_drops_useless_starting_columns_but_never_the_constant():
    assert regress(NOISE, start=(0, 3, 4, 7))[0] == [0]


def test_stepwise_drops_a_column_that_later_ones_make_redundant():
    columns = COLUMNS.copy()
    columns[1] = COLUMNS[2] + COLUMNS[3] + 0.5 * COLUMNS[1]
    y = COLUMNS[2] + COLUMNS[3] + 0.05 * NOISE
    assert np.abs(np.corrcoef(y, columns[1:])[0, 1:]).argmax() == 0  # so column 1 enters first
    assert regress(y, columns)[0] == [0, 2, 3]


def test_a_guess_does_not_change_the_regression():
    guess = np.zeros(12)
    guess[[2, 4]] = 2.5, -1.0
    chosen, coefficients, _ = regress(SPARSE, start=(0, 2, 4), guess=guess)
    assert chosen == [0, 2, 5, 9]
    assert_allclose(coefficients, regress(SPARSE)[1], atol=1e-10)


def test_infinite_prices_bar_and_force_columns():
    price = np.full(12, 12.0)
    price[[9, 4]] = np.inf, -np.inf
    assert regress(SPARSE, price=price)[0] == [0, 2, 4, 5]


def test_stepwise_takes_the_strongest_columns_when_room_is_short():
    assert regress(SPARSE, most=4)[0] == [0, 2, 5]


def test_a_repeated_column_enters_once_even_if_it_is_free():
    columns, price = COLUMNS.copy(), np.full(12, 12.0)
    columns[3], price[[2, 3]] = columns[2], -1
    chosen, coefficients, _ = regress(SPARSE, columns, price=price)
    assert chosen in ([0, 2, 5, 9], [0, 3, 5, 9])
    assert_allclose(coefficients[chosen], regress(SPARSE)[1][[0, 2, 5, 9]], rtol=1e-9)


def test_a_column_that_the_runs_barely_see_stays_out():
    columns = COLUMNS.copy()
    columns[9] *= 1e-3
    assert regress(SPARSE, columns)[0] == [0, 2, 5, 9]
    assert regress(SPARSE, columns, expected=N)[0] == [0, 2, 5]


# Candidates. Atoms 1 to 4 are the functions of input 0, 5 to 8 of input 1, and 9 to 12 of input 2.

D, DEGREE, MOST = 3, 4, 12
TABLE = legendre(RANDOM.uniform(-1, 1, (D, N)), DEGREE).mT[None, :, 1:]
ATOMS = np.concatenate([np.ones((1, N)), TABLE.reshape(-1, N)])
CHOSEN = [(1, 0, 0), (8, 3, 0)]
TERMS = np.pad(np.array(CHOSEN, np.int32), ((2, MOST - 4), (0, 0)))
ACTIVE = np.isin(np.arange(MOST), [0, 2, 3])


@jax.jit
def compiled_propose(residual, wanted, allowed):
    product = rows.linearise(jnp.zeros((1, D, N)), jnp.zeros(()))
    weights = RowWeights(jnp.ones((1, N)), jnp.array(float(N)), jnp.zeros(()))
    arrays = map(jnp.asarray, (TABLE, TERMS, ACTIVE))
    return candidates.propose(*arrays, product, residual[None, None], weights, wanted, allowed)


def propose(residual, wanted=(0, 0, 0), allowed=(DEGREE,) * D):
    """The terms that can be chosen, and those that start as chosen, after the reserved rows."""
    found = compiled_propose(residual, np.array(wanted), np.array(allowed))
    pool, start, price = (np.asarray(a)[rows.RESERVED :] for a in found)
    return [tuple(t) for t in pool[np.isfinite(price)]], [tuple(t) for t in pool[start]]


@pytest.mark.parametrize(
    "missing",
    [(10, 8, 3), (8, 4, 0), (11, 0, 0), (9, 5, 0)],
    ids=["one more factor", "one factor changed", "a main effect", "no chosen relative"],
)
def test_the_term_in_the_residual_is_proposed_first(missing):
    pool, start = propose(ATOMS[list(missing)].prod(axis=0))
    assert pool[:3] == [*CHOSEN, missing]
    assert start == CHOSEN


def test_proposed_terms_are_distinct_and_sorted_with_one_factor_an_input():
    pool, _ = propose(NOISE)
    assert len(set(pool)) == len(pool) > MOST
    for term in pool:
        inputs = [(atom - 1) // DEGREE for atom in term if atom > 0]
        assert list(term) == sorted(term, reverse=True)
        assert len(set(inputs)) == len(inputs) > 0


def test_the_wanted_functions_of_a_main_effect_start_together():
    _, start = propose(NOISE, wanted=(2, 0, 3))
    assert sorted(start) == sorted([*CHOSEN, (2, 0, 0), (9, 0, 0), (10, 0, 0), (11, 0, 0)])


def test_a_function_that_is_not_allowed_cannot_be_chosen():
    pool, _ = propose(ATOMS[11], allowed=(4, 3, 2))
    assert pool[0] == CHOSEN[0]
    assert not {8, 11, 12} & set(np.ravel(pool))


def test_atoms_that_are_chosen_or_of_low_degree_are_cheap():
    lengths = jax.jit(candidates.code_lengths, static_argnums=(2, 3))(TERMS, ACTIVE, D, DEGREE)[0]
    by_input = np.asarray(lengths[1:]).reshape(D, DEGREE)
    assert lengths[0] == 0
    assert (np.diff(by_input[2]) > 0).all()  # input 2 is in no term
    assert by_input[1, 3] < by_input[1, 2] < by_input[2, 2]


def test_matches_with_gradients_are_inner_products_with_the_design_matrix():
    random = np.random.default_rng(1)
    table, residual = random.normal(size=(2, D, DEGREE, 7)), random.normal(size=(1 + D, 7))
    parents = np.array([[0, 0, 0], [2, 0, 0], [7, 1, 0]], np.int32)
    children = np.array([[0, 0, 0], [0, 0, 0], [10, 0, 0], [10, 2, 0], [10, 7, 1]], np.int32)

    @jax.jit
    def both(table, effects, residual):
        product = rows.linearise(effects, jnp.array(0.3))
        matches = candidates._match_values_and_slopes(table, jnp.array(parents), product, residual)
        columns = rows.design_matrix(table, jnp.array(children), product)[rows.RESERVED :]
        return matches[:, 10 - 1], jnp.sum(columns * residual[None], axis=(1, 2))

    assert_allclose(*both(table, random.normal(size=(2, D, 7)), residual), rtol=1e-10)


# Families, for one uniform input

U = RANDOM.permutation((np.arange(N) + 0.5) / N)
SIZE = 9
PLAIN, SCORE, COSINE = 0, 2, 3
compiled_choose_family = jax.jit(families.choose_family)


def choose_family(y, allowed=(SIZE - 1,) * 6, current=PLAIN, locked=False, weight=1.0):
    score, degrees = special.ndtri(U), np.arange(SIZE)[:, None]
    plain = legendre(2 * U - 1, SIZE - 1).T
    hermite = special.eval_hermitenorm(degrees, score) / np.sqrt(special.factorial(degrees))
    cosines = np.cos(np.pi * degrees * U) * np.where(degrees > 0, np.sqrt(2), 1)
    polynomials = np.stack([plain, plain, hermite, cosines])[:, :, None]
    t, weight = np.sqrt(12) * (U[None] - 0.5), np.full((1, N), weight)
    family, knot, functions = compiled_choose_family(
        t, U.argsort(), polynomials, y[None, None], weight, np.array(allowed), current, locked, N
    )
    return int(family), float(knot) / np.sqrt(12) + 0.5, int(functions)


@pytest.mark.parametrize(
    ("y", "family", "functions"),
    [
        (U**3, PLAIN, 3),
        (special.ndtri(U) ** 2, SCORE, 2),
        (np.cos(5 * np.pi * U), COSINE, 5),
        (np.abs(U - 0.37), KINK, 2),
        (1.0 * (U > 0.7), JUMP, 1),
    ],
)
def test_each_shape_gets_its_family_and_no_spare_function(y, family, functions):
    assert choose_family(y)[::2] == (family, functions)


def test_noise_earns_no_other_family():
    assert choose_family(U + NOISE)[0] == PLAIN


@pytest.mark.parametrize("place", [0.213, 0.81])
def test_a_kink_is_placed_exactly_and_a_jump_within_its_gap(place):
    assert_allclose(choose_family(U**2 + np.abs(U - place))[:2], (KINK, place), atol=1e-8)
    assert_allclose(choose_family(U**2 + (place < U))[:2], (JUMP, place), atol=0.5 / N)


def test_the_other_factors_of_a_product_do_not_hide_a_kink():
    others = np.exp(0.5 * NOISE)
    found = choose_family(others * np.abs(U - 0.37), weight=others)
    assert_allclose(found, (KINK, 0.37, 2), atol=1e-8)


def test_a_locked_family_stays_and_an_unlocked_one_changes():
    assert choose_family(np.abs(U - 0.37), current=COSINE, locked=True)[0] == COSINE
    assert choose_family(np.abs(U - 0.37), current=COSINE)[0] == KINK


def test_where_plain_polynomials_are_cut_short_a_bounded_family_takes_over():
    assert choose_family(U**3, allowed=(2, 8, 8, 8, 3, 4))[::2] == (1, 3)


def test_the_slopes_of_the_variables_and_their_polynomials_are_those_of_autodiff():
    measured = js.Inputs.from_data({"a": np.random.default_rng(0).gamma(2, size=200)}).marginals[0]
    inputs = joint_law([(2, 5), 3.0, js.LogNormal(0, 0.3), stats.beta(0.5, 2), measured])
    recurrence = np.random.default_rng(1).uniform(0.5, 1, (4, 4, 5, 2))

    def tabulate(x):
        t = jnp.stack(basis.variables(inputs, x))
        return t, basis.polynomials(t, recurrence)

    @jax.jit
    def both_ways(x):
        (t, table), exact = jax.jvp(tabulate, (x,), (jnp.ones_like(x),))
        slopes = basis.variable_slopes(inputs, x, t)
        return (slopes, basis.polynomials(t, recurrence, table) * slopes[:, :, None]), exact

    found, exact = both_ways(inputs.sample(jax.random.key(0), 40))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-8), found, exact)
