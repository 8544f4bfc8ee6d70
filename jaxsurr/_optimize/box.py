"""Keeping an optimiser within bounds, whether it returns steps or gradients for a later one."""

import warnings
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxsurr._backend.loops import select
from jaxsurr._backend.precision import standard_promotion
from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_traced
from jaxsurr._derivatives.point import Unravel, flatten, join_complex, read_bounds, split_complex
from jaxsurr._optimize.parameters import as_row, from_row, like, varying, with_fixed_leaves

if TYPE_CHECKING:
    import optax

# The trial gradient: below the usual clipping thresholds, and far above Adam's epsilon.
_TRIAL = 2.0**-10
# A response this near to the trial is the trial itself. A learning rate of 0.001 is 2.4% away.
_UNCHANGED = 0.01
# `scale_by_adam` and its kin answer with 1 or more, and a learning rate is seldom as large.
_NORMALISED = 0.9

Flag = bool | Bool[Array, ""]


def _gives_steps(optimizer: "optax.GradientTransformation", params: PyTree) -> Flag:
    """Whether the optimiser has a learning rate, judged by its first response to a gradient.

    optax does not tell a transformation whether another follows it. One without a learning rate
    returns a small gradient unchanged, or scaled up to about 1.
    """
    with standard_promotion():
        zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, jnp.result_type(a, jnp.float32)), params)
    gradient = jax.tree.map(lambda a: a + _TRIAL, trained_part(zeros))
    try:
        response, _ = optimizer.update(gradient, optimizer.init(zeros), zeros)
    except (TypeError, ValueError, KeyError):  # it needs the loss, as a line search does
        return True
    row = jnp.concatenate([jnp.ravel(leaf).real for leaf in jax.tree.leaves(response)])
    largest = row.max()
    ascends = (row.min() >= 0) & (largest > 0)
    has_no_rate = (jnp.abs(largest / _TRIAL - 1) < _UNCHANGED) | (largest >= _NORMALISED)
    if is_traced(row):
        return ~(ascends & has_no_rate)
    if ascends and not has_no_rate:
        warnings.warn(
            "The optimiser's updates go up the gradient. They are taken for steps that maximise, "
            "and are cut short at the bounds. Pass cut_updates=True to confirm that, or "
            "cut_updates=False if a later transformation turns them into steps.",
            stacklevel=2,
        )
    return not (ascends and has_no_rate)


def trained_part(params: PyTree) -> PyTree:
    """The parameters at which the gradient is taken: the fast ones of `optax.lookahead`."""
    import optax

    return params.fast if isinstance(params, optax.LookaheadParams) else params


def _clip(row: EitherArray, low: EitherArray, high: EitherArray) -> Array:
    """Like `jnp.clip`, whose slope on a bound is a half: a line search needs all of it."""
    return jnp.where(row < low, low, jnp.where(row > high, high, row))


class Box:
    """The bounds of one optimiser, if it has any. `cut_updates` is as in `zeroth_order`."""

    def __init__(
        self, bounds: PyTree, optimizer: "optax.GradientTransformation", cut_updates: bool | None
    ) -> None:
        self._bounds, self._optimizer, self._cut_updates = bounds, optimizer, cut_updates

    def cuts_updates(self, moving: PyTree) -> Flag:
        """Whether updates are steps, to be cut short. `moving` is what the optimiser is given."""
        if self._bounds is None:
            return False
        if self._cut_updates is not None:
            return self._cut_updates
        found = _gives_steps(self._optimizer, moving)
        if isinstance(found, bool):
            self._cut_updates = found
        return found

    def _rows(self, params: PyTree, wide: bool = False) -> tuple[Array, Array, Array, Unravel]:
        """The parameters, their lower and upper bounds, and the way back to a pytree."""
        row, unravel = flatten(split_complex(params), wide)
        low, high = read_bounds(self._bounds, None, unravel) or (row, row)
        return cast(tuple[Array, Array, Array, Unravel], (row, low, high, unravel))

    def inside(self, params: PyTree) -> PyTree:
        """The nearest parameters within the bounds."""
        if self._bounds is None:
            return params
        row, low, high, unravel = self._rows(params)
        return like(params, unravel(_clip(row, low, high)))

    def for_model(self, params: PyTree, on_host: bool) -> PyTree:
        """The nearest point within the bounds, in the precision in which the model gets it.

        A black box works in float64, in which a bound rounded to float32 may lie outside the box.
        """
        if self._bounds is None or not on_host:
            return self.inside(params)
        row, low, high, unravel = self._rows(params, wide=True)
        if is_traced((row, low, high)):
            return unravel(_clip(row, low, high))
        return unravel(np.clip(np.asarray(row, np.float64), low, high))

    def room(self, params: PyTree) -> tuple[Array, Array]:
        """The least and the greatest change of each parameter that stays within the bounds."""
        row, low, high, _ = self._rows(params)
        return jnp.asarray(low - row), jnp.asarray(high - row)

    def _overshoot(self, trial: PyTree, origin: PyTree) -> tuple[Array, Array]:
        """How far a trial is beyond the bounds, and where that is the rounding of its step."""
        row, low, high, unravel = self._rows(trial)
        beyond = jax.lax.stop_gradient(row - jnp.clip(row, low, high))
        rounding = unravel.resolution(beyond.dtype) * (jnp.abs(row) + jnp.abs(as_row(origin)))
        return beyond, jnp.abs(beyond) <= 4 * rounding

    def snapped(self, trial: PyTree, origin: PyTree) -> PyTree:
        """A trial that aims at a bound, put on it. There it has the slope across the bound."""
        if self._bounds is None:
            return trial
        beyond, is_rounding = self._overshoot(trial, origin)
        return from_row(as_row(trial) - jnp.where(is_rounding, beyond, 0), trial)

    def is_beyond(self, trial: PyTree, origin: PyTree) -> Bool[Array, ""]:
        """Whether a trial is outside the bounds by more than rounding."""
        if self._bounds is None:
            return jnp.array(False)
        return ~self._overshoot(trial, origin)[1].all()

    def hold_gradient(self, gradient: PyTree, params: PyTree, cuts: Flag) -> PyTree:
        """Unless updates are cut, keep the gradient from leading further across a bound.

        Such an entry leads back instead, by the distance to the bound. It is never made larger,
        so a step back is no longer than the step out would have been.
        """
        if self._bounds is None or cuts is True:
            return gradient
        row, low, high, unravel = self._rows(params)
        slopes, _ = flatten(split_complex(gradient))
        leads_out = ((row <= low) & (slopes > 0)) | ((row >= high) & (slopes < 0))
        back = jnp.clip(row - jnp.clip(row, low, high), -jnp.abs(slopes), jnp.abs(slopes))
        held = join_complex(unravel.split(jnp.where(leads_out, back, slopes), cast=True))
        return select(cuts, gradient, like(params, held))

    def cut(self, updates: PyTree, params: PyTree, cuts: Flag) -> PyTree:
        """If updates are cut, shorten those that would cross a bound."""
        import optax

        if cuts is False:
            return updates
        here = varying(params)
        reached = with_fixed_leaves(optax.apply_updates(here, updates), params)
        shortened = jax.tree.map(jnp.subtract, varying(self.inside(reached)), here)
        if cuts is True:
            return shortened
        return select(cuts, shortened, updates)
