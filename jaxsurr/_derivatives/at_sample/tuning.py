"""The numbers in derivatives at many points that are chosen, not derived.

No record says on which models each was chosen. They are checked through screening, on the models of
tests/screening. A change to any of them moves the points that are run, on which journals match.
"""

from typing import NamedTuple


class SampleStepTuning(NamedTuple):
    """How steps are sized. They are relative to an input's local spread, unless stated."""

    smallest: float = 1e-3  # indices need few digits, and a long step bears an offset or noise
    # A difference of order k keeps its step above 2**(-bits / (k + 1)), so that it bears an output
    # with about half the bits of float64.
    output_bits: int = 26
    noise_factor: float = 1.5  # on the root of the relative noise; balances noise against bias
    largest: float = 0.3  # beyond it, a difference is no longer local
    roundings: float = 4  # the least step, in roundings of x, so that the point does move
    edge_margin: float = 0.9  # of the distance to an edge, on which models are often singular
    range_share: float = 0.45  # of the input's range; below a half, one direction always fits
    pilot_points: int = 12  # at which the noise and the spread are measured, by three runs each
    pilot_step: float = 0.03  # short enough that a second difference is mostly noise


SAMPLE_STEPS = SampleStepTuning()
