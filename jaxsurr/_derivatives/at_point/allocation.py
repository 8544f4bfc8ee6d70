"""The runs of one estimate, and the kinds of design from which they can be chosen."""

import dataclasses
from typing import NamedTuple

from jaxsurr._derivatives.arguments import Problem
from jaxsurr._derivatives.at_point.directions import DirectionBlock
from jaxsurr._derivatives.at_point.rules import StencilTable, from_stencil, ladder, least_pairs
from jaxsurr._designs import perturbations, walsh
from jaxsurr._designs.stencils import Stencil

# One round of the noise probe (8 nodes on a line) or of the lines probe (4 nodes on two lines).
ROUND_RUNS = 8
_RUNS_PER_AXIS = 4


class ProbeRounds(NamedTuple):
    """How often each probe is run: of the noise, along each axis, and along two random lines."""

    noise: int = 0
    axes: int = 0
    lines: int = 0

    def cost(self, d: int) -> int:
        return ROUND_RUNS * (self.noise + self.lines) + _RUNS_PER_AXIS * d * self.axes


@dataclasses.dataclass(frozen=True)
class Allocation:
    """All the runs of one estimate: the probes, then a stencil along each row of each block.

    With `own_keys`, each row gives a stochastic model a key of its own, so it needs its own `f(x)`.
    """

    problem: Problem
    block: DirectionBlock
    blocks: int
    rule: StencilTable
    probes: ProbeRounds = ProbeRounds()
    own_keys: bool = False

    @property
    def shares_centre(self) -> bool:
        """Whether the rows of a block share one run at `x`."""
        return self.rule.has_centre and not self.own_keys

    @property
    def centres(self) -> int:
        """The runs at `x` that belong to no row: one a block, or else one for the probes."""
        if self.shares_centre:
            return self.blocks
        return int(any(self.probes))

    @property
    def cannot_check_step(self) -> bool:
        """Whether the step is a guess, and the runs would fit a plane however wrong it was.

        So it is with `2 d` runs along orthogonal signs. Each input then takes only two values, and
        there is neither a run at `x` nor a spare row.
        """
        problem, block = self.problem, self.block
        if not problem.is_noiseless or problem.has_scale or problem.bounded or problem.keyed:
            return False
        is_square = block.is_complete and block.dense == block.d and problem.order == 1
        return is_square and self.runs == 2 * block.d and not self.centres

    @property
    def runs_per_row(self) -> int:
        return self.rule.moves + int(self.own_keys and self.rule.has_centre)

    @property
    def runs(self) -> int:
        design = self.blocks * self.block.size * self.runs_per_row
        return design + self.centres + self.probes.cost(self.block.d)


