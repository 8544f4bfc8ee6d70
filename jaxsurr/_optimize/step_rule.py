"""The rule by which the step of a training loop tunes itself.

With far fewer directions than parameters, the variance of the estimated gradient is proportional
to the mean square of the slopes along them. Noise and jumps make that fall with the step, and
curvature makes it rise. So each turn runs its pairs `x + h v` and `x - h v` at several lengths `h`,
and the step moves towards the lengths whose slopes are smaller. No run is spent on that alone.

A pair's *odd part* is half the difference of its values. Its *even part* is their mean less `f(x)`.
The numbers were chosen on `DEVELOPED_ON` in benchmarks/training_losses.py.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxsurr._backend.loops import select

SPREAD = 0.7  # lengths are from exp(-SPREAD) to exp(SPREAD) steps, which also blurs a staircase
_GAIN = 0.15  # in the logarithm of the step, for 16 pairs; their evidence scatters by about 0.5
_WANTED_POWER = 0.95  # of the length in the odd parts; under 1, so that a tie shortens the step
_NOISE_POWER = 0.5  # differences that grow more slowly than this power are reported as noise
# The scatter of the even parts about a parabola, in variances of the odd parts.
_SMOOTH = 1e-4  # below it a shorter step costs nothing; a looser test falls into ripples
_ONE_SIDED = 0.1  # below it one run a direction is nearly as good as two
# A loss that ignores the scale of its parameters flattens out, so that longer steps have smaller
# slopes and tell nothing. Steps as long as the parameters are kept only for a bowl, whose even
# parts grow faster than this power of the length.
_BOWL_POWER = 1.3
_LONGEST = 0.2, 1.0, 10.0  # in sizes of the parameters: if it is no bowl, in doubt, and if it is
_LEAST_SPREAD = 0.25  # leaves that start out constant still need a step
_DOUBT = (
    0.0,
    0.1,
)  # the running evidence for a bowl between which it is in doubt; a parabola has 0.2
_SHOWS_BOWL = 0.7  # sizes; shorter steps say nothing of that
_STRIDES = 20  # a leaf is at least as large as this many of its own updates
_OPENING = 2e-4, 2.0  # the lengths, in sizes, among which the first pairs choose
_LEAST_PAIRS = 4  # that the step is changed on; a smaller budget gathers them over several turns


class StepTuner(NamedTuple):
    """What the rule remembers. A leaf's step is `factor` times its size.

    Attributes:
        sizes: The largest root mean square that each leaf has had, and 0 if it has had none.
        last_rms: The root mean square of each leaf at the last turn.
        bowl: The running evidence that the loss is a bowl, at steps as long as the parameters.
        power: The running power of the length with which the odd parts grow.
        one_sided: Whether most turns may spend one run on a direction, and not two.
        row: The number of directions used so far.
        paired_turns: The number of turns that ran pairs.
        pairs: The lengths, odd parts and even parts of the last few pairs.
    """

    factor: Float[Array, ""]
    sizes: Float[Array, " leaves"]
    last_rms: Float[Array, " leaves"]
    bowl: Float[Array, ""]
    power: Float[Array, ""]
    one_sided: Bool[Array, ""]
    row: UInt32[Array, ""]
    paired_turns: Int[Array, ""]
    pairs: Float[Array, "3 window"]

    @property
    def sees_only_noise(self) -> Bool[Array, ""]:
        return self.power < _NOISE_POWER


def _turns_per_window(pairs: int) -> int:
    return math.ceil(_LEAST_PAIRS / pairs)


def new_tuner(leaves: int, pairs: int) -> StepTuner:
    """The rule before its first turn, for a budget of so many pairs."""
    return StepTuner(
        factor=jnp.ones((), float),
        sizes=jnp.zeros(leaves, float),
        last_rms=jnp.zeros(leaves, float),
        bowl=jnp.full((), 0.8 * _DOUBT[1], float),
        power=jnp.ones((), float),
        one_sided=jnp.zeros((), bool),
        row=jnp.zeros((), jnp.uint32),
        paired_turns=jnp.zeros((), jnp.int32),
        pairs=jnp.zeros((3, pairs * _turns_per_window(pairs)), float),
    )


def with_sizes(tuner: StepTuner, rms: Float[Array, " leaves"]) -> StepTuner:
    """Follow the leaves as they grow. How fast they move gives a size to those that start at 0."""
    least = jnp.where(rms > 0, rms, jnp.inf).min()
    first = jnp.where(rms > 0, rms, jnp.where(jnp.isfinite(least), least, 0))
    # One large update must not call for a step far longer than any that has been tried.
    most = jnp.maximum(2 * rms.max(), jnp.where(tuner.sizes.max() > 0, tuner.sizes.max(), 1))
    later = jnp.clip(rms + _STRIDES * jnp.abs(rms - tuner.last_rms), tuner.sizes, most)
    return tuner._replace(sizes=jnp.where(tuner.paired_turns == 0, first, later), last_rms=rms)


def is_opening(tuner: StepTuner, pairs: int) -> Bool[Array, ""]:
    """Whether the first step is still to be chosen."""
    return tuner.paired_turns < _turns_per_window(pairs)


def lengths(tuner: StepTuner, pairs: int, shift: Float[Array, ""]) -> Float[Array, " pairs"]:
    """The lengths of this turn's pairs, in steps. `shift` is uniform on (0, 1)."""
    window = tuner.pairs.shape[1]
    place = (tuner.paired_turns % _turns_per_window(pairs) * pairs).astype(float)
    place = place + jnp.arange(pairs, dtype=float)
    shortest, longest = _OPENING
    ladder = shortest * (longest / shortest) ** (place / (window - 1))
    spread = jnp.exp(SPREAD * (2 * (place + shift) / window - 1))
    return jnp.where(is_opening(tuner, pairs), ladder, spread)


