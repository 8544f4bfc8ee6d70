"""The lines of a program's printout, and their words, numbers, signs and brackets.

Every format is cut by this one rule: JSON, what Python and NumPy print, a log, a list of labels.
Tokens hold their places in the text, so that what was not used can be counted.
"""

import enum
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxsurr._cli.tables import numbers

SODIUM = "Na"  # and no NA
_DEEPEST = 40  # brackets within brackets; no result lies deeper, and Python's recursion is limited
# Digits that tell when or where a line was written, and are no numbers.
STAMP = (
    r"(?:\d{4}[-/]\d\d[-/]\d\d|\d\d?[./]\d\d?[./]\d{4})(?:T[\d:.+Z-]+)?(?!\d)"
    r"|\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?![\d.])"
    r"|(?<=[^\W\d]):\d+:"  # a line's number, as in `model.py:12:`
)
# What programs write in words where they have no number. Elsewhere these may be names.
FAILED = (
    r"(?i:fail(?:ed|ure)?|err(?:or)?|crashed|diverged|aborted|killed|timed?[ _]?out|invalid"
    r"|undefined|missing|(?:not|non|un)[ _-]?converged)"
)
_LETTER = r"""[^\s,;|=:()\[\]{}"'<>]"""
_TOKEN = re.compile(
    rf"""(?P<stamp>{STAMP})
    |(?P<quoted>(?<!\w)(?:"(?:[^"\\\n]|\\.){{0,500}}"|'[^'\n]{{0,500}}')(?!\w))
    |(?P<opening>(?:(?:np|numpy|jnp|tf)\.\w+|(?:a|A|DeviceA)rray|tensor|matrix|Decimal)\(|[(\[{{])
    |(?P<closing>[)\]}}])
    |<(?P<tag>[^\W\d][\w.-]*)[^<>\n]{{0,200}}>
    |(?P<sign>=>|->|:=|=|:(?![^\W\d]{_LETTER}{{0,80}}(?:\ [^\W\d]+)?\ ?[=:])|\.{{4,}})
    |(?P<stop></[\w.-]+>|[,;|\n]|(?<=\ )-(?=\ ))
    |(?P<word>[-+]?\d{_LETTER}*(?:,\d{_LETTER}*)*|(?:(?!\.{{4}}){_LETTER})+|\S)""",
    re.VERBOSE,
)
# What a logger, R or a list of bullets puts before a line's own text.
_PREFIX = re.compile(
    r"[^=\n]{0,60}?\b(?:DEBUG|INFO|WARNING)\b(?::[\w.]+:|(?! *=)(?:[\]:| ]|- )*)"
    r"|\[\d+\] +(?=\S)|- +(?=\S)"
)
# Text in quotes hides its brackets. As a whole cell of a table, it may also hold line breaks.
_BRACKETS = re.compile(r'"[^"\n]{0,500}"|(?<![^,;\t\n])"[^"]{0,500}"(?![^,;\t\n])|[(\[{}\])]')
# Only a bracket before data goes on in later lines. Others may be a log's decoration.
_OPENS_DATA = re.compile(r"""\{\s*(?:["'#/]|\w+ ?:)|\[\s*(?:[-+.]?\d|["'\[{(]|nan|inf)""")
_QUOTED_LINE = re.compile(r'"([^"]*)"')


class Kind(enum.Enum):
    """What a token is."""

    NUMBER = enum.auto()  # or a word for the lack of one, such as NaN
    WORD = enum.auto()
    SIGN = enum.auto()  # between a name and its value
    STOP = enum.auto()  # between two entries; a date or a time is one too
    GROUP = enum.auto()  # brackets, with all between them


class Token(NamedTuple):
    """A piece of the text. The `text` of a group is its opening bracket."""

    kind: Kind
    text: str
    start: int
    end: int
    inner: Sequence["Token"] = ()


class Line(NamedTuple):
    """The place of a line's own text. It takes in further lines while a bracket is open."""

    start: int
    end: int
    is_cut: bool = False  # the text ends before its bracket is closed


def is_gap(text: str) -> bool:
    """Whether text in a value's place is empty, a dash, or a word such as `n/a` or `failed`."""
    if text != SODIUM and numbers.parse_failure(text) is not None:
        return True
    return bool(re.fullmatch(rf"{FAILED}|[-?]+", text))


def _bracket_ends(text: str) -> dict[int, int | None]:
    """Where each bracket before data is closed, by where it opens; `None` if it never is."""
    ends: dict[int, int | None] = {}
    open_at = []
    for match in _BRACKETS.finditer(text):
        if "\n" in match[0]:
            ends[match.start()] = match.end()
        elif match[0] in "([{":
            open_at.append(match.start())
            if _OPENS_DATA.match(text, match.start()):
                ends[match.start()] = None
        elif match[0] in ")]}" and open_at and (start := open_at.pop()) in ends:
            ends[start] = match.end()
    return ends


