"""Where a main effect has a kink or a jump: the best knot among all the gaps between runs.

In a gap, the step is 1 at the runs below it and 0 above. The ramp is the input times the step. A
hinge at any knot in the gap is then `ramp - knot * step`, so running sums over the sorted runs give
the gain of a step and of the best hinge, in every gap at once.
"""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import gather_rows, running_sums
from jaxsurr._emulators.spectral.tuning import TUNING


class _HingeSquare(NamedTuple):
    """A sum of squares of the hinge `ramp - knot * step` in each gap: a quadratic in the knot."""

    step_step: Float[Array, " gaps"]
    step_ramp: Float[Array, " gaps"]
    ramp_ramp: Float[Array, " gaps"]

    def at(self, knot: Float[Array, " gaps"]) -> Float[Array, " gaps"]:
        return self.ramp_ramp - 2 * knot * self.step_ramp + knot**2 * self.step_step


def _running_sums(
    t: Float[Array, "layers n"],
    order: Int[Array, " n"],
    vectors: Float[Array, "k layers n"],
    weight: Float[Array, "layers n"],
) -> tuple[Array, Array, Float[Array, "gaps k+2"], Float[Array, "gaps k+1"]]:
    """The lower and upper ends of the gaps, and the inner products of their steps and ramps.

    The step meets the vectors, itself and the ramp. The ramp meets the vectors and itself.
    """
    n, line = t.shape[1], t * weight
    with_step = xp.concatenate([vectors[:, 0], weight[:1], line[:1]]) * weight[:1]
    with_ramp = xp.sum(xp.concatenate([vectors, line[None]]) * line[None], axis=1)
    rows = gather_rows(xp.concatenate([t[:1], with_step, with_ramp]).T, order)
    sums = running_sums(rows)
    edge = min(max(TUNING.knot_edge_runs, n // TUNING.knot_edge_divisor), n // 4)
    low, high, sums = rows[edge : -edge - 1, 0], rows[edge + 1 : -edge, 0], sums[edge : -edge - 1]
    first_of_ramp = 1 + len(with_step)
    return low, high, sums[:, 1:first_of_ramp], sums[:, first_of_ramp:]


def _squared_products(step: Array, ramp: Array, vectors: range) -> _HingeSquare:
    """The squared inner products of the hinge with some of the vectors, summed."""

    def total(a: Array, b: Array) -> Array:
        return sum((a[:, k] * b[:, k] for k in vectors), xp.zeros(()))

    return _HingeSquare(total(step, step), total(step, ramp), total(ramp, ramp))


def find_knots(
    t: Float[Array, "layers n"],
    order: Int[Array, " n"],
    vectors: Float[Array, "polynomials+q layers n"],
    weight: Float[Array, "layers n"],
) -> Float[Array, " 2"]:
    """Where a hinge, and where a step, best matches the residual of a low polynomial.

    `vectors` are that polynomial's orthonormal columns, then the residuals. `order` sorts `t`.
    A column lowers the squared error by its squared match with the residuals, over its squared
    distance from the polynomials.
    """
    low, high, step, ramp = _running_sums(t, order, vectors, weight)
    match = _squared_products(step, ramp, range(TUNING.knot_polynomials, len(vectors)))
    overlap = _squared_products(step, ramp, range(TUNING.knot_polynomials))
    raised = 1 + 100 * xp.finfo(t.dtype).eps  # so that rounding leaves a distance positive
    distance = _HingeSquare(
        step[:, -2] * raised - overlap.step_step,
        step[:, -1] - overlap.step_ramp,
        ramp[:, -1] * raised - overlap.ramp_ramp,
    )

    # The ratio of the two quadratics peaks here, exactly so for one output.
    peak = match.step_step * distance.ramp_ramp - match.step_ramp * distance.step_ramp
    peak = peak / (match.step_step * distance.step_ramp - match.step_ramp * distance.step_step)
    middle = (low + high) / 2
    kink = xp.where(xp.isnan(peak), middle, xp.clip(peak, low, high))

    gains = xp.stack([match.at(kink) / distance.at(kink), match.step_step / distance.step_step])
    gap = xp.argmax(xp.where(xp.isfinite(gains) & (high > low)[None], gains, 0), axis=1)
    return xp.stack([gather_rows(kink, gap[0]), gather_rows(middle, gap[1])])
