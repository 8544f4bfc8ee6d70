"""`sobol` with a tolerance: how wide the intervals are, and how many runs the next round adds.

Later runs go on with the same Sobol' sequence, so a study that stops at `n` runs is the study of
`runs=n`, and shares its journal. docs/benchmarks/emulators.md compares that with placing them where
the emulator is least sure.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np

from jaxsurr._analyses.sobol.result import SobolIndices
from jaxsurr._analyses.sobol.sampled import SampledIndices
from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_number, is_traced
from jaxsurr._core.waiting import say
from jaxsurr._emulators.limits import most_runs
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.by_output import ByOutput, by_name, outputs_of, whole_of

# These are chosen by the reasons given, not by a sweep. `benchmarks/tolerance.py` measures them.
# The first round. With fewer runs the folds are too small for their intervals to be trusted.
_LEAST_RUNS, _RUNS_PER_INPUT = 32, 4
# Half-widths fall about as 1 / runs. A round aims as if they fell faster, since stopping short
# costs one more fit, and going too far costs runs.
_RATE, _GROWTH = 1.5, (1.2, 2.0)
_UNSEEN = 3.0  # after n runs that are all alike, up to 3 / n of the inputs' space may still differ
UNDER_JIT = (
    "tolerance= cannot be used under jit, vmap or grad: the number of runs would depend on their "
    "results, and JAX must know it beforehand. Call sobol outside, or pass runs= alone."
)

Indices = SobolIndices | SampledIndices
R = TypeVar("R", bound=Indices)
Finished = tuple[EitherArray, EitherArray] | None  # the points and values, unless too many to hold


class Round(NamedTuple, Generic[R]):
    """The result of all the runs so far."""

    result: R
    finished: Finished


def check_tolerance(tolerance: float) -> float:
    """Return the tolerance as a float, if it is one that an index's interval can have."""
    if is_traced(tolerance):
        raise ValueError(UNDER_JIT)
    if isinstance(tolerance, bool) or not is_number(tolerance):
        raise TypeError(f"tolerance must be one number, such as 0.02, not {tolerance!r}.")
    if not 0 < tolerance < 1:
        raise ValueError(
            f"tolerance must be positive and below 1, not {tolerance}: it is the half-width of "
            "an index's interval, such as 0.02."
        )
    return float(tolerance)


def first_round(inputs: JointLaw, budget: int) -> int:
    """The runs of the first round."""
    return min(budget, max(_LEAST_RUNS, _RUNS_PER_INPUT * len(inputs.free)))


def _own_half_width(result: Indices) -> float:
    if np.all(result.constant):
        return _UNSEEN / max(1, result.runs - int(result.failed))
    widths = np.diff(np.array([result.main_interval, result.total_interval], float))
    return float(np.where(np.isnan(widths), np.inf, widths).max() / 2)  # infinite with no fit


def half_width(result: Indices) -> tuple[float, str]:
    """The largest half-width of any main or total interval, and the name of its output."""
    return max((_own_half_width(each), name) for name, each in by_name(result).items())


def _with_verdict(result: R, tolerance: float) -> R:
    """The last result, with `converged`, and a warning for each output that has not."""
    width, _ = half_width(result)
    if isinstance(result, ByOutput):
        each = tuple(_with_verdict(one, tolerance) for one in result.values())
        whole = dataclasses.replace(whole_of(result), converged=width <= tolerance)
        return cast(R, ByOutput(outputs_of(result), each, whole))
    if width <= tolerance:
        return dataclasses.replace(result, converged=True)
    found = f"the widest interval has a half-width of {width:.2g}"
    if np.all(result.constant):
        found = "they are too few to rule out a rare change of the output"
    elif width == math.inf:
        found = "they give no intervals"
    doubt = (
        f"The tolerance of {tolerance:g} was not reached in {result.runs:,} runs: {found}. A "
        "larger budget begins with the same points, so a journal spares them."
    )
    return dataclasses.replace(result, converged=False, _shortfall=(doubt,))


def until_within(rounds: Iterator[Round[R]], tolerance: float, drop: bool) -> Round[R]:
    """Go through the rounds until the intervals are within the tolerance, or a run has failed."""
    last = next(rounds)
    while True:
        result, (width, name) = last.result, half_width(last.result)
        whose = f", of {name!r}" if len(by_name(result)) > 1 else ""
        aim = f"(aim: {tolerance:g})"
        say(f"{result.runs:,} runs: the largest half-width is {width:.3g}{whose} {aim}")
        if width <= tolerance or (result.failed and not drop):
            break
        if (following := next(rounds, None)) is None:
            break
        last = following
    return Round(_with_verdict(result, tolerance), last.finished)


def next_round(inputs: JointLaw, runs: int, width: float, tolerance: float, budget: int) -> int:
    """The runs after the next round, from the half-width after `runs`."""
    least, most = _GROWTH
    limit = most_runs(inputs)
    if runs >= limit:  # each further round fits the same emulator again, which takes long
        least = most
    wanted = math.ceil(runs * np.clip((width / tolerance) ** (1 / _RATE), least, most))
    if runs < limit < wanted:
        wanted = limit
    # A last round of a few runs would not be worth its fit.
    return budget if wanted * math.sqrt(least) >= budget else wanted
