"""The numbers in a derivative at a point that are chosen, not derived.

The defaults were tuned on the eight smooth models of benchmarks/derivatives_models.py, with and
without noise, so results on those are not independent evidence for them. No record says which
model decided which value: each comment gives what the value is for. The cases of
tests/derivatives/test_hard_inputs.py check them on badly scaled inputs.

A change to `BUDGET`, `PROBES` or `STEPS` moves the points that are run, on which journals match.
`SYMPTOMS` and `DESCENT` move only those of an estimate whose first steps were in doubt.
"""

import math
from typing import NamedTuple


class BudgetTuning(NamedTuple):
    """How the runs are divided between the probes and the design."""

    default_rows: int = 256  # sampled directions without a budget: 1/16 of one direction's error
    default_keys: int = 8  # blocks of a stochastic model, whose spread has 7 degrees of freedom
    # The probes' share of the budget.
    sampled_share: float = 1 / 8  # small, where sampling error outweighs that of the step
    unknown_noise_share: float = 0.45  # large, where the step alone decides the error
    declared_noise_share: float = 1 / 3  # less, since the design's runs also average the noise
    least_noisy_rounds: int = 2  # allowed beyond that share: a noisy model needs a long, safe step
    optional_share: float = 1 / 4  # up to which probes are repeated
    given_step_share: float = 1 / 8  # the same, when probes serve only the error estimate
    most_pairs: int = 8  # of nodes in a ladder; further runs repeat the block
    repeat_stages: int = 6  # further stages that each of two ladders must afford, or one is kept
    ample_stages: int = 6  # past these, averaging orthogonal rows beats a longer ladder
    axes_saving: int = 4  # without a budget, coordinate directions win if this many times cheaper


class ProbeTuning(NamedTuple):
    """How the probes are spaced and read. `ratio` is the noise over the amplitude."""

    # The spacing of the noise probe, over the input's least scale.
    closest_spacing: float = 3e-7  # close enough that a cubic leaves nothing but noise
    spacing_per_root_eps: float = 0.3  # in float32, wide enough that the values differ
    declared_spacing: float = 3e-5  # second round of noise="auto", for noise that varies slowly
    rounded_spacing: float = 3e-3  # second round if values were equal, to cross a rounding step
    rounding_noise: float = 0.3  # in eps times the value; about that of one rounding, 12**-0.5
    # The step of a scale probe is `ratio**power` of the scale, so that a quartic term can show.
    axes_power: float = 1 / 8
    axes_longest: float = 0.25  # the outer nodes then stay within half the scale
    lines_power: float = 1 / 6
    lines_longest: float = 0.35
    significant: float = 3  # standard deviations of noise above which a Taylor term shows
    pooled_floor: float = 0.8  # lowers that threshold for the steadier mean over two lines
    clear_amplitude: float = 30  # times the noise; a flatter output does not set the ratio
    noisiest: float = 0.03  # the largest ratio, which keeps the steps below the scale
    unit_wave: float = 2.5  # the scale of sin(x), as `taylor_radius` reads it
    # A radius of a step or two says only that the true one is no longer. If it is also far below
    # the scale that was expected, it is shortened by a factor down to `least_trust**2`.
    short_radius: float = 2  # steps
    surprising_scale: float = 20  # steps
    least_trust: float = 0.3
    least_axes_radius: float = 0.1  # steps; limits how far one round can shrink a scale
    least_lines_radius: float = 0.5  # likewise
    failed_radius: float = 0.5  # steps; backs away from a run that failed
    beyond_seen: float = 2  # how far a scale may pass the greatest expected, or a lower bound
    far_straight: float = 1e3  # likely scales; an input straight for so long is in large units
    # A power of x makes one combination of Taylor terms 1, and another negative.
    power_tolerance: float = 0.5
    power_decay: float = -0.1
    singular_reach: float = 0.7  # the share of the way to a singularity at 0 that nodes may go
    noisy_growth: float = 30  # times ratio**0.25: the noisier, the more a long step gains
    leeway: float = 1.1  # on a scale once a bend is seen: too long a step costs more than too short
    # Before probing along lines, scales within these factors of the likely one are set to it.
    even_below: float = 8
    even_above: float = 3


class StepTuning(NamedTuple):
    """How a step follows from the scale, the noise and the bounds."""

    bits: int = 3  # kept of a step, so that rounding in the probes seldom moves the points
    round_up: float = 1.1  # makes up for rounding down to those bits
    margin: float = 0.9  # of the distance to a bound, on which models are often singular
    one_sided_cost: float = 16  # the growth in noise accepted before a stencil turns one-sided
    one_sided_gain: float = 4  # times the room that turning one-sided must also win
    likely_share: float = 1 / 4  # of |x|: the scale of a large input before any probe
    only_rounding: float = 1e-10  # a smaller noise over amplitude is taken for float64's rounding
    caution: float = 16  # orders of accuracy that double a ladder's distrust of unseen terms
    # Of the scale: how far a long ladder may reach at a high order in float32. The probes run to
    # about an eighth of it, and a product of inputs can leave a domain that each alone stays in.
    longest_reach: float = 0.3
    stagger: float = 8  # repeated blocks shorten the step by up to 1 / stagger, for fresh noise