def _open(tuner: StepTuner) -> tuple[StepTuner, Bool[Array, " window"]]:
    """The first step, from four ranges of lengths: the longest whose slopes are not far steeper.

    It also gives the pairs whose slopes are fit for a gradient. A single wild gradient would slow
    Adam for a thousand turns.
    """
    length, odd, _ = tuner.pairs
    group = np.arange(len(odd)) * 4 // len(odd)
    member = group[None] == np.arange(4)[:, None]
    slopes = jnp.abs(odd / length)
    steepest = jnp.where(member, jnp.where(jnp.isnan(slopes), jnp.inf, slopes)[None], 0).max(axis=1)
    chance = 4 if len(odd) >= 12 else 15  # by which so few normal slopes seldom differ
    gentlest = jnp.where(steepest > 0, steepest, jnp.inf).min()
    is_fit = jnp.isfinite(steepest) & (steepest <= chance * gentlest)
    longest = jnp.where(is_fit[group], length, length[0]).max()
    return tuner._replace(factor=longest / _OPENING[1]), is_fit[group]


def _ratio(above: Array, below: Array, otherwise: float) -> Array:
    return jnp.where(below > 0, above / jnp.where(below > 0, below, 1), otherwise)


def _adapt(tuner: StepTuner, spread: Array) -> StepTuner:
    """Move the step, on the evidence of one window of pairs."""
    length, odd, even = tuner.pairs
    works = jnp.isfinite(odd) & jnp.isfinite(even)
    flat, failed = (odd == 0).mean(dtype=float), 1 - works.mean(dtype=float)
    odd, even = jnp.where(works, odd, 0), jnp.where(works, even, 0)
    unit = jnp.maximum(jnp.abs(odd).max(), jnp.abs(even).max())  # so that no square overflows
    odd, even = _ratio(odd, unit, 0), _ratio(even, unit, 0)

    logs, squares = jnp.log(length) - jnp.log(length).mean(), (odd / length) ** 2
    power = 1 + _ratio((squares * logs).sum(), 2 * squares.sum() * logs.var(), 0)
    bends = even / length**2
    scatter = _ratio(((even - bends.mean() * length**2) ** 2).sum(), (odd**2).sum(), 1)

    half, weight = len(odd) // 2, min(1, len(odd) / 16)
    short, long = even[:half].mean() * math.exp(_BOWL_POWER * SPREAD), even[-half:].mean()
    # Without the small deduction, a loss that shows nothing would stay in doubt for ever.
    evidence = _ratio(long - short, jnp.abs(long) + jnp.abs(short) + bends.std(), 0) - 0.02
    is_telling = (tuner.factor > _SHOWS_BOWL) & (flat < 1)
    bowl = tuner.bowl + jnp.where(is_telling, weight * _GAIN * (evidence - tuner.bowl), 0)
    longest = jnp.where(bowl < _DOUBT[1], _LONGEST[1], _LONGEST[2])
    longest = jnp.where(bowl < _DOUBT[0], _LONGEST[0] * spread.clip(_LEAST_SPREAD), longest)
    longest = jnp.where(flat == 1, _LONGEST[2], longest)

    # Pairs that saw no change ask for a longer step, and failed ones for a much shorter one.
    wish = jnp.where(scatter < _SMOOTH, -1, _WANTED_POWER - power) + 2 * flat
    change = jnp.where(failed > 0, -0.3 - failed, weight**0.5 * _GAIN * wish)
    shortest = float(jnp.finfo(odd.dtype).eps) ** (2 / 3)
    return tuner._replace(
        factor=jnp.clip(tuner.factor * jnp.exp(change), shortest, longest),
        bowl=bowl,
        power=tuner.power + weight * _GAIN * (power - tuner.power),
        one_sided=(scatter < _ONE_SIDED) & (failed == 0),
    )


def after_pairs(
    tuner: StepTuner, pairs: Float[Array, "3 pairs"], spread: Float[Array, ""]
) -> tuple[StepTuner, Bool[Array, " pairs"]]:
    """The rule after a turn of pairs, and which of them the gradient may use.

    `spread` is the parameters' standard deviation within their leaves, over their size. An offset
    that a whole leaf shares says little of the distance over which the loss changes.
    """
    count = pairs.shape[1]
    opening = is_opening(tuner, count)
    tuner = tuner._replace(
        pairs=jnp.concatenate([tuner.pairs[:, count:], pairs], axis=1),
        paired_turns=tuner.paired_turns + 1,
    )
    is_full = tuner.paired_turns % _turns_per_window(count) == 0
    opened, is_fit = _open(tuner)
    changed = select(opening, opened, _adapt(tuner, spread))
    return select(is_full, changed, tuner), ~opening | (is_full & is_fit[-count:])
