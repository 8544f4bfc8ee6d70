"""The result of `sobol(method="sampling")`, from the sums of pick-freeze on the model itself."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, NoReturn, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._analyses.sobol.groups import (
    SET_FIELDS,
    GroupIndices,
    group_table,
    members,
    named_groups,
    pool,
    singles_of,
)
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._core.diagnostics import constant_notes
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.by_output import ByOutput
from jaxsurr._names.labels import Labels
from jaxsurr._names.outputs import Outputs, Part, places
from jaxsurr._names.tables import SHOWN_NOISE, IndexTable, Table

# The 97.5% point of Student's law for the mean of 8, 9, ... 16 blocks.
_STUDENT = dict(enumerate([2.365, 2.306, 2.262, 2.228, 2.201, 2.179, 2.160, 2.145, 2.131], 8))
# Among 128 pairs of a normal output, one has this share of the variance once in 40,000 studies.
_HEAVY_SHARE = 0.2


class Sums(NamedTuple):
    """What is kept of some pairs of points. Squares are in units of `size`, so none overflows."""

    size: Float[Array, " outputs"]  # the mean absolute value, where that is largest
    whole: Float[Array, "outputs sets"]  # these three are as in `Variances`, summed over the pairs
    main: Float[Array, "outputs sets"]
    total: Float[Array, "outputs sets"]
    noise: Float[Array, " outputs"]
    largest: Float[Array, " outputs"]  # the most that one pair adds to `whole`
    resolved: Bool[Array, " outputs"]  # whether any value is more than rounding around 0
    pairs: Int[Array, ""]  # those without a failed run
    failed: Int[Array, ""]
    failed_point: Float[Array, " d"]

    def in_units_of(self, size: Array) -> "Sums":
        """The same sums, for a `size` that is at least their own."""
        ratio = (self.size / xp.where(size > 0, size, 1)) ** 2
        whole, main, total = (a * ratio[..., None] for a in (self.whole, self.main, self.total))
        return Sums(size, whole, main, total, self.noise * ratio, self.largest * ratio, *self[6:])


def add(first: Sums, second: Sums) -> Sums:
    """The sums of two lots of pairs together. Both may have a leading axis of blocks."""
    size = xp.maximum(first.size, second.size)
    a, b = first.in_units_of(size), second.in_units_of(size)
    return Sums(
        size=size,
        whole=a.whole + b.whole,
        main=a.main + b.main,
        total=a.total + b.total,
        noise=a.noise + b.noise,
        largest=xp.maximum(a.largest, b.largest),
        resolved=a.resolved | b.resolved,
        pairs=a.pairs + b.pairs,
        failed=a.failed + b.failed,
        failed_point=xp.where(a.failed[..., None] > 0, a.failed_point, b.failed_point),
    )


def sampled_sets(inputs: JointLaw) -> list[tuple[int, ...]]:
    """The sets whose indices are measured: each input that varies, and then each group."""
    free = set(inputs.free)
    groups = (tuple(j for j in group if j in free) for group in named_groups(inputs).values())
    return list(dict.fromkeys([*((j,) for j in inputs.free), *filter(None, groups)]))


def _needs_emulator(name: str) -> property:
    def refuse(self: "SampledIndices") -> NoReturn:
        raise AttributeError(
            f"Sampling gives main and total indices, but not `{name}`. That needs an emulator, "
            "which the default method of sobol fits for up to 300 inputs."
        )

    return property(refuse)


class SampledIndices(IndexTable):
    """Main and total indices from `sobol(method="sampling")`. Those of a constant output are 0.

    Attributes:
        main: Each input's main (first-order) index.
        total: Each input's total index.
        main_interval: A 95% interval, with a last axis (low, high).
        total_interval: The same for `total`.
        noise: The share of the variance that is no input's, from repeated runs.
        variance: The model's variance, with any noise.
        constant: Whether each output is constant up to rounding.
        heavy_tails: Whether a single pair of points carries much of each output's variance.
        runs: The number of model runs, failed ones included.
        failed: How many runs gave NaN or infinity.
        failed_point: One of those, or NaN.
        converged: With a `tolerance`, whether every main and total interval came within it.
        emulator: `None`.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> def power(volts, amps):
        ...     return volts * amps
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> result = js.sobol(power, inputs, key=jax.random.key(0), runs=50_000, method="sampling")
        >>> print(result.main.round(2), result.total.round(2))
        [0.19 0.75] [0.25 0.81]
    """

    _law: JointLaw
    _sets: GroupIndices  # with an axis, after the output's, for the `sampled_sets`
    main: Float[Array, "*output d"]
    total: Float[Array, "*output d"]
    main_interval: Float[Array, "*output d 2"]
    total_interval: Float[Array, "*output d 2"]
    noise: Float[Array, "*output"]
    variance: Float[Array, "*output"]
    constant: Bool[Array, "*output"]
    heavy_tails: Bool[Array, "*output"]
    runs: int = eqx.field(static=True)
    failed: Int[Array, ""]
    failed_point: Float[Array, " d"]
    converged: bool | None = eqx.field(static=True, default=None)
    emulator: None = None
    _axis: Labels | None = eqx.field(static=True, default=None)
    _shortfall: tuple[str, ...] = eqx.field(static=True, default=())  # a tolerance's warning

    shapley, pairs, q2 = map(_needs_emulator, ("shapley", "pairs", "q2"))

    @property
    def names(self) -> tuple[str, ...]:
        """The inputs' names."""
        return self._law.names

    @property
    def aggregate(self) -> "SampledIndices":
        """The indices of all outputs together, each weighted by its variance."""
        if self.variance.ndim == 0:
            return self
        shares = {name: getattr(self, name) for name in (*SET_FIELDS, "_sets", "noise")}
        return dataclasses.replace(
            self,
            **jax.tree.map(functools.partial(pool, variance=self.variance), shares),
            variance=self.variance.sum(),
            constant=self.constant.all(),
            heavy_tails=self.heavy_tails.any(),
        )

    def group(self, names: str | Sequence[str | int]) -> GroupIndices:
        """The first-order and the total index of one of the groups in `Inputs.groups`.

        Args:
            names: The group's name, or its members by name or by 0-based position.
        """
        found = measured_group(self, members(self._law, names))
        if found is None:
            raise ValueError(
                "Sampling measures a group by runs of its own, so it must know the group "
                "beforehand: name it in js.Inputs(..., groups=[...]), or use the default method."
            )
        return found

    def _inputs(self) -> JointLaw:
        return self._law

    def _labels(self) -> Labels | None:
        return self._axis

    def _doubts_about_runs(self) -> tuple[str, ...]:
        return self._law.doubts

    def _doubts(self) -> Iterator[str]:
        yield from self._law.doubts
        yield from constant_notes(np.asarray(self.constant))
        if np.isnan(self.main).any():
            yield "Nearly every pair of points has a failed run, so there are no indices."
        if np.any(self.heavy_tails):
            yield (
                "One pair of points carries much of the variance: the output has heavy tails or "
                "rare events, and the intervals may be too narrow. Use more runs, or a logarithm."
            )
        yield from self._shortfall

    def _title(self) -> str:
        title, noise = f"Sobol' indices by sampling, from {self.runs:,} runs", self.aggregate.noise
        if noise >= SHOWN_NOISE:
            title = title + f", noise {float(noise):.3f} of the variance"
        if self.converged:
            title = title + ", within the tolerance"
        return title

    def _reading_notes(self) -> list[str]:
        if self._law.correlation is None:
            return []
        return [
            "The inputs are dependent. main is what an input tells of the output, through the "
            "inputs that go with it too; total is what the others cannot tell."
        ]

    def _columns(self) -> dict[str, Array]:
        names = ["main", "main_interval", "total", "total_interval"]
        return {name: getattr(self, name) for name in names}

    def _further_tables(self) -> list[Table]:
        return group_table(self._law, self.group)


