"""Reasons to distrust a result: where its points do not fit the stated inputs."""

import numpy as np

from jaxsurr._backend.arrays import as_numpy
from jaxsurr._backend.primitives import ndtri
from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_traced
from jaxsurr._core.diagnostics import name_some
from jaxsurr._inputs.copula import FALSE_ALARM, TESTED_ROWS, misfit_pairs
from jaxsurr._inputs.correlation import has_no_order
from jaxsurr._inputs.discrete import ROUNDING
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._inputs.marginals import Fixed, Uniform

_FEW_LEVELS = 10  # with more, a smooth model has little room to stray between them
# A discrete input is not covered if values beyond its runs hold this share of its variance.
_UNSEEN_VARIANCE = 0.2
# A point is far out if the inputs' law reaches it with less than this chance, in all the points
# asked at once, and it lies this many standard deviations further still.
_FAR_CHANCE, _FAR_MARGIN = 1e-4, 0.5
_EDGE_SCORE = 2.3  # a bounded input's edge has an infinite normal score, but is near the runs


def few_levels(inputs: JointLaw, x: EitherArray) -> tuple[int, ...]:
    """For each continuous input that repeats a few values, as in a grid, their number; else 0."""
    counts = [0] * inputs.dim
    if is_traced(x):
        return tuple(counts)
    x = np.asarray(x)
    for j in set(inputs.free) - set(inputs.discrete):
        count = len(np.unique(x[:, j].astype(np.float32)))
        if count <= _FEW_LEVELS and 3 * count <= 2 * len(x):
            counts[j] = count
    return tuple(counts)


def doubts_about(
    inputs: JointLaw, x: EitherArray, sample: np.ndarray | slice = np.s_[:]
) -> tuple[str, ...]:
    """Every doubt, as a sentence, that a result from the flat points `x` should carry.

    `sample` picks the rows that are independent of each other.
    """
    doubts = [*inputs.doubts, *_misfits(inputs, x, sample)]
    counts = dict(zip(inputs.names, few_levels(inputs, x), strict=True))
    if sparse := [name for name, count in counts.items() if count]:
        doubts.append(
            f"The data have few distinct values (at most {max(counts.values())}) of the continuous "
            f"{name_some(sparse)}, and show nothing of the model between them: the indices may be "
            "wrong. Add runs there, or state such an input as Integer or Categorical."
        )
    return tuple(doubts)


def _misfits(inputs: JointLaw, x: EitherArray, sample: np.ndarray | slice) -> tuple[str, ...]:
    """Sentences on the ranges, distributions and dependence that the points `x` contradict."""
    if is_traced((inputs, x)) or not inputs.free:
        return ()
    x, found = np.asarray(x, float), []
    if outside := inputs.outside(x):
        found.append(f"The data lie outside the stated range of {name_some(outside)}.")
    if others := [name for name in _of_another_law(inputs, x[sample]) if name not in outside]:
        found.append(
            f"The data do not follow the stated distribution of {name_some(others)}: the indices "
            "may be wrong."
        )
    return (*found, *_dependence(inputs, x[sample]))


def _of_another_law(inputs: JointLaw, x: np.ndarray) -> list[str]:
    """Kolmogorov's distance, against the Dvoretzky-Kiefer-Wolfowitz bound, which allows ties."""
    x = np.sort(x[np.random.default_rng(0).permutation(len(x))[:TESTED_ROWS]], axis=0)
    n, free = len(x), np.array(inputs.free)
    gap = np.maximum(2 * ROUNDING * np.abs(x), 1e-30)
    for j in inputs.discrete:
        gap[:, j] = np.diff(inputs.levels(j)[0]).min() / 2
    with as_numpy(inputs) as in_hand:
        before, after = np.asarray(in_hand.cdf(np.stack([x - gap, x + gap])))
        # At its lower end a law from data may have an atom, such as the days without rain.
        before = np.where(x <= np.asarray(in_hand.low), 0, before)
    rank = (np.arange(n)[:, None] + 0.5) / n
    distance = np.maximum(before - rank, rank - after).max(axis=0)[free]
    limit = np.sqrt(np.log(2 * len(free) / FALSE_ALARM) / (2 * n))
    return [inputs.names[j] for j in free[distance > limit]]


