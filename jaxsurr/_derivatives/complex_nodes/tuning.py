"""The numbers in a derivative from complex nodes that are chosen, not derived.

A change to those of `CIRCLES` that set a radius or a count moves the points that are run.
"""

from typing import NamedTuple


class ComplexStepTuning(NamedTuple):
    """The gradient's step, its error, and the check by a real difference."""

    # Of the input's least scale. The square is far below rounding, and the step times a slope of
    # 1e-20 is still a normal number.
    double_step: float = 2.0**-100
    single_step: float = 2.0**-40
    roundings: float = 2  # in a slope: the imaginary part takes a few more than the value
    # The relative noise that the check allows. An ill-conditioned solve loses five digits.
    least_tolerance: float = 1e-11
    tolerated_roundings: float = 30  # the same in float32, which has no five digits to spare


class CircleTuning(NamedTuple):
    """How many nodes a circle has, and how its radius is found. Counts are of the upper half."""

    probe_nodes: int = 4  # which show eight Taylor terms
    default_nodes: int = 8  # the radius is then a sixth of the scale in float64; more gain little
    most_nodes: int = 16
    most_probed_lines: int = 4
    probe_radius: float = 0.25  # of the scale: the eighth term then shows even in float32
    widest: float = 2.5  # times the scale that was expected: the most that one probe may find
    fastest: float = 0.5  # radius over scale, past which terms fall too slowly to extrapolate
    # On the best radius. Too wide a circle costs as the power `L` of the excess, and too narrow a
    # one only as the order, and the probes see few of the lines.
    caution: float = 0.6
    significant: float = 3  # times the noise in a term, above which it shows
    # A series that converges falls by more than this over its last few terms.
    least_fall: float = 0.4
    clear: float = 30  # times the noise, before terms that do not fall count as a singularity
    backing_off: float = 4  # the radius over the scale that is assumed if it held a singularity
    rounding_noise: float = 0.4  # in eps times the value, as for real nodes
    fastest_rise: float = 2  # of the last terms: a series with gaps must not inflate the error


COMPLEX_STEP, CIRCLES = ComplexStepTuning(), CircleTuning()