def measured_group(result: SampledIndices, chosen: Bool[np.ndarray, " d"]) -> GroupIndices | None:
    """The indices of the inputs that `chosen` marks, if they are among the `sampled_sets`."""
    law, axis = result._law, result.variance.ndim
    sets, wanted = sampled_sets(law), tuple(j for j in law.free if chosen[j])
    if not wanted:  # fixed inputs alone
        return jax.tree.map(lambda a: a.take(chosen.argmax(), axis), singles_of(result))
    if wanted not in sets:
        return None
    return jax.tree.map(lambda a: a.take(sets.index(wanted), axis), result._sets)


def _block_weights(count: int) -> np.ndarray:
    """A weight for each of the successive blocks of a Sobol' sequence. They add up to 1.

    13 blocks are three nets, of 8, 4 and 1 blocks, and a larger net has less error for each point.
    So this is a compound rule (Hickernell, Kritzer, Kuo and Nuyens, 2012). The power 1/2 lies
    between what suits a rough model (0) and a smooth one (1 or more).
    """
    nets = [2**k for k in reversed(range(count.bit_length())) if count >> k & 1]
    weights = np.repeat(nets, nets) ** 0.5
    return weights / weights.sum()


def _shares(part: Array, whole: Array, eps: float) -> tuple[Array, Array]:
    """The ratio of two sums over the blocks, and its interval by the delta method."""
    count = len(part)
    weights = xp.asarray(_block_weights(count), part.dtype)[:, None, None]
    mean = xp.sum(weights * whole, axis=0)
    mean = xp.where(mean > 0, mean, 1)
    share = xp.sum(weights * part, axis=0) / mean
    variance = stop_gradient(xp.var((part - share[None] * whole) / mean[None], axis=0))
    margin = _STUDENT[count] * xp.sqrt(variance / (count - 1)) + max(1e-7, 10 * eps)
    interval = xp.stack([share - margin, share + margin], axis=-1)
    return xp.clip(share, 0, 1), xp.clip(interval, 0, 1)


