from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsurr import Stencil
from jaxsurr._derivatives.at_point import rules
from jaxsurr._designs.stencils import accuracy
from jaxsurr._designs.weights import moment

FAMILIES = [
    Stencil.single(),
    Stencil.single(centre=False),
    Stencil.antithetic(),
    Stencil.high_order(6),
    Stencil.high_order(4, centre=False),
    Stencil.central(2),
    Stencil.central(6),
    Stencil.forward(3),
    Stencil.parsimonious(5, 3),
    Stencil.parsimonious(4, 1),
    Stencil.minimal(),
    Stencil.minimal(1),
    Stencil.intermediate(1, 4),
]


@pytest.mark.parametrize("stencil", FAMILIES, ids=repr)
@pytest.mark.parametrize("shared", [None, 5])
def test_weights_meet_their_constraints_exactly(stencil, shared):
    solved = [stencil.solve(order, shared=shared) for order in range(1, 6)]
    for order, (nodes, weights) in enumerate(solved, 1):
        assert all(moment(nodes, weights, r) == (r == order) for r in stencil.powers(order))
        assert shared is None or nodes == solved[0][0]


@pytest.mark.parametrize(
    "stencil, order, powers",
    [
        (Stencil.single(centre=False), 3, (3,)),
        (Stencil.high_order(6, centre=False), 2, (2, 4, 6)),
        (Stencil.central(4), 2, (0, 1, 2, 3, 4, 5)),
        (Stencil.parsimonious(5, 2), 2, (0, 1, 2, 3, 4)),
        (Stencil.parsimonious(5, 2), 4, (0, 1, 2, 4, 5)),
        (Stencil.minimal(), 3, (0, 1, 2, 3)),
        (Stencil.minimal(1), 4, (0, 1, 4)),
        (Stencil.intermediate(1, 4), 4, (0, 1, 4, 6)),
    ],
)
def test_powers_are_the_papers(stencil, order, powers):
    assert stencil.powers(order) == powers


def test_known_weights():
    assert dict(zip(*Stencil.central(4).solve(1), strict=True)) == {
        1: Fraction(2, 3),
        -1: Fraction(-2, 3),
        2: Fraction(-1, 12),
        -2: Fraction(1, 12),
    }
    assert Stencil.antithetic(centre=False).solve(2) == ((1, -1), (0.5, 0.5))
    assert Stencil.antithetic().solve(2) == ((0, 1, -1), (-1, 0.5, 0.5))
    assert Stencil.single().solve(4) == ((0, 1), (-1, 1))


@pytest.mark.parametrize(
    "stencil, order",
    [
        (Stencil.minimal(0, nodes=[1, -1]), 2),
        (Stencil.high_order(8, nodes=[1, -1, 2, -2]), 1),
        (Stencil.minimal(3, nodes=[0, 1, -1, 2, -2]), 5),
    ],
)
def test_impossible_nodes_are_refused(stencil, order):
    with pytest.raises(ValueError, match="No weights"):
        stencil.solve(order)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Stencil.central(3), "even"),
        (lambda: Stencil.parsimonious(3, 2), "at most size - 2"),
        (lambda: Stencil.minimal(nodes=[1, 1]), "distinct"),
        (lambda: Stencil.minimal(nodes=[1, np.nan]), "finite"),
        (lambda: Stencil.forward(0), "integer from 1"),
        (lambda: Stencil.central().solve(3, shared=2), "does not cover"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@given(
    st.sets(st.integers(-20, 20), min_size=4, max_size=7),
    st.lists(st.integers(-9, 9), min_size=4, max_size=4),
)
def test_given_nodes_reproduce_a_cubic(numerators, coefficients):
    nodes, weights = Stencil.minimal(nodes=[n / 10 for n in numerators]).solve(2)
    values = [sum(c * node**r for r, c in enumerate(coefficients)) for node in nodes]
    assert sum(w * v for w, v in zip(weights, values, strict=True)) == coefficients[2]


@pytest.mark.parametrize("order", [1, 2, 3])
def test_each_term_of_a_ladder_raises_its_accuracy_by_two(order):
    rule = rules.ladder(5, (order,), True, True, True, False)
    usual, inward = rule.sides
    assert min(inward.nodes) == 0 and max(inward.nodes) <= max(usual.nodes)
    assert rule.cancels_below(order)
    for stage in range(rule.stages):
        for terms in range(stage + 1):
            weights = usual.weights[order][rules.candidate(stage, terms)]
            assert accuracy(usual.nodes, weights, order) == 2 * terms + 2
