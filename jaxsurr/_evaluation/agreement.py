"""The one structure that the results of all runs must have, given or learnt from them."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import Float, PyTree

from jaxsurr._core.diagnostics import name_some
from jaxsurr._evaluation.structure import Convert, IncompleteOutputError, take_apart
from jaxsurr._names.outputs import SCALAR, Group, Outputs, Part, places, stack

Values = Float[np.ndarray, "runs ..."]
COMMON_GRID = "If the length depends on the inputs, pad or resample each result to a common grid."


class OutputChangedError(ValueError):
    """A run's result has other names, labels or shapes than those of the runs before it."""


def fits(shape: tuple[int, ...], other: tuple[int, ...]) -> bool:
    """Whether two shapes agree but for axes of length 1."""
    return [size for size in shape if size != 1] == [size for size in other if size != 1]


def is_array(outputs: Outputs) -> bool:
    """Whether the output can stand for one array."""
    return isinstance(outputs, Part) or outputs.form == "array"


def on_lengths(sizes: Collection[int]) -> str:
    """Sentences on results that have these sizes, if they differ."""
    if len(set(sizes)) < 2:
        return ""
    return (
        f"The results differ in length, from {min(sizes):,} to {max(sizes):,} numbers, and the "
        f"short ones count as failed. {COMMON_GRID} on_failure='drop' keeps the longest alone, "
        "which is right only if the others are of runs that gave up."
    )


def _as_argument(outputs: Outputs) -> tuple[int, ...] | dict[str, tuple[int, ...]]:
    """What to give `blackbox` as `output_shape`."""
    if is_array(outputs):
        return outputs.shape
    return {name: part.shape for name, part in outputs.parts.items()}


def _is_ragged(outputs: Outputs) -> bool:
    """Whether the output is a list or a tuple whose entries made no one array."""
    return isinstance(outputs, Group) and outputs.form in ("list", "tuple")


def _goes_by_position(known: Outputs, seen: Outputs) -> bool:
    """Whether to match two structures by position: one has no names, and both can be arrays."""
    if not (isinstance(known, Part) or isinstance(seen, Part)):
        return False
    return all(is_array(outputs) or _is_ragged(outputs) for outputs in (known, seen))


def _describe(name: str, seen: tuple[int, ...], known: tuple[int, ...]) -> str:
    part = f" for {name!r}" if name else ""
    return f"shape {seen}{part} in place of {known}"


def _describe_names(known: Outputs, seen: Outputs) -> str:
    if isinstance(seen, Part):
        return f"shape {seen.shape} in place of the outputs {name_some(list(known.parts))}"
    if isinstance(known, Part):
        return f"the outputs {name_some(list(seen.parts))} in place of shape {known.shape}"
    phrases = []
    if missing := [name for name in known.parts if name not in seen.parts]:
        phrases.append(f"no {name_some(missing)}")
    if extra := [name for name in seen.parts if name not in known.parts]:
        phrases.append(f"also {name_some(extra)}")
    return " and ".join(phrases)


def _compare(known: Outputs, seen: Outputs) -> tuple[str, str]:
    """How `seen` differs, as a word and as a phrase to follow "returned".

    The word is "same", "shorter", "longer", "relabelled" or "other".
    """
    if _goes_by_position(known, seen):
        if _is_ragged(seen) and seen.size <= known.size:
            return "shorter", "rows of unequal length"
        if _is_ragged(known) and seen.size >= known.size:
            return "longer", _describe_names(known, seen)
        pairs = {"": tuple(o if isinstance(o, Part) else Part(o.shape) for o in (known, seen))}
    elif known.parts.keys() == seen.parts.keys():
        pairs = {name: (part, seen.parts[name]) for name, part in known.parts.items()}
    else:
        word = "other"
        if is_array(known) and is_array(seen):  # a Series may end early, as an array may
            if seen.parts.keys() < known.parts.keys():
                word = "shorter"
            elif seen.parts.keys() > known.parts.keys():
                word = "longer"
        return word, _describe_names(known, seen)
    found: dict[str, str] = {}
    for name, (old, new) in pairs.items():
        if new.size != old.size:
            word = "shorter" if new.size < old.size else "longer"
            found.setdefault(word, _describe(name, new.shape, old.shape))
        elif not fits(new.shape, old.shape):
            found.setdefault("other", _describe(name, new.shape, old.shape))
        elif old.axis and new.axis and old.axis != new.axis:
            found.setdefault(
                "relabelled", f"another index for {name!r}" if name else "another index"
            )
    for word in ("other", "shorter", "longer", "relabelled"):
        if word in found:
            return word, found[word]
    return "same", ""


