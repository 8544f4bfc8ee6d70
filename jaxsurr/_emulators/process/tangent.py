"""How a process changes when its runs do: the derivative through a fit.

The learned kernel suits the results, and not their change. A parameter that turns a ridge, or wakes
an idle input, changes them along directions that this kernel ignores. So the change is fitted by a
process of its own, with the covariance

    wide(t, t') + broad(t, t') * u(t) . u(t') + v(t) . v(t')

`wide` is the learned kernel with a least scale in every column, and `broad` is smooth in all alike.
`u` holds 1, the slope of the warp, and the fit's gradient. With those, a smooth addition to the
latent output, one to the output itself, and a smooth shift of the inputs are all easy to fit. `v`
holds slow waves of each input alone. Runs with slopes say enough without either.

Nothing is learned from the change, so the derivative is linear and serves reverse mode too.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import cho_solve, stop_gradient
from jaxsurr._backend.tangents import instead_if_differentiated, plus_linear_in_zero
from jaxsurr._emulators.process.condition import jittered_factor
from jaxsurr._emulators.process.covariance import (
    Rows,
    covariance,
    covariance_within,
    features_of,
    nuggets,
    with_noise,
)
from jaxsurr._emulators.process.hyperparameters import Hyperparameters
from jaxsurr._emulators.process.likelihood import Observations
from jaxsurr._emulators.process.posterior import by_point, latent_gradients, latent_mean
from jaxsurr._emulators.process.tuning import TUNING
from jaxsurr._emulators.process.warp import Warp


class Process(NamedTuple):
    """A fitted process, as far as its change depends on it."""

    hyper: Hyperparameters
    warp: Warp
    centres: Float[Array, "m columns"]
    weights: Float[Array, "m slots q"]


class Change(NamedTuple):
    """The process of the change. Outside a derivative it is all zeros, and no file holds it."""

    weights: Float[Array, "m slots q"]  # always 0: only their tangent counts
    u: Float[Array, "m u"]  # at the centres, times the prior variance of each of its parts


def no_change(weights: Float[Array, "*batch m slots q"], columns: int) -> Change:
    """The zeros for processes with weights of this shape."""
    size = 2 + columns if weights.shape[-2] == 1 else 1
    return Change(xp.zeros_like(weights), xp.zeros((*weights.shape[:-2], size), weights.dtype))


def _wide_and_broad(hyper: Hyperparameters) -> Hyperparameters:
    """The hyperparameters of the two kernels, stacked."""
    scales = xp.exp(2 * hyper.log_scale) + TUNING.least_change_scale**2
    wide = hyper._replace(log_scale=xp.log(scales) / 2)
    broad = hyper._replace(
        log_scale=xp.full_like(scales, np.log(TUNING.broad_scale)),
        projection=xp.zeros_like(hyper.projection),
        smoothness=xp.full_like(hyper.smoothness, -30),  # Matérn 9/2 alone
    )
    return jax.tree.map(lambda *pair: xp.stack(pair), wide, broad)


def _u(process: Process, t: Float[Array, "n columns"]) -> Float[Array, "n u"]:
    """By the first output of the group."""
    hyper, warp, centres, weights = process
    one = xp.ones_like(t[:, :1])
    if weights.shape[1] > 1:
        return one
    stretch = warp.stretch(latent_mean(hyper, centres, weights, (), t))[:, :1]
    gradients = latent_gradients(hyper, centres, weights[..., :1], (), t)
    # At every run the stretch is at least 1. Far from them it could vanish.
    return xp.concatenate([one, 1 / xp.maximum(stretch, 0.3), gradients], axis=1)


def _v(u: Float[Array, "n u"], t: Float[Array, "n columns"]) -> Float[Array, "n v"]:
    """The waves, which are added to the output itself: so times the warp's slope, from `u`."""
    frequencies, sizes = np.repeat(TUNING.waves, 2, axis=0).T[:, None, None].astype(t.dtype)
    phases = np.resize([0, np.pi / 2], sizes.shape).astype(t.dtype)
    return u[:, 1:2] * (sizes * xp.sin(t[..., None] * frequencies + phases)).reshape(len(t), -1)


def _with_variances(u: Float[Array, "m u"], used: Float[Array, " m"]) -> Float[Array, "m u"]:
    """`u` times the prior variance of each of its parts, whatever their units."""
    squares = used @ u**2 / xp.maximum(used.sum(), 1)
    of_gradient = xp.full_like(squares[2:], squares[2:].sum() / TUNING.shift_share)
    return TUNING.broad_variance * u / (xp.concatenate([squares[:2], of_gradient]) + 1e-12)[None]


def _fit_change(
    smooth: tuple[int, ...], zeros: Change, process: Process, rows: Rows, *runs: Array
) -> Change:
    hyper, warp, centres, weights = process
    t, y, in_use = runs
    used = in_use[rows.point].astype(centres.dtype)

    # What a run gains over the fit as it stands, through its result and through its own move.
    moved, held = (features_of(hyper, points, rows, smooth) for points in (t, centres))
    fitted = covariance(hyper.smoothness, moved, held) @ weights[rows.point, rows.slot]
    gain = (warp.forward(y, in_use)[rows.point, rows.slot] - fitted) * used[:, None]

    def prior(own: Hyperparameters) -> Array:
        return covariance_within(own, centres, rows, smooth)

    u = _u(process, centres)[rows.point]
    scaled, (wide, broad) = _with_variances(u, used), loops.vmap(prior)(_wide_and_broad(hyper))
    matrix = wide + broad * (u @ scaled.T)
    if weights.shape[1] == 1:
        matrix = matrix + _v(u, centres) @ _v(scaled, centres).T
    factor = jittered_factor(with_noise(matrix, nuggets(hyper, rows), used))
    found = cho_solve(factor, gain - stop_gradient(gain))
    return Change(by_point(found, rows, *weights.shape[:2]), scaled[: len(zeros.u)])


def fit_change(process: Process, data: Observations, rows: Rows) -> Change:
    """The change of a process with its runs `data`, from the `rows` that are its centres."""
    zeros = no_change(process.weights, data.t.shape[1])
    fit = functools.partial(_fit_change, data.smooth)
    return instead_if_differentiated(fit, zeros, process, rows, data.t, data.y, data.used)


def _change_at(
    smooth: tuple[int, ...], weights: Array, scaled: Array, process: Process, t: Array
) -> Float[Array, "n q"]:
    both, centres, (m, slots, q) = _wide_and_broad(process.hyper), process.centres, weights.shape
    wide, broad = (jax.tree.map(lambda a, k=k: a[k], both) for k in (0, 1))
    u, by_part = _u(process, t), (weights[..., None] * scaled[:, None, None]).reshape(m, slots, -1)
    parts = latent_mean(broad, centres, by_part, smooth, t).reshape(len(t), q, -1)
    change = latent_mean(wide, centres, weights, smooth, t) + xp.sum(parts * u[:, None], axis=-1)
    if slots > 1:
        return change
    return change + _v(u, t) @ (_v(scaled, centres).T @ weights[:, 0])


def with_change(
    latent: Float[Array, "n q"], change: Change, process: Process, smooth: tuple[int, ...], t: Array
) -> Float[Array, "n q"]:
    """The process's `latent` mean at `t`, with the derivative that its change gives."""
    at = functools.partial(_change_at, smooth)
    return plus_linear_in_zero(at, latent, change.weights, *stop_gradient((change.u, process)), t)
