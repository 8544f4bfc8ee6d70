"""The three probes: where each runs the model, and what one round of it learns.

- The noise probe fits a cubic to nine close points. What is left over is noise.
- The axes probe fits a quartic along each input, and reads that input's scale from it.
- The lines probe does so along two lines that move every input, for a factor on all the scales.

A scale is the distance at which the higher Taylor terms grow as large as the lower ones.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._derivatives.arguments import Call
from jaxsurr._derivatives.at_point.allocation import Allocation
from jaxsurr._derivatives.at_point.directions import DirectionBlock, Directions, StencilLines
from jaxsurr._derivatives.at_point.steps import STEP_BITS, Neighbourhood, leading_bits
from jaxsurr._derivatives.batches import LineValues

# The spacing of the noise probe, over the input's least scale.
_CLOSEST_SPACING = 3e-7  # close enough that a cubic leaves nothing but noise
_SPACING_PER_ROOT_EPS = 0.3  # in float32, wide enough that the values differ
_DECLARED_SPACING = 3e-5  # second round of noise="auto", for noise that varies slowly
_ROUNDED_SPACING = 3e-3  # second round if values were equal, to cross a rounding step
_ONE_ROUNDING = 0.3  # in eps times the value; about that of one rounding, 12**-0.5
# The step of a scale probe is `ratio**power` of the scale, so that a quartic term can show.
# That ratio is the noise over the amplitude.
_AXES_POWER = 1 / 8
_AXES_LONGEST = 0.25  # the outer nodes then stay within half the scale
_LINES_POWER = 1 / 6
_LINES_LONGEST = 0.35
TERM_SHOWS = 3  # standard deviations of noise above which a Taylor term shows
_POOLED_FLOOR = 0.8  # lowers that threshold for the steadier mean over two lines
_CLEAR_AMPLITUDE = 30  # times the noise; a flatter output does not set the ratio
_NOISIEST = 0.03  # the largest ratio, which keeps the steps below the scale
UNIT_WAVE = 2.5  # the scale of sin(x), as `taylor_radius` reads it
# A radius of a step or two says only that the true one is no longer. If it is also far below
# the scale that was expected, it is shortened by a factor down to `_LEAST_TRUST**2`.
_SHORT_RADIUS = 2  # steps
_SURPRISING_SCALE = 20  # steps
_LEAST_TRUST = 0.3
_LEAST_AXES_RADIUS = 0.1  # steps; limits how far one round can shrink a scale
_LEAST_LINES_RADIUS = 0.5  # likewise
_FAILED_RADIUS = 0.5  # steps; backs away from a run that failed
_BEYOND_SEEN = 2  # how far a scale may pass the greatest expected, or a lower bound
_FAR_STRAIGHT = 1e3  # likely scales; an input straight for so long is in large units
# A power of x makes one combination of Taylor terms 1, and another negative.
_POWER_TOLERANCE = 0.5
_POWER_DECAY = -0.1
_SINGULAR_REACH = 0.7  # the share of the way to a singularity at 0 that nodes may go
_NOISY_GROWTH = 30  # times ratio**0.25: the noisier, the more a long step gains
LEEWAY = 1.1  # on a scale once a bend is seen: too long a step costs more than too short
# Before probing along lines, scales within these factors of the likely one are set to it.
_EVEN_BELOW = 8
_EVEN_ABOVE = 3

State = TypeVar("State")

# The second rows are one-sided, for use next to a bound.
# The noise probe's nodes are uneven, so that no periodic noise is in step with them.
NOISE_NODES = np.array([[-11, -7, -4, -2, 1, 3, 8, 12], [1, 2, 4, 5, 7, 9, 10, 12]], float)
SCALE_NODES = np.array([[1, -1, 2, -2], [0.5, 1, 1.5, 2]])


def residual_basis(nodes: np.ndarray, degree: int = 3, *shapes: np.ndarray) -> np.ndarray:
    """Orthonormal combinations of the centre and the nodes that cancel a polynomial and `shapes`.

    A shape has a value for the centre and then for each node. The weights leave out the centre's,
    since they apply to differences from it.
    """
    columns = np.column_stack([np.vander(np.append(0, nodes), degree + 1), *shapes])
    return np.linalg.qr(columns, mode="complete")[0][1:, columns.shape[1] :].T


RESIDUAL_WEIGHTS = np.stack([residual_basis(nodes) for nodes in NOISE_NODES])
TAYLOR_WEIGHTS = np.linalg.inv(SCALE_NODES[:, :, None] ** np.arange(1, 5))


class Calibration(NamedTuple):
    """What is known of the model around the point.

    Its Taylor coefficients along a line are taken to be `amplitude / scale**m`.
    """

    centre: Float[Array, " o"]
    noise: Float[Array, " o"]
    scale: Float[Array, " d"]
    # Noise over amplitude, for the output where that is worst.
    ratio: Float[Array, ""]
    # For each input, or for a line that moves them all; `None` before a probe has measured it.
    amplitude: Float[Array, "lines o"] | None
    # How far each input may go before a singularity that the probe has seen.
    limit: Float[Array, " d"]
    # The factor by which further lines may raise the scales: the roughest lines seen decide.
    leeway: Float[Array, ""]


class NoiseReading(NamedTuple):
    """The noise seen so far (0 if none), and the next round's step over the input's scale."""

    noise: Float[Array, " o"]
    spacing: Float[Array, ""]


def centred_changes(values: Array, centre: Array) -> tuple[Array, Array]:
    """Differences from the centre, and for each line whether a run failed."""
    changes = stop_gradient(values.reshape(*values.shape[:2], -1)).astype(float) - centre
    finite = xp.isfinite(changes)
    return xp.where(finite, changes, 0), ~finite.all(axis=(1, 2))


def apply_weights(table: np.ndarray, lines: StencilLines, changes: Array) -> tuple[Array, Array]:
    """Weighted sums of each line's changes, and the noise in each sum over that of one run."""
    weights = table[:1] if lines.inward is None else lines.by_side(table)
    norms = (weights**2).sum(axis=-1) + weights.sum(axis=-1) ** 2
    return (weights[..., None] * changes[:, None]).sum(axis=2), xp.sqrt(norms)[..., None]


