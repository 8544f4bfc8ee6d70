"""Signs, in the runs already made, that the steps were too long for the model.

An error estimate assumes that the lines resolve the model. These tests do not, and need no further
run, so they also work under `jit`. A failed run is NaN here, and so shows no symptom.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurr._core.subsets import subsets_of_size
from jaxsurr._derivatives.at_point.allocation import Request
from jaxsurr._derivatives.at_point.arrays import constant, frozen, namespace
from jaxsurr._derivatives.at_point.close_range import CloseRange
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.at_point.finished import FinishedRuns
from jaxsurr._derivatives.at_point.tuning import STEPS, SYMPTOMS
from jaxsurr._designs import walsh


class Symptoms(NamedTuple):
    """What is amiss with an estimate. The first two make its error untrustworthy."""

    # The runs contradict the estimate, or one another, by more than noise can explain.
    contradicted: Bool[Array, "d o"]
    # Undeclared noise, which may be a fast wave, is about as large as all else that changes.
    drowned: Bool[Array, " o"]
    # There is less of such noise, but enough to be worth a closer look.
    noisy: Bool[Array, " o"]
    # The error may hold, but the runs at close range show that far less can be had.
    poor: Bool[Array, " o"]


def by_entry(flags: Bool[Any, "d o"], request: Request) -> Bool[Array, "o entries"]:
    """For each derivative, whether any of its inputs is flagged."""
    parts = [
        flags[subsets_of_size(request.d, k)].any(axis=1) for k in request.orders if k <= request.d
    ]
    if request.task == "hessian":
        parts.insert(0, flags)
    return namespace(flags).concatenate(parts).T


def as_table(array: Array) -> Float[Array, "o entries"]:
    """A flat estimate's values or errors, with one axis for all the outputs."""
    return frozen(array).reshape(-1, array.shape[-1])


def is_swamped(runs: FinishedRuns, estimate: Estimate) -> Bool[Array, ""]:
    """Whether an error off a Hessian's diagonal is large beside that, and beside its errors.

    A sampled one is exempt: a large error off the diagonal is the stated price of its budget.
    """
    xp, block = namespace(estimate.value), runs.allocation.block
    if runs.allocation.request.task != "hessian" or not block.is_complete or block.d == 1:
        return xp.asarray(False)
    size, error, d = xp.abs(as_table(estimate.value)), as_table(estimate.error), block.d
    pairs = subsets_of_size(d, 2)
    beside = xp.maximum(xp.sqrt(size[:, pairs]).prod(axis=-1), size[:, d:])
    on_diagonal = (error[:, pairs] / size[:, pairs]).max(axis=-1)
    is_exact = runs.calibration.ratio < STEPS.only_rounding
    least = xp.where(is_exact, SYMPTOMS.swamping, SYMPTOMS.noisy_swamping)
    allowed = xp.maximum(least, SYMPTOMS.clear * on_diagonal)
    return (xp.isfinite(error[:, d:]) & (error[:, d:] > allowed * beside)).any()


