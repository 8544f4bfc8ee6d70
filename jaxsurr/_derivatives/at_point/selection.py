"""Choosing among the candidate estimates of a ladder, and judging the error of the choice."""

import functools

import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurr._derivatives.at_point.arrays import namespace
from jaxsurr._derivatives.at_point.rules import StencilTable, candidate
from jaxsurr._derivatives.at_point.tuning import ERRORS


@functools.cache
def _references(stages: int) -> Int[np.ndarray, "candidates 3"]:
    """For each candidate, three more accurate ones, whose differences from it show its bias.

    The most accurate candidate has none, and is compared with the best of the stage before.
    """
    top, found = stages - 1, []
    for m, p in _grid(stages):
        if p == m:
            other = m + 1 if m < top else m - 1
            found.append([candidate(other, other)] * 3)
        else:
            richer = [(m, p + 1), (m, min(p + 2, m)), (min(m + 1, top), p + 1)]
            found.append([candidate(*each) for each in richer])
    return np.array(found, np.int32)


def _grid(stages: int) -> list[tuple[int, int]]:
    """The arguments of `candidate` for each candidate, in order."""
    return [(m, p) for m in range(stages) for p in range(m + 1)]


def select(
    candidates: Float[Array, "entries c o"],
    rule: StencilTable,
    order: int,
    sides: Array | np.ndarray,
    noise: Float[Array, "#entries o"],
    share: Float[Array, "#entries 1"],
) -> tuple[Int[Array, "entries 1 o"], Float[Array, "entries o"], Float[Array, "entries o"]]:
    """The candidate of least error for each entry, the noise in it and its bias.

    `noise` is that of weights of norm 1, and `share` is the step over the scale.
    """
    xp = namespace(candidates)
    stages, weights = rule.stages, rule.weights(order)
    top, references = candidate(stages - 1, stages - 1), _references(stages)

    def by_side(table: np.ndarray) -> Array:
        return xp.asarray(table.copy())[sides][..., None]

    # In units of `noise`: the noise of each candidate, and of its gaps to its references.
    own = by_side(np.linalg.norm(weights, axis=-1))
    apart = by_side(np.linalg.norm(weights[:, references] - weights[:, :, None], axis=-1))
    gaps = xp.abs(candidates[:, references] - candidates[:, :, None]) / noise[:, None, None]
    scores = (gaps / apart) ** 2
    # A bias too small to show in one entry can show in all of them together.
    pooled = (
        xp.minimum(scores, ERRORS.outlying).mean(axis=0, keepdims=True) - 1 - len(scores) ** -0.5
    )
    shown = xp.maximum(xp.where(scores > ERRORS.significant, scores, 0), pooled)
    bias = (apart * xp.sqrt(shown)).max(axis=2)

    # The top candidate's bias is the last correction times the rate at which corrections fall.
    power, constant = rule.truncation(order, top)
    before, smaller = rule.truncation(order, references[top, 0])
    expected = by_side(constant / smaller) * share ** by_side(power - before)
    if stages > 2:
        earlier = gaps[:, candidate(stages - 3, stages - 3), 0]
    else:
        earlier = xp.abs(candidates[:, 0]) / noise / ERRORS.first_correction
    rate = xp.maximum(gaps[:, top, 0] / (earlier + own[:, 0]), expected).clip(max=1)
    is_top = (np.arange(top + 1) == top)[None, :, None]
    bias = bias * xp.where(is_top, rate[:, None], 1) * _tail(stages)

    chosen = xp.argmin(own**2 + bias**2, axis=1, keepdims=True)
    # A bias may also hide in the noise of the next correction.
    level = xp.sqrt(own**2 + xp.where(is_top, 0, apart[:, :, 0] ** 2 / 2))
    return chosen, noise * pick(level, chosen), noise * pick(bias, chosen)


def _tail(stages: int) -> np.ndarray:
    """The factor on each candidate's bias for the corrections beyond the next one."""
    return np.array([ERRORS.slow_tail if p == m else 1.0 for m, p in _grid(stages)])[None, :, None]


def pick(table: Float[Array, "#entries c #o"], chosen: Array) -> Float[Array, "entries o"]:
    """Each entry's chosen candidate."""
    xp = namespace(chosen)
    return xp.where(xp.arange(table.shape[1])[None, :, None] == chosen, table, 0).sum(axis=1)