def safe_rms(values: Array) -> Array:
    """The root mean square over the first axis, safe from overflow."""
    unit = xp.abs(values).max(axis=0) + np.finfo(values.dtype).tiny
    return unit * xp.sqrt(xp.mean((values / unit) ** 2, axis=0))


def _probe_lines(
    near: Neighbourhood, directions: Directions, nodes: np.ndarray, step: Array
) -> StencilLines:
    # The nodes are multiples of 1/2, and the third Taylor term is the first that matters.
    return near.lines(directions, nodes, leading_bits(step, STEP_BITS)[None], grain=2, order=3)


def noise_lines(near: Neighbourhood, directions: Directions, seen: NoiseReading) -> StencilLines:
    """The line of one round of the noise probe."""
    return _probe_lines(near, directions, NOISE_NODES, near.scales.least * seen.spacing)


def read_noise(
    before: NoiseReading, lines: StencilLines, values: Array, centre: Array, declared: bool
) -> NoiseReading:
    """Pool this round's residuals with the noise seen before. `declared` is `noise="auto"`."""
    changes, failed = centred_changes(values, centre)
    residuals, _ = apply_weights(RESIDUAL_WEIGHTS, lines, changes)
    noise = xp.where(failed[0], 0, safe_rms(residuals[0]))
    noise = xp.where(before.noise > 0, xp.hypot(before.noise, noise) / 2**0.5, noise)
    spacing = before.spacing
    if declared:
        spacing = xp.maximum(spacing, _DECLARED_SPACING)
    is_rounded = (changes[0, 1:] == changes[0, :-1]).any(axis=0).all()
    return NoiseReading(noise, xp.where(is_rounded, _ROUNDED_SPACING, spacing))


