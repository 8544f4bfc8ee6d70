"""From the values on the lines to partial derivatives, each with its error."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsurr._derivatives.at_point.budget import Layout
from jaxsurr._derivatives.at_point.lines import Lines
from jaxsurr._derivatives.at_point.probes import Survey
from jaxsurr._derivatives.at_point.salvage import salvage
from jaxsurr._derivatives.at_point.selection import pick, select
from jaxsurr._designs import walsh
from jaxsurr._designs.arrays import constant, frozen, namespace, rms

_LEAST_ROWS = 4


def _student(freedom: int) -> float:
    """Widens a standard error from so few degrees of freedom that it is often far too small."""
    return 1 + 2 / freedom**2


class _Partials(NamedTuple):
    """Candidates for some entries, in units of the step, before their errors are judged."""

    subsets: np.ndarray
    candidates: Float[Array, "blocks entries c o"]
    # The noise of an entry over that of a line.
    gain: float
    # The error that the design itself shows, if it has the freedom to.
    scatter: Float[Array, "#entries c o"] | None
    # The error from failed runs.
    damage: Float[Array, "blocks #entries o"] | None


class Reduction:
    """The values of one layout, as differences in units of their own size."""

    def __init__(
        self, layout: Layout, lines: Lines, values: Array, survey: Survey, eps: float, drop: bool
    ) -> None:
        self._layout, self._lines, self._survey = layout, lines, survey
        self._xp, self._sides = namespace(values), lines.sides()
        self._finished = self._xp.isfinite(values).all(axis=-1) if drop else None
        if self._finished is not None:
            first = self._xp.argmax(self._finished, axis=2)[:, :, None, None]
            filler = self._xp.nan_to_num(
                self._xp.take_along_axis(values, first, axis=2), posinf=0, neginf=0
            )
            values = self._xp.where(self._finished[..., None], values, filler)
        self._unit = frozen(self._xp.abs(values).mean(axis=(0, 1, 2))) + np.finfo(values.dtype).tiny
        self._base = values[:, :, :1] / self._unit
        self._offsets = (values[:, :, :1] - values[:, :1, :1]) / self._unit
        self._changes = (values - values[:, :, :1]) / self._unit
        step = lines.step[0]
        self._share = step * math.sqrt(layout.block.variance) / survey.scale
        self._noise = self._xp.maximum(survey.noise / self._unit, 0.4 * eps)
        self._is_checked = bool(layout.probes.noise or layout.request.noise)
        if not self._is_checked or survey.amplitude is None:
            self._guess_roughness(eps)

    def _by_side(self, table: np.ndarray) -> Array:
        return constant(self._xp, table)[self._sides]

    def _along(self, weights: np.ndarray) -> Float[Array, "blocks rows c o"]:
        """Apply weights of shape `(sides, c, n)` to every line."""
        exact = {} if self._xp is np else {"precision": "highest"}
        each = self._xp.moveaxis(
            self._xp.tensordot(self._changes, weights.copy(), (2, 2), **exact), 2, -1
        )
        turned = self._sides[None, :, None, None] == 1
        along = (
            each[:, :, 0]
            if len(weights) == 1
            else self._xp.where(turned, each[:, :, 1], each[:, :, 0])
        )
        total = weights.sum(axis=-1) * (np.abs(weights.sum(axis=-1)) > 1e-9)
        if not total.any():
            return along
        # What all lines have in common cancels over a complete block, and is better left out.
        base = self._offsets if self._layout.block.is_complete else self._base
        return along + self._by_side(total)[None, ..., None] * base

    def _guess_roughness(self, eps: float) -> None:
        """With no probe to go by, read what can be read of noise and scale from the lines."""
        nodes, lines = self._layout.rule.nodes, self._lines
        n = nodes.shape[1]
        if n == 1:
            return
        table = np.linalg.inv(nodes[:, : min(n, 3), None] ** np.arange(min(n, 3)))[:, 1:]
        terms = rms(
            frozen(self._along(np.pad(table, ((0, 0), (0, 0), (0, n - min(n, 3)))))), (0, 1)
        )
        slope, expected = terms[0], self._share.max()
        if n > 2:
            top = np.linalg.inv(nodes[:, :, None] ** np.arange(n))[:, -1:]
            top /= np.linalg.norm(top, axis=-1, keepdims=True)
            bend, rough = terms[1], rms(frozen(self._along(top)), (0, 1, 2))
        elif self._layout.rule.has_centre or self._layout.own_keys or lines.count == 1:
            bend = rough = None
        else:  # the midpoints of the lines would agree, but for curvature and noise
            middle = frozen(self._offsets[:, :, 0] + self._changes[:, :, 1] / 2)
            bend = rms(middle - middle.mean(axis=1, keepdims=True), (0, 1))
            rough = math.sqrt(2) * _student(lines.count - 1) * bend
        if self._survey.amplitude is None:
            self._share = self._share / 2.5
            if bend is not None:
                seen = self._xp.maximum(bend - 2 * self._noise, 0) / (slope + bend + self._noise)
                self._share = self._xp.maximum(self._share, seen.max())
        if self._is_checked:
            return
        position = self._xp.abs(
            lines.x if lines.subset is None else lines.x[np.array(lines.subset)]
        )
        steps = rms(self._xp.where(lines.step[0] > 0, position / lines.step[0], 0), 0)
        self._noise = self._xp.hypot(self._noise, 0.4 * eps * frozen(steps) * slope)
        if rough is not None:
            smooth = slope * (10 * expected) ** max(n - 2, 1)
            self._noise = self._xp.maximum(self._noise, rough - smooth)
            self._is_checked = True

    def _mend(self, along: Array, order: int) -> tuple[Array, Array | None]:
        """Replace the lines that lost a run, and give the error that this adds to each."""
        if self._finished is None:
            return along, None
        layout = self._layout
        used = self._by_side((layout.rule.weights(order) != 0).any(axis=1))
        whole = (self._finished | ~used[None]).all(axis=-1)[..., None]
        nodes = self._by_side(layout.rule.nodes)
        estimate, error, exists = salvage(nodes, self._changes, self._finished, order)
        exists = exists[..., None] & (
            layout.rule.cancels_below(order) or not layout.block.is_complete
        )
        mended = self._xp.where(
            whole[..., None], along, self._xp.where(exists, estimate, 0)[:, :, None]
        )
        # A lost line that moves every input is missed by about the size of the others.
        known = whole | exists
        count = known.sum(axis=(0, 1))
        typical = self._xp.sqrt(frozen(mended[:, :, 0] ** 2).sum(axis=(0, 1)) / count)
        typical = self._xp.where(count > 1, typical, np.inf)
        is_dense = (np.arange(layout.block.size) < layout.block.dense)[None, :, None]
        lost = self._xp.where(is_dense & (count > 0), typical, np.nan)
        dense = layout.block.dense
        if dense:
            present = known[:, :dense].mean(axis=1, keepdims=True, dtype=along.dtype)
            mended = mended / self._xp.where(is_dense & (present > 0), present, 1)[..., None]
        return mended, self._xp.where(whole, 0, self._xp.where(exists, frozen(error), lost))

    def _dense(self, along: Array, damage: Array | None, subsets: np.ndarray) -> _Partials:
        directions, block = self._lines.directions, self._layout.block
        order, n = subsets.shape[1], block.dense
        along = along[:, :n]
        gain = (n * block.variance**order) ** -0.5
        damage = None if damage is None else gain * rms(damage[:, :n], 1)[:, None]
        if block.is_complete:
            transformed = walsh.transform(along)
            spare, scatter = block.spare_columns(order), None
            if (freedom := spare.sum() * len(along)) > 1:
                squares = (frozen(transformed) ** 2 * spare[None, :, None, None]).sum(axis=(0, 1))
                scatter = self._xp.sqrt(squares / freedom / len(along))[None] * _student(freedom)
            candidates = directions.from_columns(transformed, subsets)
            return _Partials(subsets, candidates, gain, scatter, damage)
        mean, square = map(self._xp.asarray, directions.from_sample(along[0, :, 0], order))
        # A few signs can agree by chance, so their spread about the mean is no guide.
        variance = frozen(square - mean**2 * (n >= 4 * _LEAST_ROWS)).clip(0)
        if block.kind == "orthogonal" and not self._layout.own_keys:
            variance *= 1 - (n - 1) / (2 ** block.labels[1] - 1)
        scatter = self._xp.sqrt(variance / (n - 1)) if n >= _LEAST_ROWS else variance + np.inf
        return _Partials(subsets, mean[None, :, None], gain, scatter[:, None], damage)

    def _sparse(self, along: Array, damage: Array | None, subsets: np.ndarray) -> _Partials:
        lines, order = self._lines, subsets.shape[1]
        candidates = lines.directions.from_sparse(along, subsets)
        if lines.inward is not None:
            signs = self._xp.where(lines.inward[0] < 0, -1, 1)[subsets].prod(axis=1)
            candidates = candidates * signs[None, :, None, None].astype(along.dtype)
        if damage is not None:
            damage = lines.directions.from_sparse(damage[:, :, None], subsets, signed=False)[
                :, :, 0
            ]
        return _Partials(subsets, candidates, math.sqrt(2**order - 1), None, damage)

    def _diagonal(self, along: Array, damage: Array | None) -> _Partials:
        block = self._layout.block
        rows = slice(block.dense, block.dense + block.d)
        subsets = np.repeat(np.arange(block.d)[:, None], 2, axis=1)
        return _Partials(
            subsets, 2 * along[:, rows], 2.0, None, None if damage is None else 2 * damage[:, rows]
        )

    def _expected_bias(self, value: Array, subsets: np.ndarray, share: Array) -> Array:
        """The truncation error of a lone stencil, from the survey's model of the Taylor series."""
        layout, order = self._layout, subsets.shape[1]
        stride = 1 if layout.block.is_complete or not layout.block.dense else 2
        power, factor = (
            self._by_side(table)[:, None] for table in layout.rule.truncation(order, 0, stride)
        )
        size = self._xp.maximum(self._xp.abs(value), rms(value, 0)[None])
        if (amplitude := self._survey.amplitude) is not None:
            per_input = len(amplitude) == layout.block.d
            amplitude = (
                amplitude[subsets].min(axis=1) if per_input else amplitude / len(subsets) ** 0.5
            )
            size = self._xp.maximum(size, amplitude / self._unit * share**order)
        return factor * share**power * size * math.factorial(order) ** 0.5

    def _judge(self, partials: _Partials) -> tuple[Array, Array]:
        """The chosen estimates and their errors, of shape `(entries, o)`."""
        layout, step = self._layout, self._lines.step
        subsets, candidates, gain, scatter, damage = partials
        order, blocks, rule = subsets.shape[1], layout.blocks, layout.rule
        is_fixed = (step == 0).any(axis=0)[subsets].any(axis=1)[:, None]
        step = self._xp.where(step > 0, step, 1)
        stretch = (step[:1] / step)[:, subsets].prod(axis=-1)
        candidates = candidates * stretch[:, :, None, None]
        if damage is None:
            mean = candidates.mean(axis=0)
        else:  # blocks that give nothing for an entry are left out of it
            exists = ~self._xp.isnan(damage)
            weight = exists / exists.sum(axis=0, keepdims=True).clip(1).astype(step.dtype)
            mean = (candidates * weight[:, :, None]).sum(axis=0)
            candidates = self._xp.where(exists[:, :, None], candidates, mean[None])
        noise = gain * self._noise[None] * rms(stretch, 0)[:, None]
        if blocks > 1:
            spread = rms(frozen(candidates - mean[None]), 0) / math.sqrt(blocks - 1)
            spread *= _student(blocks - 1) if layout.request.keyed and scatter is None else 1
            # Blocks that repeat one another's points and values average nothing away.
            noise = noise * self._xp.where(spread[:, 0] > 0, blocks**-0.5, 1)
            scatter = spread if scatter is None else self._xp.maximum(scatter, spread)
        share = self._share.max()[None] if layout.block.dense else self._share[subsets].max(axis=1)
        if rule.stages > 1:
            chosen, noise, bias = select(
                frozen(mean), rule, order, self._sides, noise, share[:, None]
            )
            value, scatter = pick(mean, chosen), None if scatter is None else pick(scatter, chosen)
        else:
            value, scatter = mean[:, 0], None if scatter is None else scatter[:, 0]
            noise = noise * self._by_side(np.linalg.norm(rule.weights(order), axis=-1))
            bias = self._expected_bias(frozen(value), subsets, share[:, None])
        if scatter is None and (layout.request.keyed or not self._is_checked):
            noise = noise + np.inf
        error = self._xp.hypot(bias, noise if scatter is None else self._xp.maximum(noise, scatter))
        if damage is not None:
            exists = ~self._xp.isnan(damage)
            error += self._xp.where(exists, damage, 0).sum(axis=0) / exists.sum(axis=0).clip(1)
            value = self._xp.where(exists.any(axis=0), value, np.nan)
        error = self._xp.where(is_fixed | self._xp.isnan(value + error), np.inf, frozen(error))
        value, error = self._xp.where(is_fixed, 0, value) * self._unit, error * self._unit
        for column in subsets.T:  # one at a time, since their product could underflow
            value, error = value / step[0, column, None], error / step[0, column, None]
        return value, error

    def partials(self) -> tuple[Float[Array, "entries o"], Float[Array, "entries o"]]:
        """Values and errors: the subsets by size, after the diagonal for a Hessian."""
        request, found = self._layout.request, []
        for order in request.orders:
            along, damage = self._mend(self._along(self._layout.rule.weights(order)), order)
            if request.task == "hessian":
                found.append(self._judge(self._diagonal(along, damage)))
            if request.d >= order:
                gather = self._dense if self._layout.block.dense else self._sparse
                found.append(self._judge(gather(along, damage, request.subsets(order))))
        values, errors = zip(*found, strict=True)
        return self._xp.concatenate(values), self._xp.concatenate(errors)

    @property
    def noise(self) -> Float[Array, " o"]:
        return frozen(self._noise * self._unit)

    @property
    def is_flat(self) -> Array:
        """Whether no output changed along any line."""
        nodes = self._layout.rule.nodes.shape[1]
        return (self._changes == 0).all() & (nodes > 1 or (self._offsets == 0).all())
