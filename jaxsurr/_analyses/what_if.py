"""An emulator under other laws of its inputs. Every analysis takes it as it takes the emulator."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import ClassVar, NoReturn

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxsurr._analyses.runs import finished_points
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.precision import is_eager
from jaxsurr._backend.primitives import ndtri, set_at, stop_gradient
from jaxsurr._core.checks import is_traced
from jaxsurr._core.diagnostics import name_some, names_of
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.moments import joint_points
from jaxsurr._emulators.runs import CrossFit, FitNumber
from jaxsurr._inputs.inputs import Inputs, joint_law
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.matching import match_names

_CHECKED_POINTS = 4096
# Of the emulator's own law, about 2 / runs lies beyond the runs. A what-if may have this much more.
_TOLERATED_SHARE = 0.01
_FAR_SCORE = 4.0  # standard deviations from what a correlated partner's value leads one to expect

# An input's position, its codes in the new law, and the emulator's codes of the same categories.
_Recoding = tuple[int, tuple[float, ...], tuple[float, ...]]


class WhatIf(FittedSurrogate):
    """The emulator `base` with other `inputs`. Its `q2` is a share of the variance under those."""

    kind: ClassVar[str] = "what-if"

    base: FittedSurrogate
    recodings: tuple[_Recoding, ...] = eqx.field(static=True)
    spread: Float[Array, " outputs"]  # the output's deviation, in the base's standardised units

    def in_base_coding(self, x: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """The points as the base knows them. A shorter list of categories has other codes."""
        for j, new, old in self.recodings:
            nearest = xp.argmin(xp.abs(x[:, j, None] - xp.asarray(new, x.dtype)[None]), axis=1)
            x = set_at(x, np.s_[:, j], xp.asarray(old, x.dtype)[nearest])
        return x

    def _inputs(self) -> object:
        return names_of(self.base)  # `failed_point` has the base's codes of categories

    def cross_fit(self) -> CrossFit:
        cross, spread = self.base.cross_fit(), self.spread
        return cross._replace(
            scale=cross.scale * spread,
            values=cross.values / spread[:, None],
            residuals=cross.residuals / spread[:, None],
            scatter=cross.scatter / spread**2,
        )

    def standardised(self, x: Float[Array, "n d"], fit: FitNumber) -> Float[Array, "n outputs"]:
        return self.base.standardised(self.in_base_coding(x), fit) / self.spread[None]

    def uncertainty(self, x: Float[Array, "n d"]) -> Float[Array, "n outputs"]:
        return self.base.uncertainty(self.in_base_coding(x))

    def cost(self) -> int:
        return self.base.cost()

    @classmethod
    def fit(cls, runs: object, order: int) -> NoReturn:
        raise TypeError("A what-if is made from a fitted emulator.")

    @classmethod
    def from_file(cls, stored: object) -> NoReturn:
        raise TypeError("No file holds a what-if.")

    def to_file(self) -> NoReturn:
        raise TypeError("A what-if cannot be saved: save the emulator that it was asked of.")

    def file_version(self) -> NoReturn:
        self.to_file()


def _new_law(old: JointLaw, given: object) -> JointLaw:
    """The laws that are given, and the old ones of the other inputs, in the old order."""
    new = joint_law(given)
    places = match_names(
        "inputs",
        [(name, k) for k, name in enumerate(new.names)],
        old.names,
        noun="distribution",
        defaults=dict.fromkeys(old.names),
        allow_others=False,
        or_position=isinstance(given, list | tuple),
    )
    laws, given_laws = list(old.marginals), new.marginals
    for j, k in enumerate(places):
        if k is None:
            continue
        before, laws[j] = laws[j], given_laws[k]
        if before.is_fixed() and not (laws[j].is_fixed() and laws[j].text() == before.text()):
            raise ValueError(
                f"Input {old.names[j]!r} was fixed in every run, so the emulator cannot say what "
                "another value would do."
            )
    # Only a whole `Inputs` states how the inputs go together. A fixed input goes with none.
    source, order = old, list(range(old.dim))
    if isinstance(given, Inputs) and None not in places:
        source, order = new, [k for k in places if k is not None]
    elif new.correlation is not None:
        raise ValueError("inputs with correlations must name every input of the emulator.")
    varies = [j for j, k in enumerate(order) if k in source.correlated and not laws[j].is_fixed()]
    pairs = {
        (old.names[a], old.names[b]): source.correlation[order[a], order[b]]  # pyright: ignore[reportOptionalSubscript]
        for a, b in itertools.combinations(varies, 2)
    }
    return JointLaw(laws, names=old.names, groups=old.groups, correlation=pairs or None)


def _recodings(old: JointLaw, new: JointLaw) -> tuple[_Recoding, ...]:
    found = []
    for j in old.unordered:
        codes = dict(zip(old.labels(j), old.levels(j)[0].tolist(), strict=True))
        law = new.marginals[j]
        if j in new.discrete_laws():
            labels, own = new.labels(j), new.levels(j)[0].tolist()
        elif law.is_fixed() and not is_traced(law):
            labels = own = [float(law.support()[0])]
        else:
            labels, own = [law.text()], []
        if unknown := [label for label in labels if label not in codes]:
            raise ValueError(
                f"Input {old.names[j]!r} has no category {unknown[0]!r} that the emulator knows: "
                f"use some of {name_some(old.labels(j), 20)}."
            )
        found.append((j, tuple(own), tuple(codes[label] for label in labels)))
    return tuple(found)


def _standardised_anew(fit: WhatIf) -> tuple[WhatIf, Float[Array, "n d"], Float[Array, "n d"]]:
    """The what-if with its moments; and some of its points, with the base's normal scores."""
    fit, cross = fit.with_moments(), fit.base.cross_fit()
    whole = (
        fit.variance.ravel() / xp.where(cross.scale > 0, cross.scale, 1) ** 2 + cross.unexplained
    )
    # Below the rounding of the fit, nothing is left that could be divided among the inputs.
    whole = xp.maximum(whole, (100 * xp.finfo(whole.dtype).eps) ** 2)
    q2 = xp.where(cross.scale > 0, 1 - cross.unexplained / whole, xp.nan).reshape(fit.q2.shape)
    x = fit.in_base_coding(joint_points(fit.inputs, _CHECKED_POINTS))
    scores = ndtri(xp.clip(fit.base.inputs.cdf(x), 1e-6, 1 - 1e-6))
    # The results are the same for any scale, so this needs no derivative.
    return dataclasses.replace(fit, spread=xp.sqrt(stop_gradient(whole)), q2=q2), x, scores


