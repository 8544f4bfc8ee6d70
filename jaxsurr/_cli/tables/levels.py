"""Inputs as text: the values of discrete ones as the cells of a file, and laws in words."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np

from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.decoding import clean
from jaxsurr._inputs.discrete import ROUNDING, CategoricalLaw, Integer, Listed, label_text
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._inputs.marginals import Law
from jaxsurr._inputs.tabulated import Tabulated
from jaxsurr._names.tables import printable

# As programs write them, and spreadsheets in several languages.
_TRUE = ("true", "t", ".true.", "yes", "y", "wahr", "vrai", "verdadero", "vero", "waar")
_FALSE = ("false", "f", ".false.", "no", "n", "falsch", "faux", "falso", "onwaar")
FLAGS: dict[str, bool] = {word: word in _TRUE for word in _TRUE + _FALSE}
_SHOWN_CATEGORIES = 12


def as_text(name: str) -> str:
    """A cell that a spreadsheet shows as it is, and never runs as a formula."""
    return f"'{name}" if name.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else name


def cell_text(label: Hashable) -> str:
    """A value of a discrete input as a points file has it."""
    return str(label).lower() if isinstance(label, bool) else label_text(label)


class Levels:
    """One discrete input's values. `texts` has the cell for each code, its number in a point."""

    def __init__(self, inputs: JointLaw, j: int) -> None:
        codes, labels = inputs.levels(j)[0].tolist(), inputs.labels(j)
        self.texts = dict(zip(codes, map(cell_text, labels), strict=True))
        # What a program is given: numbers as they are, so that formats apply, and the rest as text.
        numeric = {c: v for c, v in zip(codes, labels, strict=True) if isinstance(v, int | float)}
        self.values = self.texts | {c: v for c, v in numeric.items() if not isinstance(v, bool)}
        self._exact = {clean(text).strip(): code for code, text in self.texts.items()}
        self._exact = {as_text(text): code for text, code in self._exact.items()} | self._exact
        # A spreadsheet respells `true` as `TRUE`, and `007` as `7`. A spelling that two values
        # share has two codes, and so stands for neither.
        self._respelled: dict[str | float, list[float]] = {}
        for (code, text), label in zip(self.texts.items(), labels, strict=True):
            spellings: set[str | float] = {text.casefold()}
            if text.casefold() in ("true", "false"):
                spellings |= {w for w, flag in FLAGS.items() if flag == FLAGS[text.casefold()]}
            number = float(label) if isinstance(label, int | float) else numbers.parse_any(text)
            if number is not None:
                spellings.add(number)
            for spelling in spellings:
                self._respelled.setdefault(spelling, []).append(code)
        self._fractions = np.array([k for k in self._respelled if isinstance(k, float) and k % 1])

    def code(self, cell: str, decimal: str) -> float | None:
        """The code of the value that a cell shows, or `None` if it shows none."""
        if cell in self._exact:
            return self._exact[cell]
        spelling = numbers.parse_any(cell, decimal)
        if spelling is None:
            spelling = cell.casefold()
        elif spelling not in self._respelled and self._fractions.size:
            nearest = float(self._fractions[np.abs(self._fractions - spelling).argmin()])
            if abs(nearest - spelling) <= ROUNDING * abs(nearest):  # it went through float32
                spelling = nearest
        codes = self._respelled.get(spelling, [])
        return codes[0] if len(codes) == 1 else None


def levels_of(inputs: JointLaw) -> dict[int, Levels]:
    """The values of each discrete input, by the input's position."""
    return {j: Levels(inputs, j) for j in inputs.discrete_laws()}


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