class Examination:
    """The first block of a design, and the estimate that it gave, ready for each test."""

    def __init__(self, runs: FinishedRuns, estimate: Estimate) -> None:
        self._runs, self._estimate, self._lines = runs, estimate, runs.design.lines
        self._xp = xp = namespace(runs.design.values)
        self._block, self._rule = runs.allocation.block, runs.allocation.rule
        values = frozen(runs.stencil_values()[0])
        self._values = xp.where(xp.isfinite(values), values, np.nan)
        self._changes = self._values - self._values[:, :1]
        self._ranges = self._values.max(axis=1) - self._values.min(axis=1)
        self._noise = estimate.noise.ravel()
        self._axes = slice(self._block.dense, self._block.dense + self._block.d)
        self._step = xp.where(self._lines.step[0] > 0, self._lines.step[0], np.inf)
        self._relative_step = self._lines.step[0] * self._block.magnitude / runs.calibration.scale
        self._nothing = xp.zeros(self._noise.shape, bool)

    def _weighted(self, table: Float[np.ndarray, "sides m n"]) -> Float[Array, "rows m o"]:
        """Weighted sums of the changes at each line's innermost `n` nodes."""
        weights = constant(self._xp, table)[self._lines.sides()]
        return (weights[..., None] * self._changes[:, None, : table.shape[-1]]).sum(axis=2)

    def saturated(self) -> Bool[Array, "d o"]:
        """Whether the inner nodes change by more than the parabola through the next ones allows.

        So they do beyond a peak, a wave or a kink. A high power of `x` changes by less.
        """
        xp, block, nodes = self._xp, self._block, self._rule.nodes
        flags = xp.zeros((block.d, self._noise.size), bool)
        if not self._rule.has_centre or nodes.shape[1] < 5:
            return flags
        powers = nodes[:, 1:5, None] ** np.arange(1, 3)
        parabola = powers[:, :2] @ np.linalg.inv(powers[:, 2:])
        expected = self._weighted(np.pad(parabola, ((0, 0), (0, 0), (3, 0))))
        found = self._changes[:, 1:3]
        sizes = xp.stack([xp.hypot(a[:, 0], a[:, 1]) for a in (found, expected, found - expected)])

        def passes(sizes: Array, relative_step: Array) -> Array:
            inner, outer, miss = sizes
            inner_step = relative_step * np.abs(nodes[:, 1:3]).max().item()
            allowed = SYMPTOMS.saturated + SYMPTOMS.saturated_per_step * inner_step
            return (inner > outer) & (miss > allowed * inner + SYMPTOMS.clear * self._noise)

        if block.depth:
            flags = passes(sizes[:, self._axes], self._relative_step[:, None])
        if block.is_axes:
            return flags
        # One line through several inputs may be flat by chance, so such lines are pooled. If an
        # axis already explains their symptom, the other inputs are not blamed.
        pooled = passes(sizes.mean(axis=1), self._relative_step.max())
        return flags | (pooled & ~flags.any(axis=0))

    def _gradient(self) -> tuple[Float[Array, "d o"], Float[Array, "d o"]] | None:
        """The gradient and its error: as estimated, or else from the innermost nodes."""
        xp, block, lines = self._xp, self._block, self._lines
        if 1 in self._runs.allocation.request.orders:
            value, error = as_table(self._estimate.value), as_table(self._estimate.error)
            return value.T[: block.d], error.T[: block.d]
        count = min(self._rule.nodes.shape[1], 5)
        if count < 3 or not (block.depth or block.is_complete):
            return None
        table = np.zeros((len(self._rule.nodes), 2, count))
        for k, n in enumerate((count, count - 2)):
            if n > 1:
                table[:, k, :n] = np.linalg.inv(self._rule.nodes[:, :n, None] ** np.arange(n))[:, 1]
        slopes, rougher = xp.moveaxis(self._weighted(table), 1, 0)
        error = (
            xp.abs(slopes - rougher) + self._noise * np.abs(table[:, 0]).sum(axis=1).max().item()
        )
        if not block.depth:
            columns = walsh.transform(slopes[None, :, None])
            slopes = lines.directions.from_columns(columns, subsets_of_size(block.d, 1))[0, :, 0]
            return slopes / self._step[:, None], error.mean(axis=0) / self._step[:, None]
        slopes = slopes[self._axes]
        if lines.inward is not None:
            slopes = xp.where(lines.inward[0, :, None] < 0, -slopes, slopes)
        return slopes / self._step[:, None], error[self._axes] / self._step[:, None]

    def _predictions(self, move: Array) -> list[tuple[int, Array, Array]]:
        """The Taylor terms over a move that the design implies: each one's order, value, error."""
        xp, found, gradient = self._xp, [], self._gradient()

        def total(factors: Array, value: Array, error: Array) -> tuple[Array, Array]:
            error = xp.where(factors[:, None] == 0, 0, xp.abs(factors[:, None]) * error)
            return (factors[:, None] * value).sum(axis=0), error.sum(axis=0)

        if gradient is not None:
            found.append((1, *total(move, *gradient)))
        if self._runs.allocation.request.task == "hessian":
            factors = move**2 / 2
            if len(move) > 1:
                factors = xp.concatenate(
                    [factors, move[subsets_of_size(len(move), 2)].prod(axis=1)]
                )
            value, error = as_table(self._estimate.value), as_table(self._estimate.error)
            found.append((2, *total(factors, value.T, error.T)))
        return found

    def against(self, close: CloseRange) -> tuple[Bool[Array, " o"], Bool[Array, " o"]]:
        """Whether the runs at close range contradict the estimate, and whether it is poor."""
        xp, wrong, poor = self._xp, self._nothing, self._nothing
        ranges = self._ranges[self._axes] if self._block.depth else self._ranges.mean(axis=0)[None]
        share = xp.abs(close.move) / (2 * self._rule.reach * self._step)
        for order, value, error in self._predictions(close.move):
            term, floor = close.terms[order - 1], SYMPTOMS.significant * close.term_noise[order - 1]
            mismatch = xp.abs(term - value) - floor
            typical = (ranges * share[:, None] ** order).sum(axis=0)
            material = SYMPTOMS.material * self._runs.eps**0.5 * typical
            wrong = wrong | (mismatch > SYMPTOMS.covered * error + material)
            allowed = SYMPTOMS.poor + SYMPTOMS.saturated_per_step * self._relative_step.max() ** 2
            poor = poor | ((mismatch > allowed * typical) & (xp.abs(term) > floor))
        return wrong, poor

    def _undeclared_noise(self) -> tuple[Bool[Array, " o"], Bool[Array, " o"]]:
        """The symptoms `drowned` and `noisy`."""
        xp, allocation, noise = self._xp, self._runs.allocation, self._noise
        if allocation.request.noise is not None:
            return self._nothing, self._nothing
        size = xp.abs(self._values).mean(axis=(0, 1))
        is_real = noise > SYMPTOMS.above_rounding * self._runs.eps * size
        is_loud = is_real & (noise > SYMPTOMS.loud * size)
        if not allocation.probes.noise:
            # The noise was read from the lines' curvature, which is all there is at a minimum.
            is_loud &= noise > SYMPTOMS.loud_per_step * self._relative_step.max() ** 2 * size
            if self._rule.has_centre:  # and a minimum of 0 gives no size to compare it with
                is_loud &= xp.abs(self._values[0, 0]) > SYMPTOMS.noticeable * noise
        ranges = self._ranges[self._axes] if self._block.depth else self._ranges.mean(axis=0)[None]
        is_noticeable = ((ranges > 0) & (noise > SYMPTOMS.noticeable * ranges)).any(axis=0)
        is_drowned = is_loud & (noise > SYMPTOMS.drowning * self._ranges.mean(axis=0))
        return is_drowned, is_real & is_noticeable

    def symptoms(self, close: CloseRange | None) -> Symptoms:
        """The results of all the tests. `close` is `None` if the noise was not probed."""
        contradicted, poor = self.saturated(), self._nothing
        if close is not None:
            wrong, poor = self.against(close)
            contradicted = contradicted | wrong | close.has_feature
        return Symptoms(contradicted, *self._undeclared_noise(), poor)
