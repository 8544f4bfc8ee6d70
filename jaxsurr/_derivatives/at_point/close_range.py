"""What the line of the noise probe says of the model, apart from its noise.

Its nodes are uneven, and thousands of times closer to `x` than a design's. So it resolves peaks and
waves that the design steps over, and can check the design's slope and curvature along one line.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurr._derivatives.at_point import probes
from jaxsurr._derivatives.at_point.arrays import constant, frozen, namespace
from jaxsurr._derivatives.at_point.lines import LineValues
from jaxsurr._derivatives.at_point.tuning import SYMPTOMS


def _quartic_weights(nodes: np.ndarray) -> np.ndarray:
    """The weights of Taylor terms 1 to 4, fitted to the centre and the nodes by least squares."""
    return np.linalg.pinv(np.append(0, nodes)[:, None] ** np.arange(5))[1:, 1:]


def _shape_residuals() -> Float[np.ndarray, "shapes 4 nodes"]:
    """Residual weights beside a spike at `x`, a kink on each side, and a jump on each side.

    A kink or jump lies anywhere between `x` and the second node, so the first is left free.
    """
    nodes = probes.NOISE_NODES[0]
    t = np.append(0, nodes)
    spike, kinks, jumps = probes.residual_basis(nodes, 3, t == 0), [], []
    for outward in (t, -t):
        first = outward[outward > 0].min()
        free, beyond = outward == first, outward > first
        kinks.append(probes.residual_basis(nodes, 2, free, beyond, beyond * t))
        jumps.append(probes.residual_basis(nodes, 2, free, beyond, t == 0))
    return np.stack([np.pad(w, ((0, 4 - len(w)), (0, 0))) for w in (spike, *kinks, *jumps)])


_QUARTIC_WEIGHTS = np.stack([_quartic_weights(nodes) for nodes in probes.NOISE_NODES])
_SHAPE_RESIDUALS = _shape_residuals()


class CloseRange(NamedTuple):
    """The model along one short line. If a run failed there, `terms` are NaN."""

    # One step of the line, in each input.
    move: Float[Array, " d"]
    # The Taylor terms 1 to 4 at that step, and the standard deviation of the noise in them.
    terms: Float[Array, "4 o"]
    term_noise: Float[Array, "4 o"]
    # The noise of one run, as this line alone shows it.
    residual: Float[Array, " o"]
    # Whether that is in truth a spike or a kink, or a jump; and whether neighbours are equal.
    has_feature: Bool[Array, " o"]
    has_jump: Bool[Array, " o"]
    has_repeats: Bool[Array, " o"]


def read_close_range(probe: LineValues, centre: Array, noise: Array, eps: float) -> CloseRange:
    """Read the first line of a noise probe. `noise` is the level known so far."""
    xp, lines = namespace(centre), probe.lines
    changes, failed = probes.centred_changes(probe.values[:1], centre)
    terms, gain = probes.apply_weights(_QUARTIC_WEIGHTS, lines, changes)
    residual = probes.safe_rms(probes.apply_weights(probes.RESIDUAL_WEIGHTS, lines, changes)[0][0])
    rounding = eps * (xp.abs(centre) + xp.abs(changes[0]).max(axis=0))

    left = xp.abs((constant(xp, _SHAPE_RESIDUALS)[..., None] * changes[0]).sum(axis=2)).max(axis=1)
    can_tell = (residual > SYMPTOMS.above_rounding * rounding) & ~failed[0]
    fits = (left < SYMPTOMS.explained * residual) & can_tell & (lines.sides()[0] == 0)
    # A jump is no feature, since one step of a rounded output looks the same.
    has_jump = fits[3:].any(axis=0)
    return CloseRange(
        move=frozen(probe.first_line()[-1]) / probes.NOISE_NODES[0, -1].item(),
        terms=xp.where(failed[0], np.nan, terms[0]),
        term_noise=gain[0] * xp.maximum(xp.maximum(noise, residual), rounding),
        residual=residual,
        has_feature=fits[0] | (fits[1:3].any(axis=0) & ~has_jump),
        has_jump=has_jump,
        has_repeats=(changes[0, 1:] == changes[0, :-1]).any(axis=0),
    )


def is_design_futile(close: CloseRange, axes: LineValues, centre: Array, inner: Array) -> bool:
    """Whether the probes alone show that a design would step over the model's features.

    `axes` is the axes probe, and `inner` the distance of the design's closest nodes in each input.
    """
    if close.has_feature.any():
        return True
    lines, d = axes.lines, len(close.move)
    changes, _ = probes.centred_changes(axes.values[:d], centre)
    slopes = probes.apply_weights(probes.TAYLOR_WEIGHTS, lines, changes)[0][:, 0]
    if lines.inward is not None:
        slopes = slopes * np.where(lines.inward[0] < 0, -1, 1)[:, None]
    moves = close.move != 0
    parts = (slopes * (close.move / lines.step[0])[:, None])[moves]
    floor = SYMPTOMS.clear * close.term_noise
    allowed = floor[0] + SYMPTOMS.jumped_over * np.abs(parts).sum(axis=0)
    is_missed = np.abs(parts.sum(axis=0) - close.terms[0]) > allowed

    # Which input bends is not known, so the closest nodes of all must lie beyond the bend.
    radius, bends = probes.taylor_radius(np.abs(close.terms)[None], floor[None])
    closest = (inner / np.abs(close.move))[moves].min(initial=np.inf)
    return bool((is_missed & bends[0] & (radius[0] < closest)).any())
