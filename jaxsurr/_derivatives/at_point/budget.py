"""How a budget of runs is divided: which design, of what size, and which probes of the model."""

import functools
import math

from jaxsurr._core.checks import check_runs
from jaxsurr._derivatives.arguments import Problem
from jaxsurr._derivatives.at_point.allocation import (
    ROUND_RUNS,
    Allocation,
    DesignFamily,
    ProbeRounds,
    list_families,
)

_DEFAULT_ROWS = 256  # sampled directions without a budget: 1/16 of one direction's error
_DEFAULT_KEYS = 8  # blocks of a stochastic model, whose spread has 7 degrees of freedom
# The probes' share of the budget.
_SAMPLED_SHARE = 1 / 8  # small, where sampling error outweighs that of the step
_UNKNOWN_NOISE_SHARE = 0.45  # large, where the step alone decides the error
_DECLARED_NOISE_SHARE = 1 / 3  # less, since the design's runs also average the noise
_LEAST_NOISY_ROUNDS = 2  # allowed beyond that share: a noisy model needs a long, safe step
_OPTIONAL_SHARE = 1 / 4  # up to which probes are repeated
_GIVEN_STEP_SHARE = 1 / 8  # the same, when probes serve only the error estimate
_MOST_PAIRS = 8  # of nodes in a ladder; further runs repeat the block
_REPEAT_STAGES = 6  # further stages that each of two ladders must afford, or one is kept
_AMPLE_STAGES = 6  # past these, averaging orthogonal rows beats a longer ladder
_AXES_SAVING = 4  # without a budget, coordinate directions win if this many times cheaper

MAX_RUNS = 20_000_000
MAX_NUMBERS = 10**11
MAX_ORDER = 20


def _required_probes(problem: Problem) -> ProbeRounds:
    return ProbeRounds(noise=int(problem.noise == "auto"))


def _wanted_probes(family: DesignFamily) -> tuple[list[str], list[str]]:
    """Two queues of probe rounds, by their names in `ProbeRounds`, the most useful first.

    The first queue is needed for a good step. The second only refines it, or the error estimate.
    """
    problem = family.problem
    noise, axes = [], []
    if problem.noise != "given":
        noise = ["noise"]
    if not problem.has_scale or family.kind == "coordinate":
        axes = ["axes"]

    if problem.has_step and problem.for_optimiser:  # there is no step to choose, and no error
        return [], []
    if problem.has_step:
        return [], [*noise, "lines"]
    if problem.noise is not None:  # the step will be long, so the scale matters most
        needed = ["lines", *axes, *noise, "lines"]
        if family.kind == "coordinate":
            return needed, ["lines", "axes"]
        return needed, ["lines"]
    if family.complete and problem.takes_long_steps and family.kind != "coordinate":
        # The axes cannot show how soon a line through several inputs bends.
        return ["noise", "lines", *axes], ["noise", "lines", *axes]
    if family.complete:
        return ["noise", *axes, "lines"], ["noise", "lines", *axes]
    # In what remains, sampling error outweighs that of a roughly chosen step.
    if problem.for_optimiser:
        return [], []
    if problem.order == 1:
        return ["noise", *axes], []
    return ["noise", *axes, "lines"], []


def _add_probes(
    family: DesignFamily, probes: ProbeRounds, queue: list[str], allowance: float
) -> ProbeRounds:
    """Add each round of the queue that keeps the cost of all the probes within the allowance."""
    for name in queue:
        more = probes._replace(**{name: getattr(probes, name) + 1})
        if more.axes and family.kind == "coordinate":  # such a design runs along the axes alone
            more = more._replace(lines=0)
        if more.cost(family.problem.d) <= allowance:
            probes = more
    return probes


def _room_for_probes(family: DesignFamily, runs: int, size: int, blocks: int = 1) -> int:
    """The runs left by a design of this size, and by the run at `x` that any probe needs."""
    return runs - family.build(size, blocks, ProbeRounds(noise=1)).runs + ROUND_RUNS


def _default_size(family: DesignFamily) -> int:
    """The stages of a complete design without a budget: a ladder has two, for fourth order."""
    return 2 if family.is_ladder else 1


def _choose_probes(family: DesignFamily, runs: int) -> ProbeRounds:
    """The probes that get their share of the budget before the design is sized."""
    problem = family.problem
    if not family.complete or problem.keyed:
        allowance = _SAMPLED_SHARE * runs
    elif problem.noise is None:
        beyond_default = _room_for_probes(family, runs, _default_size(family))
        allowance = max(_UNKNOWN_NOISE_SHARE * runs, beyond_default)
    else:
        allowance = max(_DECLARED_NOISE_SHARE * runs, _LEAST_NOISY_ROUNDS * ROUND_RUNS)
    least_size = 1
    if (
        problem.takes_long_steps
        and family.is_ladder
        and family.build(2, 1, ProbeRounds()).runs <= runs
    ):
        least_size = 2  # no probe gains as much as the second stage
    allowance = min(allowance, _room_for_probes(family, runs, least_size))

    needed, optional = _wanted_probes(family)
    probes = _add_probes(family, _required_probes(problem), needed, allowance)
    if not problem.has_step:
        share = _OPTIONAL_SHARE
    elif problem.stencil is None:
        share = _GIVEN_STEP_SHARE
    else:  # the user has specified the whole design, so it comes first
        return probes
    return _add_probes(family, probes, optional, min(share * runs, allowance))


