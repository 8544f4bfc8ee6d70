"""What a study found about one output, in sentences for a reader who does not know the methods."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsurr._analyses.distribution import Distribution, Statistic
from jaxsurr._analyses.effects import Effect
from jaxsurr._analyses.emulator import Emulator
from jaxsurr._analyses.sobol.result import SobolIndices
from jaxsurr._emulators.base import POOR_Q2
from jaxsurr._inputs.inputs import joint_law
from jaxsurr._names.tables import value_text, view_of

NEGLIGIBLE = 0.01  # an input whose total share is surely below this can be fixed
_WORTH_NAMING, _MOST_NAMED = 0.05, 4  # the inputs that matter: their least share, and how many
_GOOD_Q2 = 0.99
_STEADY = 0.9  # a curve runs one way if its net change is this much of all its ups and downs


class Studied(NamedTuple):
    """The analyses of one output. Of an array, single numbers are given for its `entry`."""

    indices: SobolIndices[Emulator]
    distribution: Distribution
    effects: dict[int, Effect]  # of the leading inputs, by position, the largest share first
    chance: Statistic | None
    entry: tuple[int, ...]  # the one that varies most

    @property
    def subject(self) -> str:
        """What the single numbers are of."""
        return self.words_for(self.entry)

    def entry_for(self, j: int) -> tuple[int, ...]:
        """The entry that an input moves most. At another it may do nothing, or the opposite."""
        return largest_entry(np.ptp(np.asarray(self.effects[j].value), axis=-1))

    def words_for(self, entry: tuple[int, ...]) -> str:
        """One entry of the output, in words."""
        if not entry:
            return "the result"
        labels = view_of(self.indices).labels
        if labels and len(entry) == 1:
            return f"the result at {labels.text(entry[0])}"
        return f"entry {', '.join(map(str, entry))} of the result"


def largest_entry(values: ArrayLike) -> tuple[int, ...]:
    """The position of the largest number in an array."""
    return tuple(map(int, np.unravel_index(np.argmax(np.nan_to_num(values)), np.shape(values))))


def percent(share: float) -> str:
    """A share with the digits that a reader needs, and never a bare 0% or 100%."""
    nearest_end = min(share, 1 - share)
    if nearest_end >= 0.095:
        return f"{share:.0%}"
    if nearest_end >= 0.0005:
        return f"{share:.1%}"
    return "under 0.1%" if share < 0.5 else "over 99.9%"


def _listed(words: Sequence[str], most: int = 8) -> str:
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _spread(study: Studied) -> Iterator[str]:
    values, _ = view_of(study.distribution).at(study.entry)
    mean, low, high = (value_text(values[k], values[[2, 4]], 3) for k in (0, 2, 4))
    opening = f"{study.subject[0].upper()}{study.subject[1:]}"
    if study.entry:
        size = study.distribution.mean.size
        opening = f"The result has {size:,} entries. The one that varies most, {study.subject},"
    yield f"{opening} is {mean} on average. Nine times in ten it lies between {low} and {high}."
    if study.chance is not None:
        view = view_of(study.chance)
        entry = largest_entry(study.chance.value)
        value, (low, high) = (column[0] for column in view.at(entry))
        limits = str(view.rows[0]).removeprefix("probability ")
        amount = f"{percent(value)}, and very likely between {percent(low)} and {percent(high)}"
        if low <= 0:
            amount = f"at most {percent(high)}"
        elif high >= 1:
            amount = f"at least {percent(low)}"
        if entry:
            amount = f"highest for {study.words_for(entry)}: {amount}"
        yield f"The chance that it is {limits} is {amount}."


def _direction(effect: Effect, entry: tuple[int, ...], is_category: bool) -> str:
    value, band = np.asarray(effect.value)[entry], np.asarray(effect.interval)[entry]
    if band[:, 0].max() <= band[:, 1].min():
        return "it has no clear direction by itself"
    x = [
        f"“{v}”" if is_category else value_text(v, digits=3) for v in np.asarray(effect.x).tolist()
    ]
    if is_category:
        return f"the result is highest for {x[value.argmax()]}, and lowest for {x[value.argmin()]}"
    change = value[-1] - value[0]
    if abs(change) < _STEADY * np.abs(np.diff(value)).sum():
        return (
            f"the result is highest near {x[value.argmax()]}, and lowest near {x[value.argmin()]}"
        )
    verb = "raises" if change > 0 else "lowers"
    return f"going from {x[0]} to {x[-1]} {verb} the result by {value_text(abs(change), digits=3)}"


def _what_matters(study: Studied) -> Iterator[str]:
    whole, law = study.indices.aggregate, joint_law(study.indices.emulator.inputs)
    shares = np.asarray(whole.shapley)
    order = list(study.effects)
    named = [j for j in order[:_MOST_NAMED] if shares[j] >= _WORTH_NAMING] or order[:1]
    for rank, j in enumerate(named):
        name, entry = law.names[j], study.entry_for(j)
        direction = _direction(study.effects[j], entry, j in law.unordered)
        role = "matters most, with" if rank == 0 else "accounts for"
        where = f" It does most to {study.words_for(entry)}. There," if entry else " On average,"
        yield f"“{name}” {role} {percent(shares[j])} of the variation.{where} {direction}."
    together = 1 - float(np.sum(whole.main) + whole.noise)
    if law.correlation is not None:
        yield "Some inputs go together, and share the credit for what they cause jointly."
    elif together >= 2 * _WORTH_NAMING:
        yield (
            f"About {percent(together)} of the variation arises only from inputs in combination, "
            "so the effect of one depends on the values of others."
        )
    if whole.noise >= NEGLIGIBLE:
        yield f"{percent(float(whole.noise))} of the variation is the model's own randomness."


def _what_can_be_fixed(study: Studied) -> str:
    whole, law = study.indices.aggregate, joint_law(study.indices.emulator.inputs)
    most = np.asarray(whole.total_interval)[:, 1]
    if law.correlation is not None:  # a small total may only mean that another input stands in
        most = np.maximum(most, np.asarray(whole.shapley_interval)[:, 1])
    idle = [j for j in law.free if most[j] < NEGLIGIBLE]
    if not idle:
        return "No input can be shown to matter so little (under 1%) that it could be fixed."
    names, limit = _listed([f"“{law.names[j]}”" for j in idle]), percent(float(most[idle].sum()))
    limit = limit if limit.startswith("under") else f"at most {limit}"
    if len(idle) == 1:
        return f"{names} can be fixed at a typical value: it accounts for {limit} of the variation."
    return f"{names} can be fixed at typical values: together they account for {limit}."


def _trust(study: Studied) -> str:
    whole = study.indices.aggregate
    q2, noise = float(whole.q2), float(whole.noise)
    verdict = "That is close, so the figures here can be relied on within their stated ranges."
    if not q2 >= POOR_Q2 * (1 - noise):
        verdict = "That is poor: go by the stated ranges, and make more runs before you decide."
    elif q2 < _GOOD_Q2 * (1 - noise):
        verdict = "That is enough to rank the main inputs; small shares are rough."
    elif study.indices.warnings:
        verdict = "That is close, but see the warnings."
    return (
        f"These findings come from {study.indices.runs:,} runs of the model, through a fast "
        f"stand-in for it. On runs that it had not seen, the stand-in predicted "
        f"{percent(max(q2, 0))} of the variation. {verdict}"
    )


def findings(study: Studied) -> list[str]:
    """The spread of the output, what matters, what can be fixed, and how far to trust that."""
    if np.all(study.indices.constant):
        return ["The result was the same in every run, so no input can be seen to matter."]
    if np.isnan(study.indices.aggregate.main).any():
        return ["Too few runs finished to say anything."]
    return [*_spread(study), *_what_matters(study), _what_can_be_fixed(study), _trust(study)]