class ErrorTuning(NamedTuple):
    """How an error is estimated, and a candidate of a ladder chosen by it."""

    rounding_noise: float = 0.4  # in eps times the value: a little over one rounding
    least_rows: int = 4  # sampled directions; fewer give an infinite error
    centred_rows: int = 16  # fewer signs can agree by chance, so their mean square is used whole
    noise_in_bend: float = 2  # standard deviations of noise taken off a curvature before it counts
    smooth_allowance: float = 10  # times rougher than assumed, before a residual counts as noise
    significant: float = 6.0  # variances of its noise from which a squared difference is bias
    outlying: float = 16.0  # caps one entry's part in the bias that all entries show together
    first_correction: float = 4  # with two stages, the value over this stands for the term before
    slowest_rate: float = 0.5  # under 1 / slow_tail, so that the second of two stages is preferred
    later_rate: float = 1.4  # on the rate of terms 1 to 4, as later ones often fall more slowly
    hidden_terms: float = 2  # the size of terms that cancel in the output, over how much it varies
    slow_tail: float = 1.5  # next to a kink corrections fall slowly, and those left out add up


class StepCheckTuning(NamedTuple):
    """When the runs count as showing that a step was too long.

    A false alarm costs runs or a warning, so each threshold is far out in its tail.
    """

    covered: float = 3  # stated errors, within which the truth is promised
    significant: float = 10  # times a noise that has only 5 degrees of freedom: 2 in 10,000
    clear: float = 30  # times the noise, for a test that is made on every line
    material: float = 30  # times eps**0.5 of the change; a smaller mismatch may be rounding
    poor: float = 0.01  # a relative mismatch that shorter steps should mend, though it is covered
    # The share by which the inner nodes may pass the parabola through the outer ones. A hinge at
    # `x` gives 0.35. A smooth model gives up to 3 times the step over the scale, which is doubled.
    saturated: float = 0.1
    saturated_per_step: float = 6
    above_rounding: float = 1e3  # times eps of the values: more than cancellation usually costs
    explained: float = 1e-3  # of a residual, left by a shape; noise does that once in 1e8 times
    # Undeclared noise may be a wave that no run resolves.
    loud: float = 1e-5  # of the values: above the tolerance of a usual solver
    loud_per_step: float = 100  # times the squared relative step: what a minimum's bend may give
    drowning: float = 0.02  # of the lines' mean range: the estimate has under two digits
    noticeable: float = 1e-3  # of one axis' range: worth eight runs to tell noise from a wave
    swamping: float = 0.01  # of the geometric mean of two diagonal entries: a correlation's error
    noisy_swamping: float = 1 / 3  # with noise or in float32: three errors then reach that mean
    jumped_over: float = 0.1  # relative mismatch from which the axes probe has missed the slope


class DescentTuning(NamedTuple):
    """How the steps shrink after a symptom. No ratio is rational, so no period divides two."""

    first: float = 0.5**0.5  # of the longest reach so far, whose steps are dyadic
    ratio: float = math.e**2  # between rungs: a smooth model's miss falls 22,000-fold
    design_ratio: float = (3 + 5**0.5) / 2  # between designs: small, as the second is the noisier
    most_rungs: int = 24  # 20 decades, which only an input at 0 has room for
    most_designs: int = 8
    # A budget must leave this many rungs for every input, and some more for a difficult one.
    usual_rungs: int = 3
    extra_rungs: int = 5
    least_spacings: float = 37  # of floating-point numbers, in the shortest step
    closer: float = math.pi * 1e-6  # the step of a second look at noise, over that of the first
    quiet: float = 30  # roundings, within which a rung is predicted exactly
    negligible_power: float = 2 / 3  # of eps: a relative miss that is noise, if it stops falling
    stalled: float = 4  # a smaller fall between rungs is none; at a kink it is `ratio`
    within_noise: float = 10  # times the last miss, for a longer step to count as converged
    # Times the noise. At a kink, the misses two rungs above it reach only 10 * ratio**2 = 550.
    settled: float = 1e3
    steep: float = 1e4  # times another input's change, past which a bend's rounding drowns that
    order_gain: float = 3  # on the step, for each order past 2: about eps**(-1 / 30)
    gap_share: float = 0.5  # of the gap between two designs, as the least error of the better


BUDGET, PROBES, STEPS, ERRORS = BudgetTuning(), ProbeTuning(), StepTuning(), ErrorTuning()
SYMPTOMS, DESCENT = StepCheckTuning(), DescentTuning()
