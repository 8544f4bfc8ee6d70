"""The design step of a screening: how the budget is spent, and on which points."""

import equinox as eqx
import jax
from jaxtyping import Array, PRNGKeyArray

from jaxsurr._core.checks import check_choice, check_runs
from jaxsurr._core.subsets import check_order, list_subsets
from jaxsurr._derivatives.at_sample.field import Directional, Layout, Shrunk
from jaxsurr._derivatives.at_sample.layouts import choose_layout, sparse_layout
from jaxsurr._derivatives.at_sample.sampling import pilot_runs
from jaxsurr._designs.scheme import Scheme
from jaxsurr._designs.sobol import check_dimension, draw_scramble
from jaxsurr._inputs.joint import JointLaw

# How a budget is split into blocks, which are independent nets.
_FEWEST_BLOCKS = 8  # the intervals then have 7 degrees of freedom
_SMALLEST_BLOCK = 256  # smaller nets lose much of their gain over random points
_MOST_POINTS = 2**15  # in any net, to bound the time of its sorts
_SINGLE_NUMBERS = 2**18  # one net is the most accurate, so it is kept up to this size
_CACHED_NUMBERS = 2**17  # a block of this size stays in cache
_WIDE_POINTS = 2**10  # with many inputs, nets of this size are allowed past the cache
_PAIRWISE_POINTS = 2**11  # interactions take time and memory quadratic in the points

MIN_POINTS = 8
MAX_RUNS = 2**31 - 1
MAX_SUBSETS = 50_000
MAX_BLOCK_NUMBERS = 2**27


class ScreenSettings(eqx.Module):
    """The settings of a screening; none is an array.

    It has `blocks` independent nets of `n` points. The plug-in method has one layout; the direct
    one has a second, for each point's partner. `uncorrected` asks for the paper's statistics, and
    `given` marks points that the user brought.
    """

    layouts: tuple[Layout, ...]
    n: int
    blocks: int
    order: int
    weight: str
    uncorrected: bool
    given: bool = False
    pilot: int = 0

    @property
    def runs(self) -> int:
        return self.pilot + self.blocks * self.n * sum(layout.runs for layout in self.layouts)

    @property
    def block_numbers(self) -> int:
        """How many numbers a block holds for each output."""
        return self.n * sum(max(layout.runs, layout.subset_count) for layout in self.layouts)

    def draw(self, key: PRNGKeyArray) -> tuple[Array, PRNGKeyArray | None]:
        """Each block's scramble, and its key for directions if there are any."""
        layout = self.layouts[0]
        scrambles = draw_scramble(key, layout.d * len(self.layouts), (self.blocks,))
        if not isinstance(layout, Directional | Shrunk):
            return scrambles, None
        return scrambles, jax.random.split(jax.random.fold_in(key, 2), self.blocks)


def _split(points: int, numbers: int, pairwise: bool) -> tuple[int, int]:
    """The size and number of blocks, for points that take `numbers` numbers each.

    One net is the most accurate. Past a size where time matters more, independent nets of 2^m
    points keep the work in cache, bound the memory, and give the intervals for nothing.
    """
    if points < _FEWEST_BLOCKS * _SMALLEST_BLOCK:
        return points, 1
    if pairwise:
        largest = _PAIRWISE_POINTS
    elif points <= min(_MOST_POINTS, _SINGLE_NUMBERS // numbers):
        return points, 1
    else:
        largest = max(_WIDE_POINTS, min(_MOST_POINTS, _CACHED_NUMBERS // numbers))
    size = max(_SMALLEST_BLOCK, min(largest, points // _FEWEST_BLOCKS))
    n = 1 << (size.bit_length() - 1)
    return n, points // n


def check_statistics(weight: str, statistic: str) -> bool:
    """Whether the paper's statistics, uncorrected, are wanted."""
    check_choice("weight", weight, ("stein", "paper"))
    check_choice("statistic", statistic, ("corrected", "paper"))
    return statistic == "paper"


def choose_settings(
    inputs: JointLaw,
    runs: int,
    scheme: Scheme,
    *,
    method: str = "plugin",
    derivatives: str | None = "estimate",
    order: int = 1,
    weight: str = "stein",
    statistic: str = "corrected",
    directions: int | None = None,
) -> ScreenSettings:
    """Check the options of `screen`, and share out the budget."""
    inputs.require("Screening")
    check_choice("method", method, ("plugin", "direct"))
    uncorrected, order = check_statistics(weight, statistic), check_order(order, inputs.dim)
    d = inputs.varying().dim
    # The direct method estimates the derivatives twice at a point, and once at its partner.
    estimates: tuple[int | None, ...] = (None,)
    if method == "direct":
        estimates = (2, 1)
    check_dimension(d * len(estimates))
    if order > 1:
        list_subsets(inputs.dim, order, MAX_SUBSETS)
    if scheme.sparse and method == "plugin" and order == 1 and derivatives in (None, "estimate"):
        budget = check_runs(runs, 1, "a screening") - pilot_runs(scheme)
        layouts = (sparse_layout(d, budget, MIN_POINTS, directions),)
    else:
        layouts = tuple(
            choose_layout(scheme, d, min(order, d), directions, derivatives, copies)
            for copies in estimates
        )
    first = layouts[0]
    if isinstance(first, Directional) and first.count == 1 < d and not uncorrected:
        raise ValueError("The bounds need two independent estimates: pass directions=2 or more.")
    each, pilot = sum(layout.runs for layout in layouts), pilot_runs(scheme)
    what = f"screening {d} inputs, at {each:,} runs a point"
    runs = check_runs(runs, MIN_POINTS * each + pilot, what)
    if runs > MAX_RUNS:
        raise ValueError(f"runs={runs:,} is past the limit of {MAX_RUNS:,} for one screening.")
    numbers = max(first.subset_count, d * getattr(first, "count", 1))
    n, blocks = _split((runs - pilot) // each, numbers, order > 1 and method == "plugin")
    return ScreenSettings(layouts, n, blocks, order, weight, uncorrected, pilot=pilot)
