"""Whether a design's values reach the program whole, through placeholders like `{k:10.4f}`."""

import collections
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxsurr._cli.program.placeholders import Slot, Value
from jaxsurr._cli.program.program import MOST_SEED, SEED, Program
from jaxsurr._cli.tables import numbers
from jaxsurr._core.diagnostics import name_some
from jaxsurr._inputs.joint import JointLaw

# Values that are written alike in one run of 25 or more. Rounding to 25 even steps leaves an error
# of 0.16% of the input's variance, which the indices take for noise.
_LARGEST_SHARE_ALIKE = 0.04
# A screening takes differences over steps that may be a thousandth of an input's spread.
_LARGEST_SCREENING_ERROR = 1e-6
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d+)")


def _loss(values: Sequence[Value], texts: list[str], is_discrete: bool, is_screening: bool) -> str:
    """How the texts fail to tell the values apart, in words; empty if they do it well enough."""
    distinct = dict(zip(values, texts, strict=True))
    text, count = collections.Counter(distinct.values()).most_common(1)[0]
    # In a small design, a few values are written alike by chance.
    if count > (1 if is_discrete else max(3, _LARGEST_SHARE_ALIKE * len(distinct))):
        return f"writes {count:,} of its {len(distinct):,} values as {text.strip()}"
    if is_screening:
        exact = np.array(values, float)
        written = np.array([numbers.parse(text.strip(), ".") for text in texts], float)
        if np.abs(written - exact).max() > _LARGEST_SCREENING_ERROR * exact.std() > 0:
            return "rounds it too coarsely for the small steps of a screening"
    return ""


def check_formats(
    slots: Sequence[Slot], columns: Mapping[str, Sequence[Value]], discrete: set[str], task: str
) -> list[str]:
    """Refuse formats that leave nothing of an input, and warn of lesser losses and of overflow."""
    warnings = []
    written: dict[str, list[list[str]]] = {}
    for slot in dict.fromkeys(slots):
        values, shown = columns[slot.name], f"{{{slot.name}:{slot.format}}}"
        try:
            texts = [format(value, slot.format) for value in values]
        except ValueError as error:  # a category may mix numbers and text
            raise ValueError(f"The format in {shown} is wrong: {error}.") from None
        written.setdefault(slot.name, []).append(texts)
        if not slot.format:
            continue
        if loss := _loss(values, texts, slot.name in discrete, task == "screen"):
            warnings.append(
                f"The format in {shown} {loss}, while the analysis takes {slot.name!r} as "
                "unrounded. Give it more digits, or an exponent, as with 12.6e."
            )
        width, longest = _WIDTH.match(slot.format), max(texts, key=len)
        if width and 0 < int(width[1]) < len(longest):
            warnings.append(
                f"The format in {shown} overflows its width of {width[1]}, as with {longest}. A "
                "program that reads fixed columns then gets wrong values: widen it, or drop digits."
            )
    for name, forms in written.items():
        if len(set(columns[name])) > 1 and all(len(set(texts)) == 1 for texts in forms):
            raise ValueError(
                f"The format of {name!r} leaves nothing of it: every run would be given "
                f"{forms[0][0].strip()}. Give it more digits, or an exponent, as in "
                f"{{{name}:12.6e}}."
            )
    return warnings


def check_placeholders(
    program: Program, inputs: JointLaw, task: str, design: Callable[[], np.ndarray]
) -> list[str]:
    """Warnings of inputs that do not reach the program whole. `design` gives points to try."""
    slots, names = [slot for text in program.templates for slot in text.slots], inputs.names
    used = {slot.name for slot in slots}
    doubts = list(dict.fromkeys(d for text in program.templates for d in text.doubts(names)))
    if not used & set(names):
        problem = (
            f"The program is given no input: write {{{names[0]}}} and the others among its "
            "arguments, or in a --template."
        )
        raise ValueError(" ".join([problem, *doubts[:1]]))
    if unused := [names[j] for j in inputs.free if names[j] not in used]:
        doubts.append(f"The program is not given {name_some(unused)}: no placeholder names it.")
    if any(slot.format for slot in slots):
        rows = list(map(program.values, design()))
        columns = {SEED: [1, MOST_SEED]} | {name: [row[name] for row in rows] for name in names}
        doubts += check_formats(slots, columns, {names[j] for j in inputs.discrete}, task)
    return doubts
