"""Weights on given nodes, solved in exact fractions."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from fractions import Fraction

Numbers = tuple[Fraction, ...]


class _Elimination:
    """Gauss-Jordan elimination that takes its equations one at a time."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.rows: dict[int, list[Fraction]] = {}

    def add(self, row: list[Fraction]) -> bool:
        """Take in coefficients followed by a right-hand side; `False` if they contradict."""
        for pivot, known in self.rows.items():
            if factor := row[pivot]:
                row = [a - factor * b for a, b in zip(row, known, strict=True)]
        pivot = next((j for j in range(self.size) if row[j]), None)
        if pivot is None:
            return not row[-1]
        row = [a / row[pivot] for a in row]
        for other, known in self.rows.items():
            if factor := known[pivot]:
                self.rows[other] = [a - factor * b for a, b in zip(known, row, strict=True)]
        self.rows[pivot] = row
        return True

    def solution(self) -> Numbers:
        return tuple(self.rows[j][-1] for j in range(self.size))


@functools.cache
def solve(nodes: Numbers, powers: tuple[int, ...], order: int) -> Numbers | None:
    """Weights with `sum(weights * nodes**r) == (r == order)` for each power, if there are any.

    These are the coefficients `C` of the paper's Theorem 1. Freedom that the powers leave is spent
    on cancelling the lowest others.
    """
    system = _Elimination(len(nodes))

    def impose(power: int) -> bool:
        return system.add([*(node**power for node in nodes), Fraction(power == order)])

    if not all(map(impose, powers)):
        return None
    further = itertools.count()
    while len(system.rows) < len(nodes):
        impose(next(further))
    return system.solution()


@functools.cache
def least_squares(nodes: Numbers, powers: tuple[int, ...], order: int) -> Numbers:
    """The smallest weights that meet the same equations: those of a least-squares fit."""
    system = _Elimination(len(powers))
    sums = {r: sum(node**r for node in nodes) for r in {a + b for a in powers for b in powers}}
    for a in powers:
        system.add([*(Fraction(sums[a + b]) for b in powers), Fraction(a == order)])
    terms = list(zip(system.solution(), powers, strict=True))
    return tuple(Fraction(sum(c * node**r for c, r in terms)) for node in nodes)


def moment(nodes: Sequence[Fraction], weights: Sequence[Fraction], power: int) -> Fraction:
    """`sum(weights * nodes**power)`."""
    return Fraction(sum(w * node**power for node, w in zip(nodes, weights, strict=True)))


def mirrored(count: int) -> Numbers:
    """The `count` nodes 1, -1, 2, -2, ..., after 0 if `count` is odd. Compare Remark 1."""
    pairs = (sign * k for k in range(1, count // 2 + 1) for sign in (1, -1))
    if count % 2:
        return fractions([0, *pairs])
    return fractions(pairs)


def fractions(values: Iterable[int]) -> Numbers:
    """Integers as exact nodes."""
    return tuple(map(Fraction, values))
