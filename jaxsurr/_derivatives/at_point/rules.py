"""Tables of weights for the nodes of a line, with a one-sided twin for use near a bound."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from jaxtyping import Float

from jaxsurr._derivatives.estimator import weight_tables
from jaxsurr._designs.stencils import Stencil, accuracy
from jaxsurr._designs.weights import Numbers, least_squares, moment, solve

# The close pairs of a long ladder, which a kink further out cannot reach.
_SHORT_NODES = (Fraction(1, 16), Fraction(1, 4))


@dataclasses.dataclass(frozen=True, eq=False)
class StencilSide:
    """Nodes, and for each order the weights of every candidate estimate.

    Stage `m` takes in one more pair of nodes, from the inside out. Its candidates fit them with
    `p + 1` terms, for `p` up to `m`: fewer terms carry less noise and more bias.
    """

    nodes: Numbers
    weights: dict[int, tuple[Numbers, ...]]


@dataclasses.dataclass(frozen=True, eq=False)
class StencilTable:
    """The stencils of a design: the usual ones and, if there are bounds, one-sided twins."""

    sides: tuple[StencilSide, ...]
    # The candidate for which the step is tuned.
    working: int = 0

    @functools.cached_property
    def has_centre(self) -> bool:
        """Whether node 0 is there. It then comes first."""
        return self.sides[0].nodes[0] == 0

    @functools.cached_property
    def has_short_nodes(self) -> bool:
        return self.stages > 1 and _SHORT_NODES[0] in self.sides[0].nodes

    @property
    def moves(self) -> int:
        """The number of nodes other than 0."""
        return len(self.sides[0].nodes) - self.has_centre

    @property
    def stages(self) -> int:
        """The stages of a ladder: `m` of them have `m (m + 1) / 2` candidates."""
        return math.isqrt(2 * len(next(iter(self.sides[0].weights.values()))))

    @functools.cached_property
    def nodes(self) -> Float[np.ndarray, "sides n"]:
        return np.array([side.nodes for side in self.sides], float)

    @functools.cached_property
    def reach(self) -> float:
        """The distance of the furthest node: the paper's `beta_max`."""
        return float(np.abs(self.nodes).max())

    @functools.cached_property
    def grain(self) -> int:
        """A step that is a multiple of this many floating-point spacings makes the nodes exact."""
        least = math.lcm(*(node.denominator for side in self.sides for node in side.nodes))
        return least if least <= 64 else 1

    @functools.cache  # noqa: B019 (rules are themselves cached for good)
    def weights(self, order: int) -> Float[np.ndarray, "sides candidates n"]:
        return np.array([side.weights[order] for side in self.sides], float)

    @functools.cache  # noqa: B019
    def truncation(
        self, order: int, candidate: int, stride: int = 1
    ) -> tuple[Float[np.ndarray, " sides"], Float[np.ndarray, " sides"]]:
        """The power of the step in a candidate's leading error, and the constant before it."""
        found = []
        for side, each in zip(self.sides, (stride, 1), strict=False):
            weights = side.weights[order][candidate]
            power = accuracy(side.nodes, weights, order, each)
            found.append((power, abs(moment(side.nodes, weights, order + power))))
        powers, constants = np.array(found, float).T
        return powers, constants

    @functools.cache  # noqa: B019
    def cancels_below(self, order: int) -> bool:
        """Whether one line alone gives its derivative, with no help from the other directions."""
        return not any(
            moment(side.nodes, side.weights[order][0], power)
            for side in self.sides
            for power in range(order)
        )

    @functools.cached_property
    def is_mirrored(self) -> bool:
        """Whether the weights are even in the nodes for even orders, and odd for odd ones.

        A direction and its negative then give the same estimate, so only one need be run.
        """
        side = self.sides[0]
        tables = (
            (order, dict(zip(side.nodes, weights[0], strict=True)))
            for order, weights in side.weights.items()
        )
        return len(self.sides) == 1 and all(
            table.get(-node, 0) == (-1) ** order * weight
            for order, table in tables
            for node, weight in table.items()
        )


