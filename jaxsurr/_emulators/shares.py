"""The shares of a model's variance, as an emulator hands them to `sobol`."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxsurr._backend.arrays import xp


class SetShares(NamedTuple):
    """The main and total indices of some sets of inputs, with 95% intervals."""

    main: Float[Array, "outputs sets"]
    total: Float[Array, "outputs sets"]
    main_interval: Float[Array, "outputs sets 2"]
    total_interval: Float[Array, "outputs sets 2"]
    variance: Float[Array, " outputs"]  # of the model, in its own units
    noise: Float[Array, " outputs"]  # the share of it that is no input's


class Shares(NamedTuple):
    """All that is reported of single inputs and of pairs. `d` counts the varying inputs."""

    singles: SetShares
    shapley: Float[Array, "outputs d"]
    shapley_interval: Float[Array, "outputs d 2"]
    # These two are `None` for dependent inputs, which have no ANOVA components:
    pairs: Float[Array, "outputs d d"] | None
    orders: Float[Array, "outputs d"] | None  # the shares in components of 1, 2, ... inputs


class Variances(NamedTuple):
    """Parts of a function's variance, for some sets of inputs. The last two are for single ones."""

    whole: Float[Array, "outputs sets"]  # the variance, as estimated along with each set
    main: Float[Array, "outputs sets"]
    total: Float[Array, "outputs sets"]
    joint: Float[Array, "outputs d"] | None = None  # the Shapley effect less the main effect
    pairs: Float[Array, "outputs d d"] | None = None


def shapley_interval(singles: SetShares, shapley: Float[Array, "outputs d"]) -> Array:
    """An interval that is as wide, on each side, as the wider of the main and the total one."""
    gaps = xp.stack(
        [
            singles.main_interval - singles.main[..., None],
            singles.total_interval - singles.total[..., None],
        ]
    )
    ends = [shapley + gaps[..., 0].min(axis=0), shapley + gaps[..., 1].max(axis=0)]
    return xp.clip(xp.stack(ends, axis=-1), 0, 1)
