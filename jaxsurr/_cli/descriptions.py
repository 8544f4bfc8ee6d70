"""Inputs in words, so that the user sees how a file was understood."""

import dataclasses
from collections.abc import Sequence

from jaxsurr._cli.levels import cell_text
from jaxsurr._inputs.discrete import CategoricalLaw, Integer, Listed
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._inputs.marginals import Law
from jaxsurr._inputs.tabulated import Tabulated
from jaxsurr._names.tables import printable

_SHOWN_CATEGORIES = 12


def describe_law(law: Law) -> str:
    """A distribution in a few words."""
    if isinstance(law, Integer):
        return f"integer from {law.low} to {law.high}"
    if isinstance(law, CategoricalLaw):
        pairs = zip(law.labels(), law.levels()[1], strict=True)
        values = [f"{cell_text(label)} ({100 * chance:.3g}%)" for label, chance in pairs]
        if len(values) > _SHOWN_CATEGORIES:
            values[_SHOWN_CATEGORIES:] = [f"and {len(values) - _SHOWN_CATEGORIES} more"]
        return f"category: {', '.join(values)}"
    if isinstance(law, Listed | Tabulated):
        low, high = map(float, law.support())
        if isinstance(law, Listed):
            return f"one of {len(law.values)} numbers from {low:.6g} to {high:.6g}"
        return f"a tabulated distribution from {low:.6g} to {high:.6g}"
    fields = [f"{f.name}={float(getattr(law, f.name)):.6g}" for f in dataclasses.fields(law)]
    return f"{type(law.public()).__name__}({', '.join(fields)})"


def listing(entries: Sequence[tuple[str, str]], inputs: JointLaw) -> list[str]:
    """Indented lines: each name beside what it stands for, and then the correlations."""
    width = max((len(printable(name)) for name, _ in entries), default=0)
    lines = [f"  {printable(name):{width}}  {printable(text)}" for name, text in entries]
    return lines + [f"  correlation of {a!r} and {b!r}: {r:.3g}" for a, b, r in inputs.pairs()]
