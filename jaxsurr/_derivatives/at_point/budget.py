"""How a budget of runs is spent: on which design, how many nodes, and which probes of the model."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxsurr._core.checks import check_runs
from jaxsurr._core.subsets import subsets_of_size
from jaxsurr._derivatives.at_point import rules
from jaxsurr._derivatives.at_point.directions import Block
from jaxsurr._designs import perturbations, walsh
from jaxsurr._designs.stencils import Stencil

MAX_RUNS = 20_000_000
MAX_NUMBERS = 10**11
MAX_ORDER = 20
# One round of the noise probe, and one of the probe along two lines.
ROUND = 8
_DEFAULT_ROWS = 256
_DEFAULT_KEYS = 8
# Past this many stages, averaging over orthogonal rows is worth more than a longer ladder.
_AMPLE_STAGES = 6


@dataclasses.dataclass(frozen=True)
class Request:
    """What is asked, and all else that fixes the shape of the work.

    `task` is "gradient", "hessian", "all" (every subset up to `order`) or "one" (all `d` inputs).
    """

    task: str
    d: int
    order: int
    runs: int | None
    stencil: Stencil | None
    kind: str | None
    has_step: bool
    has_scale: bool
    noise: str | None  # "given" or "auto"
    bounded: bool
    # An optimiser needs f(x), and has no use for an error.
    for_optimiser: bool = False
    keyed: bool = False

    @property
    def orders(self) -> tuple[int, ...]:
        return tuple(range(1, self.order + 1)) if self.task == "all" else (self.order,)

    def subsets(self, order: int) -> np.ndarray:
        return subsets_of_size(self.d, order)

    @property
    def is_sharp(self) -> bool:
        """Whether nothing says that the model is noisy or should be smoothed."""
        return self.noise is None and not self.has_step


class Probes(NamedTuple):
    """The rounds of each probe."""

    noise: int = 0
    axes: int = 0
    lines: int = 0

    def cost(self, d: int) -> int:
        return ROUND * (self.noise + self.lines) + 4 * d * self.axes


@dataclasses.dataclass(frozen=True)
class Layout:
    """All the runs of one estimate. With `own_keys`, each row has its own key and centre."""

    request: Request
    block: Block
    blocks: int
    rule: rules.Rule
    probes: Probes = Probes()
    own_keys: bool = False

    @property
    def shares_centre(self) -> bool:
        return self.rule.has_centre and not self.own_keys

    @property
    def centres(self) -> int:
        return self.blocks if self.shares_centre else int(any(self.probes))

    @property
    def runs(self) -> int:
        nodes = self.rule.moves + (self.own_keys and self.rule.has_centre)
        main = self.blocks * self.block.size * nodes
        return main + self.centres + self.probes.cost(self.block.d)


class _Design:
    """One kind of direction and stencil, at any size. It is `complete` or a sample of rows."""

    def __init__(
        self, request: Request, kind: str, stencil: Stencil | None, complete: bool
    ) -> None:
        self.request, self.kind, self.stencil, self.complete = request, kind, stencil, complete
        self.own_keys = (
            request.keyed
            and not request.for_optimiser
            and kind != "coordinate"
            and (request.order == 1 or not complete)
        )
        # A complete orthogonal block cancels the lower powers by itself.
        self.alone = kind != "orthogonal" or request.order <= (1 if request.task == "one" else 2)

    def _needs_centre(self) -> bool:
        even = self.stencil is None and self.alone and self.request.order % 2 == 0
        return even or self.request.for_optimiser

    def _block(self, rule: rules.Rule, rows: int) -> Block:
        request, d, order = self.request, self.request.d, self.request.order
        if self.kind == "coordinate":
            return Block(self.kind, d, depth=order)
        mirrored = self.kind == "orthogonal" and rule.is_mirrored
        if self.kind == "orthogonal":
            size = 2 ** walsh.labels(d, order, mirrored)[1]
            rows = size if self.complete else min(rows, size)
        width = perturbations.width(self.kind, d, self.stencil, order) if self.stencil else 1.0
        return Block(self.kind, d, rows, request.task == "hessian", order, mirrored, width)

    def layout(self, stages: int, blocks: int, probes: Probes, centre: bool = False) -> Layout:
        """A complete design with so many stages, or a sample of `stages` rows."""
        request = self.request
        centre = self._needs_centre() or (centre or any(probes)) and not self.own_keys
        if self.stencil is None:
            pairs = rules.least_pairs(request.order, centre, self.alone) + stages - 1
            rule = rules.ladder(
                pairs, request.orders, centre, request.bounded, self.alone, request.is_sharp
            )
        else:
            rule = rules.from_stencil(self.stencil, request.orders, centre, request.bounded)
        return Layout(request, self._block(rule, stages), blocks, rule, probes, self.own_keys)

    def cost(self, stages: int, probes: Probes) -> int:
        return self.layout(stages, 1, probes).runs

    def _required(self) -> Probes:
        return Probes(noise=int(self.request.noise == "auto"))

    def minimum(self) -> int:
        return self.cost(1, self._required())

    def _climbs(self) -> bool:
        """Whether more runs should buy accuracy in the step, not less sampling error."""
        return self.complete and self.stencil is None and not self.request.keyed

    def _wishes(self) -> tuple[list[str], list[str]]:
        """The rounds of probing that matter most, and those that are good to have."""
        request = self.request
        noise = ["noise"] * (request.noise != "given")
        if request.has_step:
            return [], [] if request.for_optimiser else [*noise, "lines"]
        if not self.complete and request.for_optimiser and request.noise is None:
            return [], []
        axes = ["axes"] * (not request.has_scale or self.kind == "coordinate")
        first = noise if request.noise is None else []
        if request.noise is None and not self.complete:
            return [*first, *axes, *["lines"] * (request.order > 1)], []
        if request.noise is None:
            return [*first, *axes, "lines"], [*noise, "lines", *axes]
        return ["lines", *axes, *noise, "lines"], ["lines", *axes * (self.kind == "coordinate")]

    def _grant(self, probes: Probes, wishes: list[str], allowance: float) -> Probes:
        for name in wishes:
            more = probes._replace(**{name: getattr(probes, name) + 1})
            if more.axes and self.kind == "coordinate":
                more = more._replace(lines=0)
            if more.cost(self.request.d) <= allowance:
                probes = more
        return probes

    def default(self) -> Layout:
        """The layout when there is no budget: fourth order, with every probe that matters."""
        first, _ = self._wishes()
        probes = self._grant(self._required(), first, math.inf)
        if self.request.noise is None and self.complete and not self.request.for_optimiser:
            probes = probes._replace(noise=2)
        if not self.complete:
            return self.layout(_DEFAULT_ROWS, 1, probes)
        blocks = _DEFAULT_KEYS if self.request.keyed and not self.request.for_optimiser else 1
        return self.layout(1 + self._climbs(), blocks, probes)

    def _fill(self, runs: int, probes: Probes) -> Layout:
        """As much of the design as fits beside the probes."""
        least, side = self.layout(1, 1, probes), probes.cost(self.request.d)
        if not self.complete:
            per_row = least.rule.moves + (self.own_keys and least.rule.has_centre)
            return self.layout(1 + (runs - least.runs) // per_row, 1, probes)
        side += 0 if least.shares_centre else least.centres
        first, rung = least.runs - side, 2 * least.block.size
        if not self._climbs():
            return self.layout(1, (runs - side) // first, probes)
        most = max(2, rules.MAX_PAIRS + 1 - least.rule.moves // 2)
        blocks = -(-(runs - side) // (first + most * rung - 1))
        # A ladder with short nodes is better long than repeated.
        if self.request.is_sharp and blocks == 2 and runs - side < 2 * (first + 6 * rung):
            blocks, most = 1, most + 1
        return self.layout(min(most, 1 + ((runs - side) // blocks - first) // rung), blocks, probes)

    def spend(self, runs: int) -> Layout:
        """The best layout within a budget of at least the minimum."""
        first, further = self._wishes()
        some = Probes(noise=1)
        spare = runs - self.cost(1, some) + ROUND
        if not self.complete or self.request.keyed:
            allowance = runs / 8
        elif self.request.noise is None:
            allowance = max(0.45 * runs, runs - self.cost(1 + self._climbs(), some) + ROUND)
        else:
            allowance = max(runs / 3, 2 * ROUND)
        probes = self._grant(self._required(), first, min(allowance, spare))
        share = min(runs / (8 if self.request.has_step else 4), allowance, spare)
        if not (self.request.has_step and self.request.stencil):
            probes = self._grant(probes, further, share)
        found = self._fill(runs, probes)
        stages = found.rule.stages if self.complete else found.block.dense

        def build(probes: Probes, centre: bool = False) -> Layout:
            return self.layout(stages, found.blocks, probes, centre)

        # Runs that would be left over go to the probes after all, or at least to the centre.
        left = runs - build(some).runs + ROUND
        for name, most in (("noise", 1), ("axes", 1), ("lines", 2), ("noise", 2)):
            wanted = [name] * (most - getattr(probes, name)) * (name in first + further)
            probes = self._grant(probes, wanted, left)
        return build(probes, centre=build(probes, True).runs <= runs)


def _can_label(request: Request) -> bool:
    try:
        walsh.labels(request.d, request.order, False)
    except ValueError:
        return False
    return True


def _designs(request: Request) -> list[_Design]:
    """The designs that the scheme allows, the best first."""
    kind, stencil = request.kind, request.stencil
    alone = stencil is None or all(
        rules.from_stencil(stencil, request.orders, False, False).cancels_below(k)
        for k in request.orders
    )
    if not alone and (kind == "coordinate" or request.task == "hessian"):
        what = "perturbation='coordinate'" if kind == "coordinate" else "The diagonal of a Hessian"
        raise ValueError(
            f"{what} needs a stencil that cancels every power below the order, which {stencil!r} "
            "does not: use js.Stencil.central() or js.Stencil.minimal()."
        )
    central = stencil or Stencil.central()
    if kind in perturbations.INDEPENDENT:
        return [_Design(request, kind, central, False)]
    signs = "orthogonal" if kind or _can_label(request) else "signs"
    designs = []
    if kind != "coordinate" and signs == "orthogonal":
        designs.append(_Design(request, signs, stencil, True))
    one_by_one = request.task != "one" or request.order == 1
    sampled_keys = request.keyed and request.order == 1 and not request.for_optimiser
    is_plain = stencil is None and request.order == 1
    if kind == "coordinate" or kind is None and alone and one_by_one and not sampled_keys:
        designs.append(_Design(request, "coordinate", stencil, True))
        if is_plain:
            designs.append(_Design(request, "coordinate", Stencil.forward(), True))
    if kind == "coordinate":
        return designs
    forward = _Design(request, signs, Stencil.forward(), False)
    if kind is None and is_plain and not sampled_keys:
        return [
            *designs,
            *[_Design(request, signs, central, False)] * (not request.is_sharp),
            forward,
        ]
    return [*designs, _Design(request, signs, central, False)]


def _prefers_axes(request: Request, orthogonal: Layout, axes: Layout) -> bool:
    """Where only rounding limits the accuracy, moving few inputs at once can be worth more."""
    if request.order > 2 or not request.is_sharp or request.stencil is not None:
        return False
    if request.bounded or request.keyed or request.runs is None:
        return True
    merits = [
        (bool(a.probes.noise), a.probes.axes > 0, min(a.rule.stages, _AMPLE_STAGES))
        for a in (axes, orthogonal)
    ]
    return merits[0] > merits[1]


def _check_size(request: Request, runs: int) -> None:
    if runs > MAX_RUNS or runs * request.d > MAX_NUMBERS:
        default = " (the default for this problem)" * (request.runs is None)
        raise ValueError(
            f"{runs:,} runs{default} in {request.d:,} inputs is past the limit for a derivative "
            f"at one point, which is {MAX_RUNS:,} runs and {MAX_NUMBERS:.0e} runs times inputs: "
            "pass a smaller runs=."
        )


@functools.lru_cache(maxsize=256)
def choose_layout(request: Request) -> Layout:
    """The layout for a request, or an error that says what is allowed."""
    if request.order > MAX_ORDER:
        raise ValueError(f"A derivative of order {request.order} is past the limit, {MAX_ORDER}.")
    designs, runs = _designs(request), request.runs
    if runs is not None:
        names = {"gradient": "a gradient", "hessian": "a Hessian"}
        what = names.get(request.task, f"cross-partials of order {request.order}")
        least = min(design.minimum() for design in designs)
        _check_size(request, check_runs(runs, least, f"{what} with this scheme"))
        designs = [design for design in designs if design.minimum() <= runs]
    options = [design.default() if runs is None else design.spend(runs) for design in designs[:2]]
    best, other = options[0], options[-1]
    if best.block.kind == "orthogonal" and other.block.kind == "coordinate":
        cheaper = runs is None and 4 * other.runs < best.runs
        is_central = designs[1].stencil is request.stencil
        best = other if cheaper or is_central and _prefers_axes(request, best, other) else best
    _check_size(request, best.runs)
    return best
