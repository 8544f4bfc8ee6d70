"""The shares of a model's variance, as an emulator hands them to `sobol`."""

from typing import NamedTuple

from jaxtyping import Array, Float


class SetShares(NamedTuple):
    """The main and total indices of some sets of inputs, with 95% intervals."""

    main: Float[Array, "outputs sets"]
    total: Float[Array, "outputs sets"]
    main_interval: Float[Array, "outputs sets 2"]
    total_interval: Float[Array, "outputs sets 2"]
    variance: Float[Array, " outputs"]  # of the model, in its own units


class Shares(NamedTuple):
    """All that is reported of single inputs and of pairs. `d` counts the varying inputs."""

    singles: SetShares
    shapley: Float[Array, "outputs d"]
    pairs: Float[Array, "outputs d d"]
    orders: Float[Array, "outputs d"]  # the emulator's shares in components of 1, 2, ... inputs
