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
from jaxsurr._backend.arrays import constant, xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._derivatives.at_point.allocation import Allocation
from jaxsurr._derivatives.at_point.directions import DirectionBlock, Directions
from jaxsurr._derivatives.at_point.lines import LineValues, Runner, StencilLines
from jaxsurr._derivatives.at_point.steps import StepLimits, leading_bits
from jaxsurr._derivatives.at_point.tuning import PROBES, STEPS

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


class ProbeSetup(NamedTuple):
    """What the rounds of one probe share. `eps` is the relative rounding error of a run."""

    x: Array
    limits: StepLimits
    directions: Directions
    eps: float
    subset: tuple[int, ...] | None

    def lines(self, step: Array, nodes: np.ndarray) -> StencilLines:
        """The probe's lines, at about this step and within the bounds."""
        wanted, block = leading_bits(step, STEPS.bits)[None], self.directions.block
        # The nodes are multiples of 1/2, and the third Taylor term is the first that matters.
        step, inward = self.limits.fit(wanted, block, float(nodes.max()), grain=2, order=3)
        table = constant(nodes)
        return StencilLines(self.x, self.directions, table, step, inward, self.subset)


def centred_changes(values: Array, centre: Array) -> tuple[Array, Array]:
    """Differences from the centre, and for each line whether a run failed."""
    changes = stop_gradient(values.reshape(*values.shape[:2], -1)).astype(float) - centre
    finite = xp.isfinite(changes)
    return xp.where(finite, changes, 0), ~finite.all(axis=(1, 2))


def apply_weights(table: np.ndarray, lines: StencilLines, changes: Array) -> tuple[Array, Array]:
    """Weighted sums of each line's changes, and the noise in each sum over that of one run."""
    weights = table[:1]
    if lines.inward is not None:
        weights = constant(table)[lines.sides()]
    norms = (weights**2).sum(axis=-1) + weights.sum(axis=-1) ** 2
    return (weights[..., None] * changes[:, None]).sum(axis=2), xp.sqrt(norms)[..., None]


def safe_rms(values: Array) -> Array:
    """The root mean square over the first axis, safe from overflow."""
    unit = xp.abs(values).max(axis=0) + np.finfo(values.dtype).tiny
    return unit * xp.sqrt(xp.mean((values / unit) ** 2, axis=0))


def noise_lines(setup: ProbeSetup, reading: NoiseReading, scale: Array) -> StencilLines:
    """The line of one round of the noise probe."""
    return setup.lines(scale * reading.spacing, NOISE_NODES)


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
        spacing = xp.maximum(spacing, PROBES.declared_spacing)
    is_rounded = (changes[0, 1:] == changes[0, :-1]).any(axis=0).all()
    return NoiseReading(noise, xp.where(is_rounded, PROBES.rounded_spacing, spacing))


def scale_lines(setup: ProbeSetup, known: Calibration) -> StencilLines:
    """The lines of one round of the axes or lines probe: the noisier the model, the longer."""
    if setup.directions.block.is_axes:
        power, longest = PROBES.axes_power, PROBES.axes_longest
    else:
        power, longest = PROBES.lines_power, PROBES.lines_longest
    return setup.lines(known.scale * (known.ratio**power).clip(max=longest), SCALE_NODES)


def _taylor_terms(
    setup: ProbeSetup, known: Calibration, lines: StencilLines, values: Array
) -> tuple[Float[Array, "lines 4 o"], Float[Array, "lines 4 o"], Bool[Array, " lines"]]:
    """Terms 1 to 4 at one step, the floor below which they are noise, and which lines failed."""
    changes, failed = centred_changes(values, known.centre)
    terms, gain = apply_weights(TAYLOR_WEIGHTS, lines, changes)
    noise = known.noise + setup.eps * xp.abs(changes).max(axis=1)
    floor = PROBES.significant * gain * noise[:, None] + np.finfo(terms.dtype).tiny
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
    varies = amplitude > PROBES.clear_amplitude * known.noise
    worst = xp.where(varies, known.noise / amplitude, -1).max()
    return xp.where(worst < 0, known.ratio, worst).clip(eps / 2, PROBES.noisiest)


def _straight_radius(sizes: Array, floor: Array, centre: Array, expected: Array) -> Array:
    """For an axis that does not bend: the steps that change the output by its own size."""
    t1, t2, _, _ = xp.moveaxis(xp.where(sizes > floor, sizes, 0), 1, 0)
    size = xp.abs(centre) + (expected * (t1 + expected * t2)).max(axis=0) + floor[:, 0]
    return PROBES.unit_wave * xp.minimum(size / t1, xp.sqrt(size / t2))


