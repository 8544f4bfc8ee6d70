"""The arrays of a result, from an emulator: in closed form if it has one, else by quadrature."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jaxtyping import Array, Bool, Float

from jaxsurr._analyses.sobol import estimates
from jaxsurr._analyses.sobol.groups import GroupIndices
from jaxsurr._analyses.sobol.model_runs import ModelRuns
from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._core.checks import is_traced
from jaxsurr._emulators.fitted import ClosedFormSurrogate, FittedSurrogate
from jaxsurr._emulators.shares import SetShares, Shares

T = TypeVar("T")


def _in_output_shape(emulator: FittedSurrogate, shares: Float[Array, "outputs ..."]) -> Array:
    """Restore the output's axes. A constant output's shares are 0; NaN if there was no fit."""
    shape, own_axes = emulator.q2.shape, (1,) * (shares.ndim - 1)
    shares = shares.reshape(shape + shares.shape[1:])
    shares = xp.where(emulator.constant.reshape(shape + own_axes), 0, shares)
    return xp.where(xp.isnan(emulator.cross_fit().scale).reshape(shape + own_axes), xp.nan, shares)


def choose_route(emulator: FittedSurrogate) -> bool | None:
    """Whether the emulator's indices are closed forms; `None` if only compiled code can tell."""
    _, is_closed = emulator.closed_form()
    if is_traced(is_closed):
        return None
    return bool(is_closed)


def _by_route(
    emulator: FittedSurrogate,
    route: bool | None,
    closed: Callable[[ClosedFormSurrogate], T],
    numerical: Callable[[bool | Array], T],
) -> T:
    """`numerical` is told whether its result is wanted, and if not skips its costly loop."""
    exact, is_closed = emulator.closed_form()
    if exact is None or route is False:
        return numerical(True)
    if route:
        return closed(exact)
    # Behind a branch, a derivative would be compiled for every result, and not only those in use.
    return loops.select(is_closed, closed(exact), numerical(xp.logical_not(is_closed)))


def _widened(emulator: FittedSurrogate, interval: Array) -> Array:
    """The interval with the margin that doubts about the points call for."""
    margin = emulator.provenance.margin
    if not margin:
        return interval
    ends = interval[..., 0] - margin, interval[..., 1] + margin
    return xp.clip(xp.stack(ends, axis=-1), 0, 1)


def group_indices(
    emulator: FittedSurrogate, chosen: Bool[Array, " d"], route: bool | None
) -> GroupIndices:
    """The indices of the inputs that `chosen` marks."""
    sets = emulator.inputs.narrow(chosen)[None]
    found: SetShares = _by_route(
        emulator,
        route,
        lambda e: e.set_shares(sets),
        functools.partial(estimates.set_shares, emulator, sets),
    )
    intervals = (_widened(emulator, a) for a in (found.main_interval, found.total_interval))
    shares = found.main, found.total, *intervals
    return GroupIndices(*(_in_output_shape(emulator, a[:, 0] * sets.any()) for a in shares))


def result_fields(
    emulator: FittedSurrogate, route: bool | None, runs: ModelRuns | None
) -> dict[str, Any]:
    """The arrays of `SobolIndices`, by their names."""
    inputs = emulator.inputs
    shares: Shares = _by_route(
        emulator,
        route,
        lambda e: e.shares(),
        functools.partial(estimates.all_shares, emulator, runs),
    )
    singles, fixed = shares.singles, inputs.dim - len(inputs.free)

    def spread(interval: Array) -> Array:
        return inputs.spread(_widened(emulator, interval).mT).mT

    found: dict[str, Any] = dict(
        main=inputs.spread(singles.main),
        total=inputs.spread(singles.total),
        shapley=inputs.spread(shares.shapley),
        noise=singles.noise,
        main_interval=spread(singles.main_interval),
        total_interval=spread(singles.total_interval),
        shapley_interval=spread(shares.shapley_interval),
        _pairs=None,
        _order_shares=None,
    )
    if shares.pairs is not None and shares.orders is not None:
        found["_pairs"] = inputs.spread(inputs.spread(shares.pairs).mT)
        found["_order_shares"] = xp.pad(shares.orders, ((0, 0), (0, fixed)))
    found = jax.tree.map(lambda values: _in_output_shape(emulator, values), found)
    return found | dict(variance=singles.variance.reshape(emulator.q2.shape))
