"""Text with `{name}` where an input's value goes: an argument, or a program's input file."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxsurr._core.diagnostics import name_some

_BRACES = re.compile(r"\{\{|\{([^{}\r\n]*)\}|\}\}")
# What is surely meant as a placeholder. Other braces, as those of JSON or awk, are plain text.
_LIKE_A_NAME = re.compile(r"\s*\w[\w.\[\] -]*(:[<>^]?[+ ]?0?\d*(\.\d+)?[a-zA-Z]?)?")

Value = float | int | str


class Slot(NamedTuple):
    """The place of an input's value, and its format, which may be empty."""

    name: str
    format: str


def _as_text(value: Value, form: str) -> str:
    if form or not isinstance(value, float):
        return format(value, form)
    # Many programs take -1e-05 for an option, and -0.00001 for a number.
    if -1e20 < value < -1e-20:
        return np.format_float_positional(value, trim="0")
    return repr(value)


def _find_slot(content: str, names: Collection[str]) -> Slot | None:
    content = unicodedata.normalize("NFC", content)
    for name, form in ((content, ""), content.rpartition(":")[::2]):
        if name.strip() in names:
            return Slot(name.strip(), form)
    return None


def _checked_slot(content: str, examples: Mapping[str, Value]) -> Slot | None:
    slot = _find_slot(content, examples)
    if slot is None and _LIKE_A_NAME.fullmatch(content):
        raise ValueError(
            f"{{{content}}} names no input: use {name_some(list(examples), 20)}. For the braces "
            f"themselves, write {{{{{content}}}}}."
        )
    try:
        if slot is not None:
            _as_text(examples[slot.name], slot.format)
    except ValueError as error:
        raise ValueError(f"the format in {{{content}}} is wrong: {error}.") from None
    return slot


class Template:
    """Reads the text, and refuses a placeholder that is none of the `examples`' names.

    `where` names the text in an error. `{{` stands for `{`, and its partner `}}` for `}`.
    """

    def __init__(self, text: str, examples: Mapping[str, Value], where: str) -> None:
        self._pieces: list[str | Slot] = []
        self.text, place, open_pairs = text, 0, 0
        while match := _BRACES.search(text, place):
            self._pieces.append(text[place : match.start()])
            piece: str | Slot = match[0]
            if match[0] == "{{":
                piece, open_pairs = "{", open_pairs + 1
            elif match[0] == "}}" and open_pairs:
                piece, open_pairs = "}", open_pairs - 1
            elif match[0] != "}}":
                try:
                    piece = _checked_slot(match[1], examples) or piece
                except ValueError as error:
                    row = len(re.findall(r"\r\n?|\n", text[: match.start()])) + 1
                    at = f"{where}, row {row}" if re.search("[\r\n]", text) else where
                    raise ValueError(f"{at}: {error}") from None
            self._pieces.append(piece)
            place = match.end()
        self._pieces.append(text[place:])
        self.slots = [piece for piece in self._pieces if isinstance(piece, Slot)]

    def doubts(self, names: Collection[str]) -> Iterator[str]:
        """Warnings of inputs that are marked as other tools have it: `${name}` or `{{name}}`."""
        for match in re.finditer(r"\$\{([^{}\r\n]*)\}|\{\{([^{}\r\n]*)\}\}", self.text):
            is_escaped = self.text[match.start() - 1 : match.start()] == "$"  # a shell's ${{name}}
            if not is_escaped and (slot := _find_slot(match[1] or match[2] or "", names)):
                effect = "$ and then the value" if match[1] else "the name itself in braces"
                yield f"{match[0]} is written as {effect}. For the value alone: {{{slot.name}}}."

    def fill(self, values: Mapping[str, Value]) -> str:
        """The text with these values. A number has all its digits, unless it has a format."""
        return "".join(
            piece if isinstance(piece, str) else _as_text(values[piece.name], piece.format)
            for piece in self._pieces
        )
