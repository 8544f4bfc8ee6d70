"""Probes that learn the model's noise and the scale of each input, before the step is chosen."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsurr._derivatives.at_point.budget import Layout
from jaxsurr._derivatives.at_point.directions import Block, Directions
from jaxsurr._derivatives.at_point.lines import Lines, Runner, Runs
from jaxsurr._derivatives.at_point.steps import STEP_BITS, Room
from jaxsurr._designs.arrays import constant, frozen, leading_bits, namespace

# Uneven, so that no periodic noise is in step with them. The second rows are one-sided.
_NOISE_NODES = np.array([[-11, -7, -4, -2, 1, 3, 8, 12], [1, 2, 4, 5, 7, 9, 10, 12]], float)
_SCALE_NODES = np.array([[1, -1, 2, -2], [0.5, 1, 1.5, 2]])
# The scale of sin(x), as `_radius` reads it from the Taylor coefficients.
_UNIT_WAVE = 2.5
_NOISIEST = 0.03


def _residual_basis(nodes: np.ndarray) -> np.ndarray:
    """Orthonormal combinations of the centre and the nodes that cancel a cubic."""
    powers = np.vander(np.append(0, nodes), 4)
    return np.linalg.qr(powers, mode="complete")[0][1:, 4:].T


_RESIDUALS = np.stack([_residual_basis(nodes) for nodes in _NOISE_NODES])
_TERMS = np.linalg.inv(_SCALE_NODES[:, :, None] ** np.arange(1, 5))


class Survey(NamedTuple):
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


class _Site(NamedTuple):
    """What the rounds of one probe share."""

    x: Array
    room: Room
    directions: Directions
    eps: float
    subset: tuple[int, ...] | None

    def lines(self, step: Array, nodes: np.ndarray) -> Lines:
        xp = namespace(step)
        block = self.directions.block
        step, inward = self.room.place(
            leading_bits(step, STEP_BITS)[None], block, float(nodes.max()), 2, 3
        )
        inward = None if inward is None else inward[None]
        return Lines(self.x, self.directions, constant(xp, nodes), step[None], inward, self.subset)


def _changes(values: Array, centre: Array) -> tuple[Array, Array]:
    """Differences from the centre, and for each line whether a run failed."""
    xp = namespace(values)
    changes = frozen(values.reshape(*values.shape[:2], -1)).astype(float) - centre
    finite = xp.isfinite(changes)
    return xp.where(finite, changes, 0), ~finite.all(axis=(1, 2))


def _combine(table: np.ndarray, lines: Lines, changes: Array) -> tuple[Array, Array]:
    """Apply each line's weights to its changes; also the norms of those weights."""
    xp = namespace(changes)
    weights = constant(xp, table)[lines.sides()] if lines.inward is not None else table[:1]
    norms = (weights**2).sum(axis=-1) + weights.sum(axis=-1) ** 2
    return (weights[..., None] * changes[:, None]).sum(axis=2), xp.sqrt(norms)[..., None]


def _rms(values: Array) -> Array:
    """The root mean square over the first axis, safe from overflow."""
    xp = namespace(values)
    unit = xp.abs(values).max(axis=0) + np.finfo(values.dtype).tiny
    return unit * xp.sqrt(xp.mean((values / unit) ** 2, axis=0))


def _noise_lines(site: _Site, state: tuple[Array, Array, Array]) -> Lines:
    return site.lines(state[0] * state[1], _NOISE_NODES)


def _noise_round(
    site: _Site, state: tuple, lines: Lines, values: Array, centre: Array, declared: bool
) -> tuple:
    """The residual of a cubic through close points. Equal values call for a wider spacing."""
    xp = namespace(site.x)
    base, spacing, known = state
    changes, failed = _changes(values, centre)
    residuals, _ = _combine(_RESIDUALS, lines, changes)
    seen = xp.where(failed[0], 0, _rms(residuals[0]))
    seen = xp.where(known > 0, xp.hypot(known, seen) / 2**0.5, seen)
    is_rounded = (changes[0, 1:] == changes[0, :-1]).any(axis=0).all()
    spacing = xp.where(is_rounded, 3e-3, xp.maximum(spacing, 3e-5 * declared))
    return base, spacing, seen


def _radius(terms: Float[Array, "lines 4 o"], floor: Array) -> tuple[Array, Array]:
    """The distance, in steps, at which terms 3 or 4 match the lower ones; whether they show."""
    xp = namespace(terms)
    t1, t2, t3, t4 = xp.moveaxis(xp.maximum(terms, floor), 1, 0)
    _, _, shows3, shows4 = xp.moveaxis(terms > floor, 1, 0)
    third = xp.maximum(xp.sqrt(t1 / t3), t2 / t3)
    # A steep trend inflates the first term, so the ratios without it count too.
    fourth = xp.maximum(xp.sqrt(t2 / t4), xp.minimum(xp.cbrt(t1 / t4), t3 / t4))
    shown = xp.minimum(xp.where(shows3, third, np.inf), xp.where(shows4, fourth, np.inf))
    shows = shows3 | shows4
    return xp.where(shows, shown, third), shows


