"""Shrinking each input's step until the model is smooth over it. For plain calls, in NumPy.

A *rung* is four runs along one axis. The quartic through them and `f(x)` predicts the next rung,
whose step is shorter by an irrational ratio. The *miss* of that prediction is as large as the
changes while a feature is unresolved, then falls as the fifth power of the step, and ends in noise.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsurr._derivatives.at_point.directions import along_axes
from jaxsurr._derivatives.at_point.engine import Probed
from jaxsurr._derivatives.at_point.errors import ROUNDING_NOISE
from jaxsurr._derivatives.at_point.probes import SCALE_NODES
from jaxsurr._derivatives.at_point.symptoms import CLEAR, EXPLAINED
from jaxsurr._derivatives.batches import LineValues

# No ratio between steps is rational, so that no period divides two of them.
RUNG_RATIO = math.e**2  # between rungs: a smooth model's miss falls 22,000-fold
_MOST_RUNGS = 24  # 20 decades, which only an input at 0 has room for
LEAST_SPACINGS = 37  # of floating-point numbers, in the shortest step
_QUIET = 30  # roundings, within which a rung is predicted exactly
_NEGLIGIBLE_POWER = 2 / 3  # of eps: a relative miss that is noise, if it stops falling
_STALLED = 4  # a smaller fall between rungs is none; at a kink it is `RUNG_RATIO`
_WITHIN_NOISE = 10  # times the last miss, for a longer step to count as converged
# Times the noise. At a kink, the misses two rungs above it reach only 10 * RUNG_RATIO**2 = 550.
_SETTLED = 1e3
_STEEP = 1e4  # times another input's change, past which a bend's rounding drowns that

RUNG_RUNS = SCALE_NODES.shape[1]
RUNG_REACH = float(SCALE_NODES.max())
_POWERS = np.arange(1, RUNG_RUNS + 1)


class Descent(NamedTuple):
    """The longest step of each input from which its rungs agree, and the noise that they end in."""

    step: Float[np.ndarray, " d"]
    noise: Float[np.ndarray, " o"]
    unsettled: Bool[np.ndarray, "d o"]
    # Whether some output moves in steps, and so was constant over the last rungs.
    is_rounded: bool
    rungs: list[LineValues]


class AxisRungs:
    """The rungs along one input, which is at `position`. `noise` is the level that was declared.

    Entry `k` of `misses` is that of rung `k` in predicting rung `k + 1`, for each output.
    """

    def __init__(self, position: float, centre: np.ndarray, noise: np.ndarray, eps: float) -> None:
        self._position, self._size, self._noise, self._eps = abs(position), abs(centre), noise, eps
        self._negligible = eps**_NEGLIGIBLE_POWER * self._size
        self._terms = np.zeros((RUNG_RUNS, centre.size))
        self.steps: list[float] = []
        self.changes: list[np.ndarray] = []
        self.misses: list[np.ndarray] = []

    def add(self, step: float, nodes: np.ndarray, changes: np.ndarray, others: np.ndarray) -> None:
        """Take in a rung. `others` is the least change that any input is seen to make."""
        if self.steps:
            predicted = (nodes[:, None] * step / self.steps[-1]) ** _POWERS @ self._terms
            miss = np.abs(changes - predicted).max(axis=0)
            # A parabola is exact at any step, but one that climbs far brings its rounding along.
            slope, bend = np.abs(self._terms[:2])
            is_steep = bend > self._size + slope + _STEEP * others
            self.misses.append(np.where(is_steep | np.isnan(miss), np.inf, miss))
        self._terms = np.linalg.inv(nodes[:, None] ** _POWERS) @ changes
        self.steps.append(step)
        self.changes.append(changes)

    def change(self, rung: int = -1) -> np.ndarray:
        return np.abs(self.changes[rung]).max(axis=0)

    def _rounding(self) -> np.ndarray:
        """That of the last rung: of the output, and of the input within the model."""
        steps_from_zero = self._position / (RUNG_REACH * self.steps[-1])
        return self._eps * (self._size + self.change() * (1 + steps_from_zero))

    def is_quiet(self) -> bool:
        """Whether the last miss is rounding, declared noise, or too small to hide anything."""
        if not self.misses:
            return False
        miss = self.misses[-1]
        is_quiet = miss <= _QUIET * self._rounding() + _WITHIN_NOISE * self._noise
        if len(self.misses) > 1:
            is_quiet |= (miss <= self._negligible) & (_STALLED * miss > self.misses[-2])
        return bool(is_quiet.all())

    def noise(self) -> np.ndarray:
        """The last miss, which includes any rounding of the input; at least the output's."""
        rounding = ROUNDING_NOISE * self._eps * (self._size + self.change())
        return np.maximum(self.misses[-1], np.maximum(rounding, self._noise))

    def is_falling(self) -> np.ndarray:
        """Whether the last miss, if not yet noise, has fallen as only a smooth model's does."""
        is_small = _SETTLED * self.misses[-1] <= self.change()
        return is_small & (_SETTLED * self.misses[-1] <= self.misses[-2:][0])

    def ends_in_jump(self) -> np.ndarray:
        """Whether the last rung is level on each side, but not with `f(x)`."""
        along_sides = np.abs(self.changes[-1][2:] - self.changes[-1][:2]).max(axis=0)
        is_level = along_sides < EXPLAINED * self.change()
        return is_level & (self.change() > self._negligible + self._noise)

    def is_rounded(self) -> np.ndarray:
        """Whether the output went from a clear change to none, and not as it does beside a hinge.

        There one side stays flat while the other changes at both nodes, which even steps cannot do.
        """
        changes = np.array(self.changes)
        sizes = np.abs(changes).max(axis=1)
        least = np.where(sizes > 0, sizes, np.inf).min(axis=0)
        near, far = changes[:, :2], changes[:, 2:]
        is_flat, climbs = (near == 0) & (far == 0), (near != 0) & (np.abs(far) > np.abs(near))
        is_hinge = (is_flat & climbs[:, ::-1]).any(axis=(0, 1))
        is_clear = np.isfinite(least) & (least > self._negligible + CLEAR * self._noise)
        return (sizes[-1] == 0) & is_clear & ~is_hinge

    def longest_rung(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each output, the rung from which all misses are noise, and whether it converged.

        At a kink in `x` itself the misses also sink into the noise, but only with the changes.
        """
        misses, outputs = np.array(self.misses), np.arange(noise.size)
        counts = np.arange(1, len(misses) + 1)[:, None]
        rung = np.where(misses > _WITHIN_NOISE * noise, counts, 0).max(axis=0)
        before = np.maximum(*(misses[(rung - back).clip(0), outputs] for back in (1, 2)))
        change = np.abs(self.changes).max(axis=1)[rung, outputs]
        return rung, (rung == 0) | (np.maximum(before, change) > _SETTLED * noise)


def _run_rung(
    probed: Probed, axes: list[AxisRungs], wanted: np.ndarray, rows: np.ndarray, others: np.ndarray
) -> LineValues:
    """Run one more rung on the axes in `rows`, at about the steps wanted and within the bounds."""
    lines = probed.near.lines(along_axes(len(axes)), SCALE_NODES, wanted[None], grain=2, order=1)
    step, inward, rung = lines.step, lines.inward, probed.call.runner.on(lines, rows)
    changes = rung.values.reshape(len(rows), RUNG_RUNS, -1) - probed.calibration.centre
    for j, each in zip(rows, changes, strict=True):
        nodes = SCALE_NODES[0]
        if inward is not None and inward[0, j]:
            nodes = inward[0, j] * SCALE_NODES[1]
        axes[j].add(step[0, j], nodes, each, others)
    return rung


def _least_change(axes: list[AxisRungs]) -> np.ndarray:
    """For each output, the least change other than 0 on the axes' latest rungs."""
    changes = np.array([axis.change() for axis in axes if axis.steps], ndmin=2)
    return np.where(changes > 0, changes, np.inf).min(axis=0)


def descend(probed: Probed, start: Float[np.ndarray, " d"], runs: int) -> Descent:
    """Shrink the steps from `start` within so many runs. An input with a step of 0 cannot move."""
    centre, near = np.asarray(probed.calibration.centre), probed.near
    declared = np.zeros_like(centre)
    if probed.allocation.problem.noise is not None:
        declared = np.asarray(probed.calibration.noise)
    axes = [AxisRungs(position, centre, declared, near.eps) for position in near.x]
    shortest, wanted, rungs = LEAST_SPACINGS * near.spacing(0), start, []
    active = np.flatnonzero(start > 0)
    while 0 < RUNG_RUNS * len(active) <= runs and len(rungs) < _MOST_RUNGS:
        rungs.append(_run_rung(probed, axes, wanted, active, _least_change(axes)))
        runs -= rungs[-1].runs
        step = rungs[-1].lines.step[0]
        has_room = (step > shortest) | (len(rungs) == 1)
        active = np.array([j for j in active if has_room[j] and not axes[j].is_quiet()], int)
        wanted = step / RUNG_RATIO

    cut_short = set(active) if len(rungs) < _MOST_RUNGS else set()
    moved = {j: axis for j, axis in enumerate(axes) if axis.misses}
    unsettled = np.zeros((len(axes), centre.size), bool)
    noise, step, is_rounded = declared, start.copy(), False
    for j, axis in moved.items():
        is_rounded = is_rounded or bool(axis.is_rounded().any())
        unsettled[j] = axis.is_rounded() | axis.ends_in_jump() | ~np.isfinite(axis.noise())
        if j in cut_short:
            unsettled[j] |= ~axis.is_falling() & (axis.change() > 0)
        noise = np.maximum(noise, np.where(unsettled[j], 0, axis.noise()))
    for j, axis in moved.items():
        rung, has_converged = axis.longest_rung(noise)
        unsettled[j] |= ~has_converged
        step[j] = axis.steps[np.where(unsettled[j], 0, rung).max()]
    return Descent(step, noise, unsettled, is_rounded, rungs)
