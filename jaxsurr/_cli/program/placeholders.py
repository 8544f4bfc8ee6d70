"""Text with `{name}` where an input's value goes: an argument, or a program's input file."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from jaxsurr._core.diagnostics import name_some

_BRACES = re.compile(r"\{\{|\{([^{}\r\n]*)\}|\}\}")
# What is surely meant as a placeholder. Other braces, as those of JSON or awk, are plain text.
_LIKE_A_NAME = re.compile(r"\s*\w[\w.\[\] -]*(:[<>^]?[+ ]?0?\d*(\.\d+)?[a-zA-Z]?)?")

Value = float | int | str


class _Slot(NamedTuple):
    name: str
    format: str


def _as_text(value: Value, form: str) -> str:
    if form or not isinstance(value, float):
        return format(value, form)
    # Many programs take -1e-05 for an option, and -0.00001 for a number.
    if -1e20 < value < -1e-20:
        return np.format_float_positional(value, trim="0")
    return repr(value)


def _find_slot(content: str, names: Collection[str]) -> _Slot | None:
    content = unicodedata.normalize("NFC", content)
    for name, form in ((content, ""), content.rpartition(":")[::2]):
        if name.strip() in names:
            return _Slot(name.strip(), form)
    return None


class Template:
    """Reads the text, and refuses a placeholder that is none of the `examples`' names.

    `where` names the text in an error. `{{` stands for `{`, and its partner `}}` for `}`.
    """

    def __init__(self, text: str, examples: Mapping[str, Value], where: str) -> None:
        self._pieces: list[str | _Slot] = []
        place = open_pairs = 0
        while match := _BRACES.search(text, place):
            self._pieces.append(text[place : match.start()])
            piece: str | _Slot = match[0]
            if match[0] == "{{":
                piece, open_pairs = "{", open_pairs + 1
            elif match[0] == "}}":
                if open_pairs:
                    piece, open_pairs = "}", open_pairs - 1
            else:
                row = f", row {text.count(chr(10), 0, match.start()) + 1}" if "\n" in text else ""
                piece = self._checked(match[1], examples, where + row) or piece
            self._pieces.append(piece)
            place = match.end()
        self._pieces.append(text[place:])

    @staticmethod
    def _checked(content: str, examples: Mapping[str, Value], where: str) -> _Slot | None:
        slot = _find_slot(content, examples)
        if slot is None and _LIKE_A_NAME.fullmatch(content):
            raise ValueError(
                f"{where}: {{{content}}} names no input: use {name_some(list(examples), 20)}. For "
                f"the braces themselves, write {{{{{content}}}}}."
            )
        if slot is not None:
            try:
                _as_text(examples[slot.name], slot.format)
            except ValueError as error:
                raise ValueError(
                    f"{where}: the format in {{{content}}} is wrong: {error}."
                ) from None
        return slot

    @property
    def names(self) -> set[str]:
        """The names that it has a place for."""
        return {piece.name for piece in self._pieces if isinstance(piece, _Slot)}

    def fill(self, values: Mapping[str, Value]) -> str:
        """The text with these values. A number has all its digits, unless it has a format."""
        return "".join(
            piece if isinstance(piece, str) else _as_text(values[piece.name], piece.format)
            for piece in self._pieces
        )
