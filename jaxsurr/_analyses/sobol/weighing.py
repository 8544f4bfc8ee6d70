"""Weighing an emulator's indices against unbiased ones from further runs of the model."""

from jaxtyping import Array, Bool

from jaxsurr._analyses.sobol.groups import GroupIndices
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import stop_gradient


def ratio(part: Array, whole: Array) -> Array:
    """`part / whole`, or 0 where there is no whole."""
    return xp.where(whole > 0, part, 0) / xp.where(whole > 0, whole, 1)


def coherent_shapley(shapley: Array, main: Array, total: Array, whole: Array) -> Array:
    """Effects from `main` to `(main + total) / 2` that are near `shapley` and add up to `whole`.

    The sum comes first, where the errors of `main` and `total` leave no room for both.
    """
    top = (main + total) / 2
    shapley = xp.clip(shapley, main, xp.maximum(main, top))
    short = whole - shapley.sum(axis=-1, keepdims=True)
    room = xp.maximum(xp.where(short > 0, top - shapley, shapley - main), 0)
    shapley = shapley + room * xp.clip(ratio(short, room.sum(axis=-1, keepdims=True)), -1, 1)
    return shapley * ratio(whole, shapley.sum(axis=-1, keepdims=True))


def weigh(
    index: Array, interval: Array, other: Array, other_interval: Array
) -> tuple[Array, Array, Bool[Array, "..."]]:
    """The inverse-variance mean of two estimates, its interval, and whether the two agree.

    If their intervals do not meet, the emulator has missed something, and `other` stands alone.
    """
    low, high = interval[..., 0], interval[..., 1]
    own, reach = high - low, other_interval[..., 1] - other_interval[..., 0]
    # An emulator whose runs were all alike has intervals of no width, and knows nothing.
    agree = (other_interval[..., 1] >= low) & (other_interval[..., 0] <= high) & (own > 0)
    weight = stop_gradient(xp.where(agree, ratio(own**2, own**2 + reach**2), 1))
    interval = (
        xp.nan_to_num(interval) * (1 - weight[..., None]) + weight[..., None] * other_interval
    )
    return xp.nan_to_num(index) * (1 - weight) + weight * other, xp.clip(interval, 0, 1), agree


def weigh_sets(own: GroupIndices, sampled: GroupIndices) -> tuple[GroupIndices, Array]:
    """`weigh` for main and total indices. The flags say where both agree."""
    main = weigh(own.main, own.main_interval, sampled.main, sampled.main_interval)
    total = weigh(own.total, own.total_interval, sampled.total, sampled.total_interval)
    return GroupIndices(main[0], total[0], main[1], total[1]), main[2] & total[2]


def weigh_shares(
    own: GroupIndices,
    sampled: GroupIndices,
    shapley: Array,
    interval: Array,
    noise: Array,
    is_independent: bool,
) -> dict[str, Array]:
    """The fields of `SobolIndices` that sampling changes. It measures no Shapley effect itself."""
    both, agree = weigh_sets(own, sampled)
    whole = xp.where(both.total.any(axis=-1) | both.main.any(axis=-1), 1 - noise, 0)[..., None]
    if is_independent:
        shapley = coherent_shapley(xp.nan_to_num(shapley), both.main, both.total, whole)
        top = (both.main_interval[..., 1] + both.total_interval[..., 1]) / 2
        possible = both.main_interval[..., 0], top
    else:
        shapley = shapley * ratio(whole, shapley.sum(axis=-1, keepdims=True))
        # Intervals that are both empty belong to a fixed input, or to a constant output.
        possible = xp.zeros_like(shapley), xp.sign(both.total_interval[..., 1])
    low = xp.minimum(shapley, xp.where(agree, interval[..., 0], possible[0]))
    high = xp.maximum(shapley, xp.where(agree, interval[..., 1], possible[1]))
    return {
        "main": both.main,
        "total": both.total,
        "shapley": shapley,
        "main_interval": both.main_interval,
        "total_interval": both.total_interval,
        "shapley_interval": xp.stack([low, high], axis=-1),
    }
