"""What the formats in placeholders, such as `{k:10.4f}`, do to the values of a design."""

import collections
import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxsurr._cli.program.placeholders import Slot, Value
from jaxsurr._cli.tables import numbers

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
    """Refuse formats that leave nothing of an input, and warn of lesser losses and of overflow.

    `columns` has each input's values in the design.
    """
    warnings = []
    written: dict[str, list[list[str]]] = {}
    for slot in dict.fromkeys(slots):
        values, shown = columns[slot.name], f"{{{slot.name}:{slot.format}}}"
        try:
            texts = [format(value, slot.format) for value in values]
        except ValueError as error:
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