def _largest_design(family: DesignFamily, runs: int, probes: ProbeRounds) -> Allocation:
    """As much of the design as fits beside the probes."""
    least = family.build(1, 1, probes)
    if not family.complete:  # more rows
        return family.build(1 + (runs - least.runs) // least.runs_per_row, 1, probes)

    overhead = probes.cost(family.problem.d)
    if not least.shares_centre:
        overhead += least.centres
    available, first_stage = runs - overhead, least.runs - overhead
    if not family.is_ladder:  # more blocks
        return family.build(1, available // first_stage, probes)

    # More stages, in the fewest blocks that can use the budget.
    next_stage = 2 * least.block.size
    most_stages = max(2, _MOST_PAIRS + 1 - least.rule.moves // 2)
    blocks = math.ceil(available / (first_stage + most_stages * next_stage - 1))
    two_long_ladders = 2 * (first_stage + _REPEAT_STAGES * next_stage)
    if family.problem.is_noiseless and blocks == 2 and available < two_long_ladders:
        # Without noise to average, one long ladder is better than two short ones.
        blocks, most_stages = 1, most_stages + 1
    stages = 1 + (available // blocks - first_stage) // next_stage
    return family.build(min(stages, most_stages), blocks, probes)


def _within_budget(family: DesignFamily, runs: int) -> Allocation:
    """Probes take their share, the design takes what it can, and probes take what is left."""
    probes = _choose_probes(family, runs)
    design = _largest_design(family, runs, probes)
    size = design.rule.stages if family.complete else design.block.dense

    room = _room_for_probes(family, runs, size, design.blocks)
    needed, optional = _wanted_probes(family)
    queue = [("noise", 1), ("axes", 1), ("lines", 2), ("noise", 2)]
    if family.problem.takes_long_steps and family.kind != "coordinate":
        queue.insert(1, ("lines", 1))
    for name, rounds in queue:
        if name in needed or name in optional:
            missing = rounds - getattr(probes, name)
            probes = _add_probes(family, probes, [name] * missing, room)

    with_centre = family.build(size, design.blocks, probes, centre=True)
    if with_centre.runs <= runs:
        return with_centre
    return family.build(size, design.blocks, probes)


def _without_budget(family: DesignFamily) -> Allocation:
    """A design of the default size, with every probe that a good step needs."""
    problem = family.problem
    needed, _ = _wanted_probes(family)
    probes = _add_probes(family, _required_probes(problem), needed, math.inf)
    if not family.complete:
        return family.build(_DEFAULT_ROWS, 1, probes)
    blocks = 1
    if not problem.for_optimiser:  # these runs serve the error estimate
        if problem.noise is None:
            probes = probes._replace(noise=2)
        if problem.keyed:
            blocks = _DEFAULT_KEYS
    return family.build(_default_size(family), blocks, probes)


def _prefers_axes(orthogonal: Allocation, axes: Allocation, is_forward: bool) -> bool:
    """Whether coordinate directions beat orthogonal ones, which average noise but bend more."""
    problem = axes.problem
    if problem.runs is None and _AXES_SAVING * axes.runs < orthogonal.runs:
        return True
    if is_forward or problem.order > 2 or not problem.is_noiseless or problem.stencil is not None:
        return False
    if problem.bounded or problem.keyed or problem.runs is None:
        return True

    def merits(design: Allocation) -> tuple[bool, bool, int]:
        stages = min(design.rule.stages, _AMPLE_STAGES)
        return design.probes.noise > 0, design.probes.axes > 0, stages

    return merits(axes) > merits(orthogonal)


def check_size(problem: Problem, runs: int) -> None:
    """Refuse more runs than one call can hold."""
    if runs > MAX_RUNS or runs * problem.d > MAX_NUMBERS:
        default = " (the default for this problem)" if problem.runs is None else ""
        raise ValueError(
            f"{runs:,} runs{default} in {problem.d:,} inputs is past the limit for a derivative "
            f"at one point, which is {MAX_RUNS:,} runs and {MAX_NUMBERS:.0e} runs times inputs: "
            "pass a smaller runs=."
        )


def _affordable(families: list[DesignFamily], problem: Problem, runs: int) -> list[DesignFamily]:
    """The families whose smallest design fits the budget. Raises if there is none."""
    least = [family.build(1, 1, _required_probes(problem)).runs for family in families]
    names = {"gradient": "a gradient", "hessian": "a Hessian"}
    what = names.get(problem.task, f"cross-partials of order {problem.order}")
    check_size(problem, check_runs(runs, min(least), f"{what} with this scheme"))
    return [family for family, cost in zip(families, least, strict=True) if cost <= runs]


@functools.lru_cache(maxsize=256)
def allocate(problem: Problem) -> Allocation:
    """The runs for a problem, or an error that says what is allowed."""
    if problem.order > MAX_ORDER:
        raise ValueError(f"A derivative of order {problem.order} is past the limit, {MAX_ORDER}.")
    families = list_families(problem)
    if problem.runs is None:
        designs = [_without_budget(family) for family in families[:2]]
    else:
        families = _affordable(families, problem, problem.runs)
        designs = [_within_budget(family, problem.runs) for family in families[:2]]
    best = designs[0]
    if [design.block.kind for design in designs] == ["orthogonal", "coordinate"]:
        is_forward = families[1].stencil is not problem.stencil
        if _prefers_axes(best, designs[1], is_forward):
            best = designs[1]
    check_size(problem, best.runs)
    return best