def scale_lines(near: Neighbourhood, directions: Directions, known: Calibration) -> StencilLines:
    """The lines of one round of the axes or lines probe: the noisier the model, the longer."""
    if directions.block.is_axes:
        power, longest = _AXES_POWER, _AXES_LONGEST
    else:
        power, longest = _LINES_POWER, _LINES_LONGEST
    share = (known.ratio**power).clip(max=longest)
    return _probe_lines(near, directions, SCALE_NODES, known.scale * share)


def _taylor_terms(
    known: Calibration, lines: StencilLines, values: Array, eps: float
) -> tuple[Float[Array, "lines 4 o"], Float[Array, "lines 4 o"], Bool[Array, " lines"]]:
    """Terms 1 to 4 at one step, the floor below which they are noise, and which lines failed."""
    changes, failed = centred_changes(values, known.centre)
    terms, gain = apply_weights(TAYLOR_WEIGHTS, lines, changes)
    noise = known.noise + eps * xp.abs(changes).max(axis=1)
    floor = TERM_SHOWS * gain * noise[:, None] + np.finfo(terms.dtype).tiny
    return terms, floor, failed


def taylor_radius(sizes: Float[Array, "lines 4 o"], floor: Array) -> tuple[Array, Array]:
    """The distance, in steps, at which term 3 or 4 matches the lower ones; whether either shows.

    If neither shows above the floor, the distance is only a lower bound.
    """
    t1, t2, t3, t4 = xp.moveaxis(xp.maximum(sizes, floor), 1, 0)
    _, _, shows3, shows4 = xp.moveaxis(sizes > floor, 1, 0)
    third = xp.maximum(xp.sqrt(t1 / t3), t2 / t3)
    # A steep trend inflates the first term, so the ratios without it count too.
    fourth = xp.maximum(xp.sqrt(t2 / t4), xp.minimum(xp.cbrt(t1 / t4), t3 / t4))
    shown = xp.minimum(xp.where(shows3, third, np.inf), xp.where(shows4, fourth, np.inf))
    bends = shows3 | shows4
    return xp.where(bends, shown, third), bends


def _amplitude(sizes: Array, floor: Array, steps: Array) -> Array:
    """The change in the output over so many steps, from the terms that show."""
    t1, t2, t3, _ = xp.moveaxis(xp.where(sizes > floor, sizes, 0), 1, 0)
    return steps * (t1 + steps * (t2 + steps * t3))


def _noise_ratio(known: Calibration, amplitude: Array, eps: float) -> Array:
    """The worst noise over amplitude among outputs that clearly vary; unchanged if none does."""
    varies = amplitude > _CLEAR_AMPLITUDE * known.noise
    worst = xp.where(varies, known.noise / amplitude, -1).max()
    return xp.where(worst < 0, known.ratio, worst).clip(eps / 2, _NOISIEST)


def _straight_radius(sizes: Array, floor: Array, centre: Array, expected: Array) -> Array:
    """For an axis that does not bend: the steps that change the output by its own size."""
    t1, t2, _, _ = xp.moveaxis(xp.where(sizes > floor, sizes, 0), 1, 0)
    size = xp.abs(centre) + (expected * (t1 + expected * t2)).max(axis=0) + floor[:, 0]
    return UNIT_WAVE * xp.minimum(size / t1, xp.sqrt(size / t2))


def _is_singular_at_zero(terms: Array, floor: Array, position: Array) -> Bool[Array, " d"]:
    """Whether the terms are those of a power or logarithm of `x`, which is `position` steps.

    For `x**p`, term `m + 1` over term `m` is `(p - m) / ((m + 1) x)`. The first test eliminates
    `p` from two such ratios, and the second leaves out the polynomials.
    """
    _, c2, c3, c4 = xp.moveaxis(terms, 1, 0)
    is_power = xp.abs(position * (3 * c3 / c2 - 4 * c4 / c3) - 1) < _POWER_TOLERANCE
    is_singular = position * c4 / c3 < _POWER_DECAY
    return (is_power & is_singular & (xp.abs(c4) > floor[:, 3])).any(axis=1)