def _is_singular_at_zero(terms: Array, floor: Array, position: Array) -> Bool[Array, " d"]:
    """Whether the terms are those of a power or logarithm of `x`, which is `position` steps.

    For `x**p`, term `m + 1` over term `m` is `(p - m) / ((m + 1) x)`. The first test eliminates
    `p` from two such ratios, and the second leaves out the polynomials.
    """
    _, c2, c3, c4 = xp.moveaxis(terms, 1, 0)
    is_power = xp.abs(position * (3 * c3 / c2 - 4 * c4 / c3) - 1) < PROBES.power_tolerance
    is_singular = position * c4 / c3 < PROBES.power_decay
    return (is_power & is_singular & (xp.abs(c4) > floor[:, 3])).any(axis=1)


def read_axes(
    known: Calibration,
    lines: StencilLines,
    values: Array,
    setup: ProbeSetup,
    likely: Array,
    most: Array,
) -> Calibration:
    """Each input's scale. `likely` and `most` are those of `StepLimits.scales`."""
    terms, floor, failed = _taylor_terms(setup, known, lines, values)
    sizes, step = xp.abs(terms), xp.where(lines.step[0] > 0, lines.step[0], likely)
    expected = (known.scale / step)[:, None]

    # An output that bends gives its Taylor radius. The output with the least radius decides.
    radius, bends = taylor_radius(sizes, floor)
    trust = (radius / PROBES.short_radius).clip(PROBES.least_trust, 1) ** 2
    radius = radius * xp.where(expected > PROBES.surprising_scale, trust, 1)
    straight = _straight_radius(sizes, floor, known.centre, expected)
    scale = step * xp.where(bends, radius.clip(PROBES.least_axes_radius), straight).min(axis=1)

    # It may pass the likely scale only on evidence: a bend, or a slope that is tiny for its units.
    ceiling = xp.where(bends.any(axis=1), PROBES.beyond_seen * most, likely)
    has_slope = (sizes > floor)[:, 0].any(axis=1)
    ceiling = xp.where(has_slope & (scale > PROBES.far_straight * likely), most, ceiling)
    scale = xp.minimum(scale, PROBES.unit_wave * ceiling)
    scale = xp.where(failed, PROBES.failed_radius * step, scale)

    x = setup.limits.x
    along_line = x if lines.inward is None else xp.where(lines.inward[0] < 0, -x, x)
    is_singular = _is_singular_at_zero(terms, floor, (along_line / step)[:, None])
    limit = xp.where(is_singular, PROBES.singular_reach * xp.abs(x), known.limit)
    amplitude = _amplitude(sizes, floor, (scale / step)[:, None])
    ratio = _noise_ratio(known, safe_rms(amplitude), setup.eps)
    return known._replace(scale=scale, ratio=ratio, amplitude=amplitude, limit=limit)


def read_lines(
    known: Calibration, lines: StencilLines, values: Array, setup: ProbeSetup, start: Array
) -> Calibration:
    """One factor on all the scales. `start` is the scales before the probe's first round."""
    terms, floor, failed = _taylor_terms(setup, known, lines, values)
    sizes = safe_rms(terms)[None]
    floor = PROBES.pooled_floor * floor.max(axis=0, keepdims=True)
    radius, bends = taylor_radius(sizes, floor)
    share = (lines.step[0] / known.scale).max() + np.finfo(radius.dtype).tiny

    # The new scale, in steps. Where nothing bends, the radius is only a lower bound.
    straight = xp.maximum(PROBES.beyond_seen * radius, PROBES.unit_wave / share)
    steps = xp.where(bends, radius.clip(PROBES.least_lines_radius), straight).min()
    steps = xp.where(failed.any(), PROBES.failed_radius, steps)

    # All rounds together may grow it only so far, and hardly at all once one has seen a bend.
    growth = PROBES.unit_wave * (1 + PROBES.noisy_growth * known.ratio**0.25)
    steps = xp.minimum(steps, growth * (start / known.scale).min() / share)
    steps = xp.minimum(steps, known.leeway / share)
    leeway = xp.where(bends.any() & (steps > PROBES.short_radius), PROBES.leeway, known.leeway)

    amplitude = _amplitude(sizes, floor, steps)
    ratio = _noise_ratio(known, amplitude[0], setup.eps)
    scale = known.scale * share * steps
    return known._replace(scale=scale, ratio=ratio, amplitude=amplitude, leeway=leeway)


class Prior(NamedTuple):
    """What is known before any probe: `f(x)` and the given noise (or zeros), and a given scale."""

    centre: Float[Array, " o"]
    noise: Float[Array, " o"]
    scale: Float[Array, " d"] | None