class Agreement:
    """Brings the results of runs into one structure.

    Unless that is given, it is the structure of the first whole result. The first results may be
    short ones of failed runs, so a longer one replaces them until `patience` runs have agreed.

    Attributes:
        outputs: The structure, or `None` before any result has shown one.
        patience: How many runs may agree before the structure is settled.
        restarts: How often a longer result has shown that all runs before it had failed.
        discarded: A sentence on the last such runs.
        sizes: How many numbers the finite results had.
        trailing: The axes that each number has besides: one for a value and its slopes, or none.
    """

    def __init__(self, given: Outputs | None) -> None:
        self.outputs, self._given, self.patience = given, given, 0
        self.restarts, self.discarded = 0, ""
        self._agreed, self._is_fixed, self._is_assumed = 0, given is not None, False
        self._takes_labels = True
        self.trailing: tuple[int, ...] = ()
        self.sizes: set[int] = set()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one run's values."""
        return (self.outputs or SCALAR).shape + self.trailing

    @property
    def is_settled(self) -> bool:
        """Whether the shape can change no more."""
        return self._is_fixed or self._agreed > self.patience

    def fix(self, guess: Outputs = SCALAR) -> Outputs:
        """Allow no other shape from here on. If no run has shown one, take that of `guess`."""
        if self.outputs is None:
            self.outputs, self._is_assumed = guess, True
        self._is_fixed = True
        return self.outputs

    def accept(self, seen: Outputs, values: Values) -> Values:
        """The values of runs with the structure `seen`, in the agreed one, which may change.

        Raises `IncompleteOutputError` if they are too short.
        """
        whole = int(np.isfinite(values).reshape(len(values), -1).all(axis=1).sum())
        if seen == SCALAR and not whole:  # a bare NaN is a failed run of any model
            return np.multiply.outer(values.reshape(len(values), -1).sum(1), np.ones(self.shape))
        if whole:
            self.sizes.add(seen.size)
        if self._given is None and is_array(seen) and seen.size == 1:
            seen, values = SCALAR, values.reshape(-1, *self.trailing)
        known = self.outputs
        if known is None or (whole and not self._agreed and not self._is_fixed):
            known = self.outputs = seen
        elif seen != known:
            known = self._reconcile(known, seen, whole)
        self._agreed += whole
        if not _goes_by_position(known, seen) and list(known.parts) != list(seen.parts):
            flat, where = values.reshape(len(values), -1, *self.trailing), places(seen)
            values = np.hstack([flat[:, where[name]] for name in known.parts])
        return values.reshape(len(values), *self.shape)

    def _reconcile(self, known: Outputs, seen: Outputs, whole: int) -> Outputs:
        """The structure to go on with, after a result that is not exactly as `known`."""
        word, what = _compare(known, seen)
        if word == "same":
            if self._takes_labels and self._lacks_labels(known, seen):
                self.outputs = seen
                return seen
            return known
        if word == "relabelled" and self._given is not None:
            self.outputs, self._takes_labels = self._given, False
            return self._given
        if word == "longer" and whole and not self.is_settled:
            self.discarded = f"The first {self._agreed} run(s) returned {_compare(seen, known)[1]}."
            self.outputs, self._agreed = seen, 0
            self.restarts += 1
            return seen
        mistake = self._mistake(word, what, known, seen)
        if word == "shorter" or (not whole and self._given is None and not self._is_assumed):
            raise IncompleteOutputError(what, mistake)
        raise mistake

    def _lacks_labels(self, known: Outputs, seen: Outputs) -> bool:
        """Whether `seen` is `known`, number by number, with names or labels added."""
        if isinstance(known, Part):
            return known.axis is None and known.shape == seen.shape
        shapes = [[(name, p.shape) for name, p in each.parts.items()] for each in (known, seen)]
        return known is self._given and shapes[0] == shapes[1] and known.shape == seen.shape

    def _mistake(self, word: str, what: str, known: Outputs, seen: Outputs) -> ValueError:
        remedy = f"pass js.blackbox(f, output_shape={_as_argument(seen)})"
        if self._given is not None:
            return ValueError(
                f"The model returned {what}, but output_shape is {_as_argument(self._given)}: "
                f"{remedy}."
            )
        if self._is_assumed:
            return ValueError(
                f"The model returned {what}. Under jit or vmap, and for a derivative that does not "
                f"begin with a whole result, the shape must be known in advance: {remedy}."
            )
        message = f"The model's output changes between runs: it returned {what}."
        if word == "longer":
            message += f" {COMMON_GRID} If the shorter results are those of failed runs, {remedy}."
        elif word == "relabelled":
            message += " Give all runs one index, or return arrays to match by position."
        return OutputChangedError(message)


def stack_rows(
    rows: Sequence[PyTree], convert: Convert, by_name: bool, sizes: set[int]
) -> tuple[Outputs, Values]:
    """The structure and the values of a list of results. A short or missing one gives NaN.

    The sizes of the finite results are added to `sizes`.
    """
    found: dict[int, tuple[Outputs, Values]] = {}
    for k, row in enumerate(rows):
        try:
            outputs, arrays = take_apart(row, convert, by_name=by_name)
        except IncompleteOutputError:
            continue
        if arrays:
            found[k] = outputs, np.asarray(stack(outputs, arrays))[None]
    if not found:
        return SCALAR, np.full(len(rows), math.nan)
    best = max(found.values(), key=lambda pair: (np.isfinite(pair[1]).all(), pair[0].size))
    agreement = Agreement(Part(best[0].shape) if is_array(best[0]) else None)
    agreement.accept(*best)
    agreement.fix()
    values = np.full((len(rows), *agreement.shape), math.nan)
    for k, pair in found.items():
        try:
            values[k] = agreement.accept(*pair)[0]
        except IncompleteOutputError:
            continue
        except ValueError:
            what = _compare(agreement.fix(), pair[0])[1]
            raise OutputChangedError(
                f"The model's output changes between runs: row {k} has {what}."
            ) from None
    sizes |= agreement.sizes
    return agreement.fix(), values
