"""The numbers in the kernel emulator that are chosen, not derived."""

from typing import NamedTuple


class KernelTuning(NamedTuple):
    """Limits on cost and a test for rounding. None of them changes a prediction."""

    checked_points: int = 1024  # for q2; above order 1, each takes a pass over all the points
    refitted_points: int = 500  # for `indices`, to bound the cost of the spectral fit
    constant_range: float = 16  # roundings from the mean within which an output is constant


KERNEL = KernelTuning()