def summarise(
    blocks: Sums, inputs: JointLaw, outputs: Outputs, eps: float
) -> list[dict[str, Array]]:
    """The arrays of `SampledIndices` for the whole output, and then for each named part.

    `blocks` has a leading axis of 8 to 16 blocks, and `eps` is the precision of the model's values.
    """
    size, pairs = blocks.size.max(axis=0), blocks.pairs.sum()
    blocks = blocks.in_units_of(size[None])
    whole = blocks.whole.mean(axis=2, keepdims=True)
    main, main_interval = _shares(blocks.main, blocks.whole, eps)
    total, total_interval = _shares(blocks.total - blocks.noise[..., None], blocks.whole, eps)
    noise = _shares(blocks.noise[..., None], whole, eps)[0][:, 0]
    summed = whole.sum(axis=(0, 2))
    variance = summed / xp.maximum(pairs, 1).astype(summed.dtype)
    # An interval takes the spread of blocks, which needs a finished pair in each.
    measured = xp.all(blocks.pairs > 0)
    constant = measured & ~((variance > (3 * eps) ** 2) & blocks.resolved.any(axis=0))

    def settled(shares: Array) -> Array:
        flat = constant.reshape(-1, *[1] * (shares.ndim - 1))
        return xp.where(measured, xp.where(flat, 0, shares), xp.nan)

    def by_input(shares: Array) -> Array:
        singles = shares[:, : len(inputs.free)]
        return xp.moveaxis(inputs.spread(xp.moveaxis(singles, 1, -1)), -1, 1)

    sets = GroupIndices(*map(settled, (main, total, main_interval, total_interval)))
    flat = {
        "_sets": sets,
        **{name: by_input(getattr(sets, name)) for name in SET_FIELDS},
        "noise": settled(noise),
        "variance": settled(variance * size * size),
        "constant": constant,
        "heavy_tails": ~constant & (blocks.largest.max(axis=0) > _HEAVY_SHARE * summed),
    }
    failures = {
        "failed": blocks.failed.sum(dtype=np.int32),
        "failed_point": blocks.failed_point[xp.argmax(blocks.failed > 0)],
    }

    def part_of(place: slice, shape: tuple[int, ...]) -> dict[str, Array]:
        return jax.tree.map(lambda a: a[place].reshape(shape + a.shape[1:]), flat) | failures

    found = [part_of(slice(None), outputs.shape)]
    if not isinstance(outputs, Part):
        found = found + [part_of(p, outputs.parts[n].shape) for n, p in places(outputs).items()]
    return found


def sampled_indices(
    arrays: list[dict[str, Array]], inputs: JointLaw, outputs: Outputs, runs: int
) -> SampledIndices:
    """The result, from the arrays of `summarise`."""

    def build(fields: dict, labels: Labels | None) -> SampledIndices:
        return SampledIndices(_law=inputs, **fields, runs=runs, _axis=labels)

    if isinstance(outputs, Part):
        return build(arrays[0], outputs.axis)
    each = map(build, arrays[1:], (part.axis for part in outputs.parts.values()))
    return cast(SampledIndices, ByOutput(outputs, tuple(each), build(arrays[0], None)))