def read_axes(
    known: Calibration, lines: StencilLines, values: Array, near: Neighbourhood
) -> Calibration:
    """Each input's scale."""
    _, likely, most = near.scales
    terms, floor, failed = _taylor_terms(known, lines, values, near.eps)
    sizes, step = xp.abs(terms), xp.where(lines.step[0] > 0, lines.step[0], likely)
    expected = (known.scale / step)[:, None]

    # An output that bends gives its Taylor radius. The output with the least radius decides.
    radius, bends = taylor_radius(sizes, floor)
    trust = (radius / _SHORT_RADIUS).clip(_LEAST_TRUST, 1) ** 2
    radius = radius * xp.where(expected > _SURPRISING_SCALE, trust, 1)
    straight = _straight_radius(sizes, floor, known.centre, expected)
    scale = step * xp.where(bends, radius.clip(_LEAST_AXES_RADIUS), straight).min(axis=1)

    # It may pass the likely scale only on evidence: a bend, or a slope that is tiny for its units.
    ceiling = xp.where(bends.any(axis=1), _BEYOND_SEEN * most, likely)
    has_slope = (sizes > floor)[:, 0].any(axis=1)
    ceiling = xp.where(has_slope & (scale > _FAR_STRAIGHT * likely), most, ceiling)
    scale = xp.minimum(scale, UNIT_WAVE * ceiling)
    scale = xp.where(failed, _FAILED_RADIUS * step, scale)

    x = near.x
    along_line = x if lines.inward is None else xp.where(lines.inward[0] < 0, -x, x)
    is_singular = _is_singular_at_zero(terms, floor, (along_line / step)[:, None])
    limit = xp.where(is_singular, _SINGULAR_REACH * xp.abs(x), known.limit)
    amplitude = _amplitude(sizes, floor, (scale / step)[:, None])
    ratio = _noise_ratio(known, safe_rms(amplitude), near.eps)
    return known._replace(scale=scale, ratio=ratio, amplitude=amplitude, limit=limit)


def read_lines(
    known: Calibration, lines: StencilLines, values: Array, near: Neighbourhood, start: Array
) -> Calibration:
    """One factor on all the scales. `start` is the scales before the probe's first round."""
    terms, floor, failed = _taylor_terms(known, lines, values, near.eps)
    sizes = safe_rms(terms)[None]
    floor = _POOLED_FLOOR * floor.max(axis=0, keepdims=True)
    radius, bends = taylor_radius(sizes, floor)
    share = (lines.step[0] / known.scale).max() + np.finfo(radius.dtype).tiny

    # The new scale, in steps. Where nothing bends, the radius is only a lower bound.
    straight = xp.maximum(_BEYOND_SEEN * radius, UNIT_WAVE / share)
    steps = xp.where(bends, radius.clip(_LEAST_LINES_RADIUS), straight).min()
    steps = xp.where(failed.any(), _FAILED_RADIUS, steps)

    # All rounds together may grow it only so far, and hardly at all once one has seen a bend.
    growth = UNIT_WAVE * (1 + _NOISY_GROWTH * known.ratio**0.25)
    steps = xp.minimum(steps, growth * (start / known.scale).min() / share)
    steps = xp.minimum(steps, known.leeway / share)
    leeway = xp.where(bends.any() & (steps > _SHORT_RADIUS), LEEWAY, known.leeway)

    amplitude = _amplitude(sizes, floor, steps)
    ratio = _noise_ratio(known, amplitude[0], near.eps)
    scale = known.scale * share * steps
    return known._replace(scale=scale, ratio=ratio, amplitude=amplitude, leeway=leeway)


def probe_blocks(d: int) -> tuple[DirectionBlock, DirectionBlock, DirectionBlock]:
    """The directions of one round of each probe: noise, axes and lines."""
    return (
        DirectionBlock("orthogonal", d, dense=1),
        DirectionBlock("coordinate", d, depth=1),
        DirectionBlock("orthogonal", d, dense=2),
    )