def probe_blocks(d: int) -> tuple[DirectionBlock, DirectionBlock, DirectionBlock]:
    """The directions of one round of each probe: noise, axes and lines."""
    return (
        DirectionBlock("orthogonal", d, dense=1),
        DirectionBlock("coordinate", d, depth=1),
        DirectionBlock("orthogonal", d, dense=2),
    )


def _run_rounds(
    runner: Runner,
    setup: ProbeSetup,
    key: PRNGKeyArray | None,
    state: State,
    place: Callable[[ProbeSetup, State], StencilLines],
    read: Callable[[State, StencilLines, Array], State],
) -> tuple[State, LineValues]:
    """The state after all the rounds of one probe, and their runs."""

    def one_round(state: State, rows: Array) -> tuple[State, tuple]:
        lines = place(setup, state)
        values = runner.on(lines, rows, key)
        return read(state, lines, values), (lines.nodes, lines.step, lines.inward, values)

    rounds, size = setup.directions.blocks, setup.directions.block.size
    state, (nodes, *rest) = loops.scan(one_round, state, xp.arange(rounds * size).reshape(-1, size))
    step, inward, values = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), rest)
    lines = StencilLines(setup.x, setup.directions, nodes[0], step, inward, setup.subset)
    return state, LineValues(lines, values)


def _first_guess(
    allocation: Allocation, centre: Array, noise: Array, scale: Array, eps: float
) -> Calibration:
    """The calibration before any probe of the scale, with `|f(x)|` in place of the amplitude."""
    rounds, d, size = allocation.probes, allocation.block.d, xp.abs(centre)
    noise = xp.maximum(noise, PROBES.rounding_noise * eps * size)
    if rounds.axes or rounds.lines:
        ratio = xp.where(noise > 0, noise / size, 0).max()
        amplitude = xp.zeros((d if rounds.axes else 1, centre.size))
    else:  # nothing will correct the guess, so a value near 0 must not call for a long step
        ratio, amplitude = (noise / xp.maximum(size, 1)).max(), None
        if allocation.block.dense:
            scale = scale * d**-0.25  # between a sum of separate terms and a function of a sum
    unlimited = xp.full(d, np.inf, scale.dtype)
    ratio = ratio.clip(eps / 2, PROBES.noisiest)
    return Calibration(centre, noise, scale, ratio, amplitude, unlimited, unlimited[0])


def _even_out(known: Calibration, likely: Array) -> Calibration:
    """Move the axes' scales towards the likely ones, before probing lines that move every input.

    Each is only roughly known, and their scatter would shorten some steps needlessly.
    """
    scale = likely.clip(known.scale / PROBES.even_below, PROBES.even_above * known.scale)
    return known._replace(scale=scale, amplitude=xp.zeros((1, known.centre.size)))


def calibrate(
    runner: Runner,
    allocation: Allocation,
    setups: list[ProbeSetup],
    prior: Prior,
    key: PRNGKeyArray | None,
) -> tuple[Calibration, list[LineValues]]:
    """Run the allocation's probes, whose `setups` are in the order of `probe_blocks`."""
    on_noise, on_axes, on_lines = setups
    rounds, eps, finished = allocation.probes, on_noise.eps, []
    if prior.scale is None:
        least, likely, most = on_noise.limits.scales()
    else:
        least = likely = most = prior.scale

    noise = prior.noise
    if rounds.noise:
        spacing = max(PROBES.closest_spacing, PROBES.spacing_per_root_eps * eps**0.5)
        reading = NoiseReading(noise, xp.asarray(spacing, float))
        place = partial(noise_lines, scale=least)
        declared = allocation.problem.noise == "auto"
        read = partial(read_noise, centre=prior.centre, declared=declared)
        reading, runs = _run_rounds(runner, on_noise, key, reading, place, read)
        noise = reading.noise
        finished.append(runs)

    # The axes probe can lengthen a scale safely, so it starts from the least.
    known = _first_guess(allocation, prior.centre, noise, least if rounds.axes else likely, eps)
    if rounds.axes:
        read = partial(read_axes, setup=on_axes, likely=likely, most=most)
        known, runs = _run_rounds(runner, on_axes, key, known, scale_lines, read)
        finished.append(runs)
    if rounds.axes and rounds.lines:
        known = _even_out(known, likely)
    if rounds.lines:
        read = partial(read_lines, setup=on_lines, start=known.scale)
        known, runs = _run_rounds(runner, on_lines, key, known, scale_lines, read)
        finished.append(runs)
    return known, finished