def split_lines(text: str) -> list[Line]:
    """The lines that hold anything, without what a logger has put before them."""
    brackets = list(_bracket_ends(text).items())[::-1]
    lines: list[Line] = []
    reach = 0  # of the brackets that have been opened
    for match in re.finditer(r"\S(?:[^\n]*\S)?", text):
        start, end = match.span()
        if start < reach:
            lines[-1] = lines[-1]._replace(end=end)
        else:
            if prefix := _PREFIX.match(text, start, end):
                start = prefix.end()
                if quoted := _QUOTED_LINE.fullmatch(text, start, end):
                    start, end = quoted.span(1)
            lines.append(Line(start, end))
        while brackets and brackets[-1][0] < end:
            opening, closing = brackets.pop()
            if closing is not None:
                reach = max(reach, closing)
            elif opening == start or text[max(0, opening - 2) : opening] in ("= ", ": "):
                reach, lines[-1] = len(text), lines[-1]._replace(is_cut=True)
    return [line for line in lines if line.start < line.end]


def _words(word: str, start: int, keeps_commas: bool) -> Iterator[Token]:
    """A word or a number; or several, if commas part them."""
    if "," in word and not (keeps_commas and numbers.is_number(word.rstrip("."))):
        for part in re.finditer("[^,]+", word):
            if part.start():
                yield Token(Kind.STOP, ",", start + part.start() - 1, start + part.start())
            yield from _words(part[0], start + part.start(), False)
    elif numbers.is_value(word) and word[0] != "*" and word != SODIUM:
        yield Token(Kind.NUMBER, word, start, start + len(word))
    elif word[-1] == "." and numbers.is_number(word[:-1]):  # it ends a sentence
        yield Token(Kind.NUMBER, word[:-1], start, start + len(word))
    else:
        yield Token(Kind.WORD, word, start, start + len(word))


def tokenise(text: str, line: Line, decimal: str | None) -> list[Token]:
    """The tokens of a line. Within brackets a comma parts numbers, unless it is `decimal`."""
    tokens: list[Token] = []
    openings: list[int] = []
    for match in _TOKEN.finditer(text, line.start, line.end):
        kind, word, (start, end) = match.lastgroup, match[0], match.span()
        if kind == "word":
            tokens += _words(word, start, decimal == "," or not openings)
        elif kind == "quoted":
            is_number = numbers.is_number(word[1:-1])
            tokens.append(Token(Kind.NUMBER if is_number else Kind.WORD, word[1:-1], start, end))
        elif kind == "tag":
            tokens.append(Token(Kind.STOP, "<", start, start))
            tokens.append(Token(Kind.WORD, match["tag"], *match.span("tag")))
            tokens.append(Token(Kind.SIGN, ">", end - 1, end))
        elif kind == "closing" and openings:
            first = openings.pop()
            opening, *inner = tokens[first:]
            tokens[first:] = [Token(Kind.GROUP, opening.text, opening.start, end, inner)]
        elif kind in ("opening", "closing"):
            if kind == "opening" and len(openings) < _DEEPEST:
                openings.append(len(tokens))
            tokens.append(Token(Kind.WORD, word, start, end))
        else:
            tokens.append(Token(Kind.SIGN if kind == "sign" else Kind.STOP, word, start, end))
    return tokens


def entries(tokens: Sequence[Token]) -> list[Token]:
    """The entries of a list, within any brackets and calls such as `array(..., dtype=float32)`."""
    items = [token for token in tokens if token.kind is not Kind.STOP or len(token.text) > 1]
    while len(items) == 1 and items[0].kind is Kind.GROUP:
        group = items[0]
        items = [token for token in group.inner if token.kind is not Kind.STOP]
        if len(group.text) > 1:
            items = items[:1]
    return items


def flat_numbers(tokens: Sequence[Token]) -> list[Token]:
    """The numbers in tokens that hold nothing else, however they are nested; or else none."""
    found = []
    for item in entries(tokens):
        if item.kind is Kind.NUMBER or item.text == "...":  # NumPy's mark of entries left out
            found.append(item)
        elif item.kind is Kind.GROUP and (inner := flat_numbers([item])):
            found += inner
        else:
            return []
    return found if any(item.kind is Kind.NUMBER for item in found) else []


class Rank(enum.IntEnum):
    """How sure it is that some numbers are results, and not part of a log."""

    ASIDE = 0  # in a comment or a sentence: taken only by name
    PHRASE = 1  # `peak stress 1.5`
    LABEL = 2  # `stress 1.5`, or `1.5 stress`
    PAIR = 3  # `stress = 1.5`
    BLOCK = 4  # a table, a list or a dict


class Candidate(NamedTuple):
    """A number or a series that could be a result.

    Attributes:
        name: The text beside it, or its column's heading.
        cells: Its numbers. There are none if the name is given a word in their place.
        rank: How sure it is to be a result.
        label: The place of its name in the text.
        is_series: Whether it is a list, even of one number.
        scope: The words before its name, or the heading above it, as in `inlet: p = 1`.
        aliases: Other names by which `--column` finds it.
        problem: Why it cannot be used, in words that can follow "it gave".
        line: The place of its first line, which the columns of one block share.
        word: What the name is given in place of numbers.
    """

    name: str
    cells: Sequence[Token]
    rank: Rank
    label: tuple[int, int]
    is_series: bool = False
    scope: str = ""
    aliases: tuple[str, ...] = ()
    problem: str = ""
    line: int = 0
    word: str = ""
