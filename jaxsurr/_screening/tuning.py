"""The numbers in screening that are chosen, not derived.

No record says on which models each was chosen. They are checked on Ishigami's function and the
g-functions (tests/screening/test_screen_accuracy.py) and on the awkward models of
tests/screening/test_screen_cases.py, so results on those are not independent evidence for them.
"""

from typing import NamedTuple


class BlockTuning(NamedTuple):
    """How a budget is split into independent nets."""

    fewest: int = 8  # the intervals then have 7 degrees of freedom
    smallest: int = 256  # points; smaller nets lose much of their gain over random points
    most_points: int = 2**15  # in any net, to bound the time of its sorts
    single_numbers: int = 2**18  # one net is the most accurate, so it is kept up to this size
    cached_numbers: int = 2**17  # a block of this size stays in cache
    wide_points: int = 2**10  # with many inputs, nets of this size are allowed past the cache
    pairwise_points: int = 2**11  # interactions take time and memory quadratic in the points
    kept_points: int = 4096  # held for the active subspace and the tests of symptoms
    fewest_kept: int = 256  # held however many outputs there are
    kept_numbers: int = 2**22  # bounds the memory of those points
    held_values: int = 2**22  # a JAX model's results are held up to this many, in case some fail


class IntervalTuning(NamedTuple):
    """How the sampling error is estimated."""

    window: int = 9  # neighbours in rank that make a local mean
    walsh_terms: int = 127  # coefficients whose median size stands for the error; odd
    kink: float = 0.5  # steps across a kink lower a bound by about this share of the relative step


class FlagTuning(NamedTuple):
    """The thresholds of the warnings. Shares are of the output's variance."""

    least_bound_sum: float = 0.9  # 1 for a continuous model, less an allowance for sampling
    misfit_share: float = 0.01  # a smaller main effect in the residual does no harm
    misfit_over_chance: float = 16  # four standard errors, squared
    jump_size: float = 0.1  # standard deviations that one step must change the output by
    steepest: float = 100  # times the slope of a linear model; anything steeper counts as a jump
    # Steps cross the jumps of a piecewise constant model at few points. If more than this share
    # of the points, or than `steepest` steps would cover, have a slope, it is taken as real.
    sloped_share: float = 0.25
    sloped_points: int = 3  # allowed beyond that share, for chance among few points
    rough_share: float = 0.5  # of a step's mean squared change; pure noise gives 2
    rough_bound: float = 100  # wide steps change any model much, so the bound must pass this too
    constant_range: float = 16  # roundings within which an output is constant
    zero_size: float = 64  # roundings within which an output may be a rounded 0
    rounding_share: float = 0.01  # rounding that adds less to a bound is not reported
    noise_errors: float = 4  # standard errors by which the steps' changes must be correlated
    lone_value_share: float = 0.3  # of the variance, carried by one point
    lone_slope_share: float = 0.5  # of a bound, carried by one point
    lone_slope_bound: float = 0.05  # the tail of a smaller bound changes no conclusion
    tail_points: int = 64  # among fewer points, one often carries such a share by chance


BLOCKS, INTERVALS, SYMPTOMS = BlockTuning(), IntervalTuning(), FlagTuning()
