"""Signs in the runs that the indices mislead: no variance, a jump, noise or heavy tails."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurr._indices.screening.sums import Sample

_EXAMINED = 1024  # points of a block that the statistical tests read


class Evidence(NamedTuple):
    """What one block shows of one output. Sizes are in the output's units, or their squares."""

    lowest: Float[Array, ""]
    highest: Float[Array, ""]
    mean: Float[Array, ""]
    peak: Float[Array, " d"]  # the largest term of each input's bound
    # The residual's first Legendre coefficients in each input, and the variance that chance gives.
    misfit: Float[Array, "4 d"]
    chance: Float[Array, " d"]
    # The change over one step: its largest square and its mean square, and a z-score of the part
    # that the steps from one point share.
    jolt: Float[Array, " d"]
    roughness: Float[Array, ""]
    shared: Float[Array, ""]


class Verdict(NamedTuple):
    constant: Bool[Array, "..."]
    jump: Bool[Array, "..."]
    jump_at: Bool[Array, "... d"]
    noisy: Bool[Array, "..."]
    heavy_tails: Bool[Array, "..."]


def gather_evidence(
    sample: Sample,
    squares: Float[Array, "d n"],
    residual: tuple[Float[Array, " n"], Float[Array, " d"]] | None,
    reach: Float[Array, " d"],
    rises: Float[Array, "d n"] | None,
) -> Evidence:
    """Examine a block.

    `residual` is what the main effects leave of the output, with the noise in those effects.
    `reach` is the step in units of the root of the bound's weight (0 for exact derivatives), and
    `rises` are the changes over one-sided steps from a common point, if the layout takes such.
    """
    d, n = sample.x.shape
    some = min(n, _EXAMINED)
    misfit, chance, shared = jnp.zeros((4, d)), jnp.ones(d), jnp.zeros(())
    if residual is not None:
        left = residual[0][:some] - residual[0][:some].mean()
        t = (2 * sample.rank[:, :some].astype(float) + 1) / n - 1
        legendre = [t, (3 * t**2 - 1) / 2, (5 * t**3 - 3 * t) / 2, (35 * t**4 - 30 * t**2 + 3) / 8]
        basis = jnp.stack([p * (2 * k + 3) ** 0.5 for k, p in enumerate(legendre)])
        misfit = (basis * left[None, None]).mean(-1)
        chance = 2 * (left**2).mean() / some + jnp.abs(residual[1])
    if rises is not None:
        # Steps have random signs, so only noise in their common run correlates their rises.
        rises = rises[:, :some] / jnp.maximum(jnp.abs(rises[:, :some]).max(), 1e-35)
        products = rises.sum(0) ** 2 - (rises**2).sum(0)
        shared = products.sum() / jnp.sqrt((products**2).sum() + 1e-9)
    mean = sample.mean(sample.y)
    y = sample.y if sample.mass is None else jnp.where(sample.mass > 0, sample.y, mean)
    peak = squares.max(1)
    roughness = (sample.mean(squares) * reach**2).max()
    found = Evidence(
        y.min(), y.max(), mean, peak, misfit, chance, peak * reach**2, roughness, shared
    )
    return jax.lax.stop_gradient(found)


def judge(
    blocks: Evidence,
    variance: Float[Array, ""],
    bounds: Float[Array, " d"],
    upper: Float[Array, " d"],
    points: int,
    reach: Array,
    eps: float,
) -> Verdict:
    """Weigh the evidence of all blocks, stacked on a leading axis, for one output.

    `bounds` are the bounds on the total indices, `upper` the tops of their intervals, `reach` the
    largest relative step, and `eps` the precision of the output.
    """
    count = len(blocks.mean)
    low, high, mean = blocks.lowest.min(), blocks.highest.max(), blocks.mean.mean()
    size = jnp.maximum(jnp.abs(low), jnp.abs(high))

    # The bounds of a continuous model add up to at least 1, its residual has no main effects,
    # and no small step changes it by much.
    unexplained = upper.sum() < 0.9
    explained = (blocks.misfit.mean(0) ** 2).sum(0)
    misfit = explained > jnp.maximum(0.01 * variance, 16 * blocks.chance.mean(0) / count)
    jolted = blocks.jolt.max(0) > jnp.maximum(0.1, 100 * reach) ** 2 * variance
    rough = blocks.roughness.mean() > jnp.maximum(0.5, 100 * reach**2) * variance

    # Around 0 there is no size to compare rounding with; there it shows as pure roughness.
    constant = high - low <= 16 * eps * size
    constant |= (size <= 64 * eps) & (rough | unexplained)
    rounding = (eps * size) ** 2 / 6 > 0.01 * reach**2 * variance
    noisy = rough | (blocks.shared.sum() > 4 * count**0.5) | (rounding & (reach > 0))

    lone_value = jnp.maximum(high - mean, mean - low) ** 2 > 0.3 * points * variance
    lone_slope = (blocks.peak.max(0) > 0.5 * points * bounds * variance) & (bounds > 0.05)
    jump_at = (misfit | jolted) & ~rough & ~constant
    jump = jump_at.any() | (unexplained & ~constant)
    heavy = (lone_value | lone_slope.any()) & (points >= 64) & ~constant & ~jump
    return Verdict(constant, jump, jump_at, noisy & ~constant, heavy)