def _read(site: _Site, survey: Survey, lines: Lines, values: Array) -> tuple[Array, ...]:
    """Taylor terms 1 to 4 of each line, the size below which they are noise, and failures."""
    xp = namespace(site.x)
    changes, failed = _changes(values, survey.centre)
    terms, norms = _combine(_TERMS, lines, changes)
    noise = survey.noise + site.eps * xp.abs(changes).max(axis=1)
    return terms, 3 * norms * noise[:, None] + np.finfo(terms.dtype).tiny, failed


def _amplitude(terms: Array, floor: Array, steps: Array) -> Array:
    """The change in the output over so many steps, from the terms that show."""
    xp = namespace(terms)
    t1, t2, t3, _ = xp.moveaxis(xp.where(terms > floor, terms, 0), 1, 0)
    return steps * (t1 + steps * (t2 + steps * t3))


def _ratio(site: _Site, survey: Survey, amplitude: Array) -> Array:
    xp = namespace(site.x)
    worst = xp.where(amplitude > 30 * survey.noise, survey.noise / amplitude, -1).max()
    return xp.where(worst < 0, survey.ratio, worst).clip(site.eps / 2, _NOISIEST)


def _growth(ratio: Array) -> Array:
    """How far past the expected scale it is worth going: the noisier, the further."""
    return _UNIT_WAVE * (1 + 30 * ratio**0.25)


def _scale_lines(site: _Site, survey: Survey) -> Lines:
    is_axes = site.directions.block.is_axes
    share = survey.ratio ** (1 / 8 if is_axes else 1 / 6)
    return site.lines(survey.scale * share.clip(max=0.25 if is_axes else 0.35), _SCALE_NODES)


def _axes_round(site: _Site, survey: Survey, lines: Lines, values: Array, prior: tuple) -> Survey:
    """Each input's scale, from a quartic along its axis."""
    xp = namespace(site.x)
    likely, most = prior
    signed, floor, failed = _read(site, survey, lines, values)
    terms, step = xp.abs(signed), xp.where(lines.step[0] > 0, lines.step[0], likely)
    radius, shows = _radius(terms, floor)
    # Where nothing bends, an input may go as far as changes the output by its own size.
    t1, t2 = (xp.where(terms > floor, terms, 0)[:, m] for m in (0, 1))
    safe = (survey.scale / step)[:, None]
    size = xp.abs(survey.centre) + (safe * (t1 + safe * t2)).max(axis=0) + floor[:, 0]
    straight = _UNIT_WAVE * xp.minimum(size / t1, xp.sqrt(size / t2))
    # A radius of a step or two says only that the true one is no longer.
    radius = radius * xp.where(safe > 20, (radius / 2).clip(0.3, 1) ** 2, 1)
    scale = step * xp.where(shows, radius.clip(0.1), straight).min(axis=1)
    top = _UNIT_WAVE * xp.where(shows.any(axis=1), 2 * most, likely)
    top = xp.where((t1 > 0).any(axis=1) & (scale > 1e3 * likely), _UNIT_WAVE * most, top)
    scale = xp.where(failed, step / 2, xp.minimum(scale, top))
    amplitude = _amplitude(terms, floor, (scale / step)[:, None])
    # The terms of a power of x, or of its logarithm, betray a singularity at 0.
    _, c2, c3, c4 = xp.moveaxis(signed, 1, 0)
    way = 1 if lines.inward is None else xp.where(lines.inward[0] < 0, -1, 1)
    x = (way * site.room.x / step)[:, None]
    is_power = (xp.abs(x * (3 * c3 / c2 - 4 * c4 / c3) - 1) < 0.5) & (x * c4 / c3 < -0.1)
    is_power = (is_power & (terms > floor)[:, 3]).any(axis=1)
    limit = xp.where(is_power, 0.7 * xp.abs(site.room.x), survey.limit)
    ratio = _ratio(site, survey, _rms(amplitude))
    return survey._replace(scale=scale, ratio=ratio, amplitude=amplitude, limit=limit)