@dataclasses.dataclass(frozen=True)
class DesignFamily:
    """One kind of direction with one stencil, or with a ladder if `stencil` is `None`.

    A `complete` design has whole blocks, and so no sampling error. Any other is a sample of rows.
    """

    problem: Problem
    kind: str
    stencil: Stencil | None
    complete: bool

    @property
    def is_ladder(self) -> bool:
        """Whether more runs should buy a stencil of higher order, not less sampling error."""
        return self.complete and self.stencil is None and not self.problem.keyed

    @property
    def _own_keys(self) -> bool:
        """Whether each row can have its own key. Rows that are subtracted must share theirs."""
        problem = self.problem
        if not problem.keyed or problem.for_optimiser or self.kind == "coordinate":
            return False
        return problem.order == 1 or not self.complete

    @property
    def _cancels_alone(self) -> bool:
        """Whether each line cancels the lower powers, which a whole orthogonal block also does."""
        if self.kind != "orthogonal":
            return True
        if self.problem.task == "one":
            return self.problem.order == 1
        return self.problem.order <= 2

    def _has_centre(self, wanted: bool) -> bool:
        """Whether the stencil has node 0: if it must, or if it is wanted and can be shared."""
        if self.problem.for_optimiser:
            return True
        if self.stencil is None and self._cancels_alone and self.problem.order % 2 == 0:
            return True
        return wanted and not self._own_keys

    def _rule(self, stages: int, centre: bool) -> StencilTable:
        problem, alone = self.problem, self._cancels_alone
        if self.stencil is not None:
            return from_stencil(self.stencil, problem.orders, centre, problem.bounded)
        pairs = least_pairs(problem.order, centre, alone) + stages - 1
        return ladder(pairs, problem.orders, centre, problem.bounded, alone, problem.is_noiseless)

    def _block(self, rule: StencilTable, rows: int) -> DirectionBlock:
        d, order = self.problem.d, self.problem.order
        if self.kind == "coordinate":
            return DirectionBlock(self.kind, d, depth=order)
        mirrored, width = False, 1.0
        if self.kind == "orthogonal":
            mirrored = rule.is_mirrored
            whole = 2 ** walsh.labels(d, order, mirrored)[1]
            if self.complete or rows > whole:
                rows = whole
        if self.stencil is not None:
            width = perturbations.width(self.kind, d, self.stencil, order)
        depth = int(self.problem.task == "hessian")  # the diagonal needs a row along each axis
        return DirectionBlock(self.kind, d, rows, depth, order, mirrored, width)

    def build(
        self, size: int, blocks: int, probes: ProbeRounds, centre: bool = False
    ) -> Allocation:
        """The design with `size` stages if it is complete, or else with `size` rows."""
        rule = self._rule(size, self._has_centre(centre or any(probes)))
        block = self._block(rule, size)
        return Allocation(self.problem, block, blocks, rule, probes, self._own_keys)


def _can_be_orthogonal(problem: Problem) -> bool:
    try:
        walsh.labels(problem.d, problem.order, False)
    except ValueError:
        return False
    return True


def _check_stencil(problem: Problem) -> bool:
    """Whether the stencil cancels all lower powers along one line. Refuses it if it has to."""
    stencil = problem.stencil
    if stencil is None:
        return True
    rule = from_stencil(stencil, problem.orders, False, False)
    if all(rule.cancels_below(k) for k in problem.orders):
        return True
    if problem.kind == "coordinate":
        what = "perturbation='coordinate'"
    elif problem.task == "hessian":
        what = "The diagonal of a Hessian"
    else:
        return False
    raise ValueError(
        f"{what} needs a stencil that cancels every power below the order, which {stencil!r} "
        "does not: use js.Stencil.central() or js.Stencil.minimal()."
    )


def list_families(problem: Problem) -> list[DesignFamily]:
    """The designs that the scheme allows, the most accurate first and the cheapest last."""
    kind, stencil = problem.kind, problem.stencil
    cancels_alone = _check_stencil(problem)
    may_go_forward = stencil is None and problem.order == 1

    def complete(kind: str, stencil: Stencil | None) -> DesignFamily:
        return DesignFamily(problem, kind, stencil, True)

    def sampled(kind: str, stencil: Stencil | None) -> DesignFamily:
        return DesignFamily(problem, kind, stencil or Stencil.central(), False)

    coordinate = [complete("coordinate", stencil)]
    if may_go_forward:
        coordinate.append(complete("coordinate", Stencil.forward()))

    if kind in perturbations.INDEPENDENT:
        return [sampled(kind, stencil)]
    if kind == "coordinate":
        return coordinate
    if kind == "orthogonal":
        return [complete(kind, stencil), sampled(kind, stencil)]

    signs, families = "signs", []
    if _can_be_orthogonal(problem):
        signs = "orthogonal"
        families.append(complete(signs, stencil))
    if problem.keyed and problem.order == 1 and not problem.for_optimiser:
        # With a key for each row, every run informs every entry of a stochastic model's gradient.
        return [*families, sampled(signs, stencil)]
    if cancels_alone and (problem.task != "one" or problem.order == 1):
        families += coordinate
    # Without noise, forward differences are accurate enough and give twice the directions.
    if not (may_go_forward and problem.is_noiseless):
        families.append(sampled(signs, stencil))
    if may_go_forward:
        families.append(sampled(signs, Stencil.forward()))
    return families