def _first_guess(
    allocation: Allocation, centre: Array, noise: Array, scale: Array, eps: float
) -> Calibration:
    """The calibration before any probe of the scale, with `|f(x)|` in place of the amplitude."""
    rounds, d, size = allocation.probes, allocation.block.d, xp.abs(centre)
    noise = xp.maximum(noise, _ONE_ROUNDING * eps * size)
    if rounds.axes or rounds.lines:
        ratio = xp.where(noise > 0, noise / size, 0).max()
        amplitude = xp.zeros((d if rounds.axes else 1, centre.size))
    else:  # nothing will correct the guess, so a value near 0 must not call for a long step
        ratio, amplitude = (noise / xp.maximum(size, 1)).max(), None
        if allocation.block.dense:
            scale = scale * d**-0.25  # between a sum of separate terms and a function of a sum
    unlimited = xp.full(d, np.inf, scale.dtype)
    ratio = ratio.clip(eps / 2, _NOISIEST)
    return Calibration(centre, noise, scale, ratio, amplitude, unlimited, unlimited[0])


def calibrate(
    call: Call,
    near: Neighbourhood,
    allocation: Allocation,
    directions: list[Directions],
    centre: Float[Array, "*output"],
    key: PRNGKeyArray | None,
) -> tuple[Calibration, list[LineValues[StencilLines]]]:
    """Run the allocation's probes, whose `directions` are in the order of `probe_blocks`."""
    rounds, (least, likely, _), finished = allocation.probes, near.scales, []
    noise = stop_gradient(xp.asarray(call.given_noise(centre.shape), float))
    noise, centre = xp.broadcast_to(noise, centre.shape).ravel(), centre.ravel().astype(float)
    centre = xp.where(xp.isfinite(centre), centre, 0)

    def run_rounds(
        directions: Directions,
        state: State,
        place: Callable[[Neighbourhood, Directions, State], StencilLines],
        read: Callable[[State, StencilLines, Array], State],
    ) -> State:
        """Place each round's lines by what the rounds before have shown, run them and read them."""

        def one_round(state: State, rows: Array) -> tuple[State, tuple]:
            lines = place(near, directions, state)
            values = call.runner.on(lines, rows, key).values
            return read(state, lines, values), (lines.nodes, lines.step, lines.inward, values)

        rows = xp.arange(directions.blocks * directions.block.size)
        state, (nodes, *rest) = loops.scan(one_round, state, rows.reshape(directions.blocks, -1))
        step, inward, values = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), rest)
        lines = StencilLines(near.point, directions, nodes[0], step, inward, near.subset)
        finished.append(LineValues(lines, rows, values))
        return state

    for_noise, for_axes, for_lines = directions
    if rounds.noise:
        spacing = max(_CLOSEST_SPACING, _SPACING_PER_ROOT_EPS * near.eps**0.5)
        reading = NoiseReading(noise, xp.asarray(spacing, float))
        read = partial(read_noise, centre=centre, declared=call.problem.noise == "auto")
        noise = run_rounds(for_noise, reading, noise_lines, read).noise

    # The axes probe can lengthen a scale safely, so it starts from the least.
    known = _first_guess(allocation, centre, noise, least if rounds.axes else likely, near.eps)
    if rounds.axes:
        known = run_rounds(for_axes, known, scale_lines, partial(read_axes, near=near))
    if rounds.axes and rounds.lines:
        # Each axis' scale is only roughly known, and their scatter would shorten some steps of
        # lines that move every input. So they are moved towards the likely ones.
        scale = likely.clip(known.scale / _EVEN_BELOW, _EVEN_ABOVE * known.scale)
        known = known._replace(scale=scale, amplitude=xp.zeros((1, centre.size)))
    if rounds.lines:
        read = partial(read_lines, near=near, start=known.scale)
        known = run_rounds(for_lines, known, scale_lines, read)
    return known, finished
