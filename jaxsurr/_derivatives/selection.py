"""Choosing among the candidate estimates of a ladder, and judging the error of the choice."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurr._designs.rules import Rule

# A squared difference counts as bias from this many variances of its noise.
_SIGNIFICANT = 6.0
_OUTLYING = 16.0


def _references(stages: int) -> Int[np.ndarray, "candidates 2"]:
    """For each candidate, the more accurate ones that show its bias. The top one looks back."""
    top = stages - 1
    fit = [*range(stages, stages + top), top, top]
    inner = [(m + 1, m + 1) for m in range(top)]
    return np.array([*inner, (top - 1, top - 1), *((fit[p + 1], fit[p + 2]) for p in range(top))])


def select(
    candidates: Float[Array, "entries c o"],
    rule: Rule,
    order: int,
    sides: Array | np.ndarray,
    noise: Float[Array, "#entries o"],
    share: Float[Array, "#entries 1"],
) -> tuple[Int[Array, "entries 1 o"], Float[Array, "entries o"], Float[Array, "entries o"]]:
    """The candidate of least error for each entry, the noise in it and its bias.

    `noise` is that of weights of norm 1, and `share` is the step over the scale.
    """
    stages, weights = rule.stages, rule.weights(order)
    top, references = stages - 1, _references(rule.stages)

    def by_side(table: np.ndarray) -> Array:
        return jnp.asarray(table)[sides][..., None]

    own = by_side(np.linalg.norm(weights, axis=-1))
    apart = by_side(np.linalg.norm(weights[:, references] - weights[:, :, None], axis=-1))
    gaps = jnp.abs(candidates[:, references] - candidates[:, :, None]) / noise[:, None, None]
    scores = (gaps / apart) ** 2
    # A bias too small to show in one entry can show in all of them together.
    pooled = jnp.minimum(scores, _OUTLYING).mean(axis=0, keepdims=True) - 1 - len(scores) ** -0.5
    shown = jnp.maximum(jnp.where(scores > _SIGNIFICANT, scores, 0), pooled)
    bias = (apart * jnp.sqrt(shown)).max(axis=2)

    # The top candidate's bias is the last correction times the rate at which corrections fall.
    power, constant = rule.truncation(order, top)
    before, smaller = rule.truncation(order, top - 1)
    expected = by_side(constant / smaller) * share ** by_side(power - before)
    earlier = gaps[:, top - 2, 0] if top > 1 else jnp.abs(candidates[:, 0]) / noise / 4
    rate = jnp.maximum(gaps[:, top, 0] / (earlier + own[:, 0]), expected).clip(max=1)
    is_top = (np.arange(2 * stages - 1) == top)[None, :, None]
    bias = bias * jnp.where(is_top, rate[:, None], 1) * _tail(stages)

    chosen = jnp.argmin(own**2 + bias**2, axis=1, keepdims=True)
    # A bias may also hide in the noise of the next correction.
    level = jnp.sqrt(own**2 + jnp.where(is_top, 0, apart[:, :, 0] ** 2 / 2))
    return chosen, noise * pick(level, chosen), noise * pick(bias, chosen)


def _tail(stages: int) -> np.ndarray:
    """Next to a kink the corrections fall slowly, and those left out add up to more."""
    return np.where(np.arange(2 * stages - 1) < stages, 1.5, 1.0)[None, :, None]


def pick(table: Float[Array, "#entries c #o"], chosen: Array) -> Float[Array, "entries o"]:
    """Each entry's chosen candidate."""
    return jnp.where(jnp.arange(table.shape[1])[None, :, None] == chosen, table, 0).sum(axis=1)