def _inward(nodes: Numbers, centre: bool) -> Numbers:
    """As many nodes, evenly spaced on one side, and reaching no further."""
    moves = len(nodes) - centre
    spacing = Fraction(2) ** math.floor(math.log2(max(map(abs, nodes)) / moves))
    return tuple(k * spacing for k in range(1 - centre, moves + 1))


@functools.cache
def from_stencil(
    stencil: Stencil, orders: tuple[int, ...], centre: bool, bounded: bool
) -> StencilTable:
    """The one candidate of a given stencil. `centre` adds node 0, if need be with no weight."""
    tables = weight_tables(stencil, orders)
    distinct = set(tables[max(orders)])
    if centre:
        distinct.add(Fraction(0))
    nodes = tuple(sorted(distinct, key=lambda b: (abs(b), -b)))
    usual = {k: (tuple(t.get(b, Fraction(0)) for b in nodes),) for k, t in tables.items()}
    if not bounded:
        return StencilTable((StencilSide(nodes, usual),))
    inward = _inward(nodes, 0 in nodes)
    twin = {k: (solve(inward, (k,), k) or (),) for k in orders}
    return StencilTable((StencilSide(nodes, usual), StencilSide(inward, twin)))


def candidate(stage: int, terms: int) -> int:
    """The position among a ladder's candidates of the fit with `terms + 1` terms to a stage."""
    return stage * (stage + 1) // 2 + terms


def least_pairs(order: int, centre: bool, alone: bool) -> int:
    """The pairs of nodes in the first stage; `alone` if a line must cancel all lower powers."""
    return (order + 2 - centre) // 2 if alone else 1


def _candidates(nodes: Numbers, order: int, stages: Sequence[tuple[int, range]]) -> tuple:
    """The weights of every candidate. Each stage is given by its count of nodes and its powers."""
    padding = (Fraction(0),) * len(nodes)
    return tuple(
        least_squares(nodes[:count], tuple(powers), order) + padding[count:]
        for m, (count, _) in enumerate(stages)
        for _, powers in stages[: m + 1]
    )


@functools.cache
def ladder(
    pairs: int, orders: tuple[int, ...], centre: bool, bounded: bool, alone: bool, short: bool
) -> StencilTable:
    """Central differences of every accuracy that `pairs` pairs of nodes allow.

    With `alone` they meet the paper's full constraints (section 3.1), and otherwise those of
    Corollary 1. With `short`, a long ladder keeps up to two pairs close in.
    """
    first = least_pairs(max(orders), centre, alone)
    close = _SHORT_NODES[: max(0, pairs - first - 3)] if short else ()
    lengths = (*close, *map(Fraction, range(1, pairs - len(close) + 1)))
    nodes = tuple(sign * b for b in lengths for sign in (1, -1))
    if centre:
        nodes = (Fraction(0), *nodes)
    counts = [2 * m + centre for m in range(first, pairs + 1)]

    def usual(k: int) -> tuple[Numbers, ...]:
        if alone:
            return _candidates(nodes, k, [(n, range(k % 2, n, 2)) for n in counts])
        return _candidates(nodes, k, [(n, range(k, k + n - centre, 2)) for n in counts])

    sides = [StencilSide(nodes, {k: usual(k) for k in orders})]
    if bounded:
        inward = _inward(nodes, centre)

        def twin(k: int) -> tuple[Numbers, ...]:
            stages = [(n, range(n) if alone else range(k, k + n - centre)) for n in counts]
            return _candidates(inward, k, stages)

        sides.append(StencilSide(inward, {k: twin(k) for k in orders}))
    top = len(counts) - 1
    return StencilTable(tuple(sides), candidate(top, top - len(close)))
