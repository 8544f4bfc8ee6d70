"""The static description of an estimate: what is asked, and which runs are made for it."""

import dataclasses
from typing import NamedTuple

from jaxsurr._derivatives.at_point.directions import DirectionBlock
from jaxsurr._derivatives.at_point.rules import StencilTable
from jaxsurr._designs.stencils import Stencil

# One round of the noise probe (8 nodes on a line) or of the lines probe (4 nodes on two lines).
ROUND_RUNS = 8
_RUNS_PER_AXIS = 4


@dataclasses.dataclass(frozen=True)
class Request:
    """What is asked, and all else that fixes the shapes of the arrays.

    Attributes:
        task: "gradient", "hessian", "all" (every subset up to `order`) or "one" (all `d` inputs).
        d: The number of inputs that move.
        kind: The scheme's perturbation.
        noise: "given", "auto", or `None` if the scheme says nothing of noise.
        for_optimiser: Whether the caller needs `f(x)`, and has no use for an error.
        keyed: Whether the model is stochastic, and takes a key.
    """

    task: str
    d: int
    order: int
    runs: int | None
    stencil: Stencil | None
    kind: str | None
    has_step: bool
    has_scale: bool
    noise: str | None
    bounded: bool
    for_optimiser: bool = False
    keyed: bool = False

    @property
    def orders(self) -> tuple[int, ...]:
        if self.task == "all":
            return tuple(range(1, self.order + 1))
        return (self.order,)

    @property
    def is_noiseless(self) -> bool:
        """Whether nothing says that the model is noisy, or should be smoothed by a given step."""
        return self.noise is None and not self.has_step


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

    request: Request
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
        request, block = self.request, self.block
        if not request.is_noiseless or request.has_scale or request.bounded or request.keyed:
            return False
        is_square = block.is_complete and block.dense == block.d and request.order == 1
        return is_square and self.runs == 2 * block.d and not self.centres

    @property
    def runs_per_row(self) -> int:
        return self.rule.moves + int(self.own_keys and self.rule.has_centre)

    @property
    def runs(self) -> int:
        design = self.blocks * self.block.size * self.runs_per_row
        return design + self.centres + self.probes.cost(self.block.d)