def _dependence(inputs: JointLaw, x: np.ndarray) -> list[str]:
    varying = inputs.varying()
    stated = np.eye(varying.dim) if varying.correlation is None else np.asarray(varying.correlation)
    laws = varying.discrete_laws()
    unordered = [j in laws and has_no_order(laws[j]) for j in range(varying.dim)]
    for j, k, gap in misfit_pairs(inputs.narrow(x), unordered, stated):
        pair = f"{varying.names[j]!r} and {varying.names[k]!r}"
        if any(pair in doubt for doubt in inputs.doubts):
            continue
        if stated[j, k] == 0:
            return [
                f"Inputs {pair} are not independent in the data (rank correlation {gap:.2f}): the "
                "indices assume that they are."
            ]
        return [
            f"Inputs {pair} do not depend on each other in the data as their stated correlation of "
            f"{stated[j, k]:.2f} implies (a rank correlation is off by {gap:.2f}): the indices "
            "may be wrong."
        ]
    return []


def values_never_run(inputs: JointLaw, x: np.ndarray) -> tuple[str, ...]:
    """A sentence on the values of discrete inputs of which the finished runs `x` tell nothing.

    Those are categories that no run had, and weighty numbers beyond the least or the largest run.
    """
    found = []
    for j in inputs.discrete if len(x) else ():
        law = inputs.discrete_laws()[j]
        (values, chances), seen = law.levels(), law.nearest(x[:, j])
        unseen = ~np.isin(range(len(values)), seen)
        if j not in inputs.unordered:
            unseen[seen.min() : seen.max()] = False
            mean, std = law.moments()
            if np.sum(unseen * chances * (values - mean) ** 2) < _UNSEEN_VARIANCE * std**2:
                continue
        if unseen.any():
            labels = [label for label, lacks in zip(law.labels(), unseen, strict=True) if lacks]
            listed, chance = name_some(labels, 3), chances[unseen].sum()
            found.append(f"{inputs.names[j]!r} at {listed} (probability {chance:.2g})")
    if not found:
        return ()
    more = f"; and so for {len(found) - 3} more inputs" if len(found) > 3 else ""
    return (
        f"No finished run has {'; or '.join(found[:3])}{more}. What the model does there is in no "
        "index, prediction or interval: add runs with those values, and use js.fit.",
    )


def far_out(inputs: JointLaw, x: EitherArray) -> list[str]:
    """The inputs in which some of the points `x` lie where no run is likely to have been."""
    is_even = all(isinstance(law, Uniform | Fixed) for law in inputs.families)
    if is_traced((inputs, x)) or not x.size or (is_even and not inputs.correlated):
        return []
    x = np.asarray(x, float).reshape(-1, inputs.dim)
    chance = _FAR_CHANCE / len(x)
    with as_numpy(inputs) as law:
        margin = _FAR_MARGIN * np.asarray(law.std)
        ends = np.stack([np.fmin.reduce(x) + margin, np.fmax.reduce(x) - margin])
        below, above = np.asarray(law.cdf(ends))
        far = (below < chance) | (above > 1 - chance)
        far[list(inputs.discrete)] = False
        # Correlated inputs may each be ordinary, and yet never occur together.
        if len(joined := np.setdiff1d(inputs.correlated, inputs.tied).astype(int)) > 1:
            precision = np.linalg.inv(np.asarray(law.correlation)[np.ix_(joined, joined)])
            z = np.asarray(ndtri(law.cdf(x)[:, joined])).clip(-8, 8)
            surprises = np.abs(np.stack([z, z.clip(-_EDGE_SCORE, _EDGE_SCORE)]) @ precision)
            limit = (_FAR_MARGIN - ndtri(chance)) * np.sqrt(np.diag(precision))
            far[joined] |= (surprises.min(axis=0) > limit).any(axis=0)
    return [inputs.names[j] for j in np.flatnonzero(far)]
