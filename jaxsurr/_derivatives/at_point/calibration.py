"""Running the probes in turn, to learn the model's noise and scales before the step is chosen."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsurr._derivatives.at_point import probes
from jaxsurr._derivatives.at_point.allocation import Allocation
from jaxsurr._derivatives.at_point.arrays import namespace
from jaxsurr._derivatives.at_point.directions import DirectionBlock
from jaxsurr._derivatives.at_point.lines import LineRunner, LineValues, StencilLines
from jaxsurr._derivatives.at_point.probes import Calibration, NoiseReading, ProbeSetup
from jaxsurr._derivatives.at_point.tuning import PROBES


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
    runner: LineRunner, setup: ProbeSetup, key: Any, state: Any, place: Callable, read: Callable
) -> tuple[Any, LineValues]:
    """The state after all the rounds of one probe, and their runs.

    A round runs the model on `lines = place(setup, state)`, and goes on from
    `read(state, lines, values)`.
    """
    size = setup.directions.block.size

    def one_round(state: Any, first_row: Any) -> tuple[Any, tuple]:
        lines = place(setup, state)
        values = runner.on(lines, first_row, size, key)
        return read(state, lines, values), (lines.nodes, lines.step, lines.inward, values)

    first_rows: Any = size * np.arange(setup.directions.blocks)
    if namespace(setup.x) is np:
        rounds = []
        for first_row in first_rows:
            state, runs = one_round(state, np.asarray(first_row))
            rounds.append(runs)
        rounds = jax.tree.map(lambda *parts: np.stack(parts), *rounds)
    else:
        state, rounds = jax.lax.scan(one_round, state, first_rows)
    nodes, *rest = rounds
    step, inward, values = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), rest)
    lines = StencilLines(setup.x, setup.directions, nodes[0], step, inward, setup.subset)
    return state, LineValues(lines, values)


def _first_guess(
    allocation: Allocation, centre: Array, noise: Array, scale: Array, eps: float
) -> Calibration:
    """The calibration before any probe of the scale, with `|f(x)|` in place of the amplitude."""
    xp = namespace(centre)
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
    return known._replace(scale=scale, amplitude=namespace(likely).zeros((1, known.centre.size)))


def calibrate(
    runner: LineRunner, allocation: Allocation, setups: list[ProbeSetup], prior: Prior, key: Any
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
        reading = NoiseReading(noise, namespace(noise).asarray(spacing, float))
        place = partial(probes.noise_lines, scale=least)
        declared = allocation.request.noise == "auto"
        read = partial(probes.read_noise, centre=prior.centre, declared=declared)
        reading, runs = _run_rounds(runner, on_noise, key, reading, place, read)
        noise = reading.noise
        finished.append(runs)

    # The axes probe can lengthen a scale safely, so it starts from the least.
    known = _first_guess(allocation, prior.centre, noise, least if rounds.axes else likely, eps)
    if rounds.axes:
        read = partial(probes.read_axes, setup=on_axes, likely=likely, most=most)
        known, runs = _run_rounds(runner, on_axes, key, known, probes.scale_lines, read)
        finished.append(runs)
    if rounds.axes and rounds.lines:
        known = _even_out(known, likely)
    if rounds.lines:
        read = partial(probes.read_lines, setup=on_lines, start=known.scale)
        known, runs = _run_rounds(runner, on_lines, key, known, probes.scale_lines, read)
        finished.append(runs)
    return known, finished