def _lines_round(site: _Site, survey: Survey, lines: Lines, values: Array, start: Array) -> Survey:
    """A factor on all the scales, from quartics along lines that move every input."""
    xp = namespace(site.x)
    terms, floor, failed = _read(site, survey, lines, values)
    terms, floor = _rms(terms)[None], 0.8 * floor.max(axis=0, keepdims=True)
    radius, shows = _radius(terms, floor)
    share = (lines.step[0] / survey.scale).max() + np.finfo(radius.dtype).tiny
    # Where nothing bends, the radius is only a lower bound.
    straight = xp.maximum(2 * radius, _UNIT_WAVE / share)
    steps = xp.where(failed.any(), 0.5, xp.where(shows, radius.clip(0.5), straight).min())
    steps = xp.minimum(steps, _growth(survey.ratio) * (start / survey.scale).min() / share)
    steps = xp.minimum(steps, survey.leeway / share)
    leeway = xp.where(shows.any() & (steps > 2), 1.1, survey.leeway)
    amplitude = _amplitude(terms, floor, steps)
    ratio = _ratio(site, survey, amplitude[0])
    scale = survey.scale * share * steps
    return survey._replace(scale=scale, ratio=ratio, amplitude=amplitude, leeway=leeway)


def _rounds(
    runner: Runner, site: _Site, key: Any, state: Any, plan: Callable, learn: Callable
) -> tuple[Any, Runs]:
    """Plan, run and learn, once for each block of the site's directions."""
    size, count = site.directions.block.size, site.directions.blocks

    def one(state: Any, first: Any) -> tuple[Any, tuple]:
        lines = plan(site, state)
        values = runner.on(lines, first, size, key)
        return learn(state, lines, values), (lines.nodes, lines.step, lines.inward, values)

    firsts: Any = size * np.arange(count)
    if namespace(site.x) is np:
        kept = []
        for first in firsts:
            state, part = one(state, np.asarray(first))
            kept.append(part)
        kept = jax.tree.map(lambda *parts: np.stack(parts), *kept)
    else:
        state, kept = jax.lax.scan(one, state, firsts)
    nodes, *rest = kept
    step, inward, values = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), rest)
    return state, Runs(Lines(site.x, site.directions, nodes[0], step, inward, site.subset), values)


def probe_blocks(d: int) -> tuple[Block, Block, Block]:
    """The directions of one round of each probe: noise, axes and lines."""
    signs = (Block("orthogonal", d, rows, order=1) for rows in (1, 2))
    return next(signs), Block("coordinate", d, depth=1), next(signs)


def _begin(
    layout: Layout, room: Room, centre: Array, noise: Array, scale: Any, eps: float
) -> Survey:
    """The survey before any probe of the scale."""
    xp = namespace(centre)
    probes, d = layout.probes, layout.block.d
    least, likely, _ = room.scales()
    scale = (least if probes.axes else likely) if scale is None else scale
    size = xp.abs(centre)
    noise = xp.maximum(noise, 0.3 * eps * size)
    if probes.axes or probes.lines:
        ratio = xp.where(noise > 0, noise / size, 0).max()
        amplitude = xp.zeros((d if probes.axes else 1, centre.size))
    else:
        ratio, amplitude = (noise / xp.maximum(size, 1)).max(), None
    if layout.block.dense and not probes.axes and not probes.lines:
        scale = scale * d**-0.25  # between a sum of separate terms and a function of a sum
    ratio = ratio.clip(eps / 2, _NOISIEST)
    free = xp.full(d, np.inf, scale.dtype)
    return Survey(centre, noise, scale, ratio, amplitude, free, free[0])


def _even_out(survey: Survey, likely: Array) -> Survey:
    """For lines that move every input: rough scales would only shorten some steps needlessly."""
    xp = namespace(likely)
    scale = likely.clip(survey.scale / 8, 3 * survey.scale)
    amplitude = xp.zeros((1, survey.centre.size))
    return survey._replace(scale=scale, amplitude=amplitude)


def take_survey(
    runner: Runner,
    layout: Layout,
    x: Array,
    subset: tuple[int, ...] | None,
    room: Room,
    directions: list[Directions],
    known: tuple[Array, Array, Array | None],
    eps: float,
    key: Any,
) -> tuple[Survey, list[Runs]]:
    """Run the layout's probes. `known` is the centre's value, the noise and the scale if given."""
    xp = namespace(x)
    probes, done = layout.probes, []
    centre, noise, given = known
    on_noise, on_axes, on_lines = (_Site(x, room, each, eps, subset) for each in directions)
    least, likely, most = room.scales() if given is None else (given,) * 3

    def probe(site: _Site, state: Any, plan: Callable, learn: Callable, *more: Any) -> Any:
        state, runs = _rounds(runner, site, key, state, plan, lambda *a: learn(site, *a, *more))
        done.append(runs)
        return state

    if probes.noise:
        state = (least, xp.asarray(max(3e-7, 0.3 * eps**0.5), float), noise)
        declared = layout.request.noise == "auto"
        noise = probe(on_noise, state, _noise_lines, _noise_round, centre, declared)[2]
    survey = _begin(layout, room, centre, noise, given, eps)
    if probes.axes:
        survey = probe(on_axes, survey, _scale_lines, _axes_round, (likely, most))
    if probes.lines:
        survey = _even_out(survey, likely) if probes.axes else survey
        survey = probe(on_lines, survey, _scale_lines, _lines_round, survey.scale)
    return survey, done