def _beyond_the_runs(base: FittedSurrogate, x: np.ndarray, scores: np.ndarray) -> Iterator[str]:
    """Warnings for the points `x` of a what-if, where the base has seen nothing like them."""
    old, runs = base.inputs, finished_points(base)
    names = list(old.outside(x))
    tolerated = _TOLERATED_SHARE + 2 / base.runs
    if runs is not None and len(runs):
        slack = 2 * np.ptp(runs, axis=0) / len(runs)  # twice the gap between evenly spread runs
        beyond = (x < runs.min(axis=0) - slack) | (x > runs.max(axis=0) + slack)
        names = names + [old.names[j] for j in old.free if beyond[:, j].mean() > tolerated]
    if names:
        yield (
            f"The new law of {name_some(list(dict.fromkeys(names)))} reaches beyond the runs. The "
            "emulator extrapolates there, and the intervals do not allow for that."
        )
    for a, b, r in old.pairs():
        j, k = old.names.index(a), old.names.index(b)
        surprise = np.abs(scores[:, j] - r * scores[:, k]) / np.sqrt(1 - r * r)
        if not {j, k} & set(old.tied) and np.mean(surprise > _FAR_SCORE) > _TOLERATED_SHARE:
            yield (
                f"The new laws combine {a!r} and {b!r} in ways that their correlation of {r:.2g} "
                "kept out of the runs. The emulator extrapolates there."
            )


def what_if(base: FittedSurrogate, inputs: object) -> tuple[FittedSurrogate, tuple[str, ...]]:
    """The emulator with other laws for some or all of its inputs, and the warnings that adds."""
    law = _new_law(base.inputs, inputs)
    law.varying()  # refuses inputs that are all fixed
    fields = {f.name: getattr(base, f.name) for f in dataclasses.fields(FittedSurrogate)}
    fit = WhatIf(
        **fields | {"inputs": law, "points": None},
        base=dataclasses.replace(base, labels=None),
        recodings=_recodings(base.inputs, law),
        spread=np.ones(base.q2.size, base.q2.dtype),  # pyright: ignore[reportArgumentType]
    )
    found, x, scores = fit.compute_once(_standardised_anew)
    doubts = ()
    if is_eager(base, x):
        doubts = tuple(_beyond_the_runs(base, np.asarray(x), np.asarray(scores)))
    provenance = base.provenance._replace(doubts=base.provenance.doubts + doubts)
    changed = {n: getattr(found, n) for n in ("mean", "variance", "heavy_tails", "q2", "spread")}
    return dataclasses.replace(fit, **changed, provenance=provenance), doubts
