"""The lines of a program's printout, and their words, numbers, signs and brackets.

Every format is cut by this one rule: JSON, what Python and NumPy print, a log, a list of labels.
Tokens hold their places in the text, so that what was not used can be counted.
"""

import enum
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxsurr._cli.tables import numbers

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
# What is printed around results, and is neither a name nor a value.
_DECORATION = re.compile(
    rf"""^[ \t]*+(?:
        [^=\n]{{0,60}}?\b(?:DEBUG|INFO|WARNING)\b(?::[\w.]+:|(?!\ *=)(?:[\]:|\ ]|-\ )*)  # a level
            (?:[\w.]+:[\w<>]+:\d+\ -\ )?
        |[IWE]\d{{4}}\ [\d:.]+\ +\d+\ \S+\]  # the prefix of glog and absl
        |\w{{3}}\ \w{{3}}\ +\d\d?\ [\d:]{{8}}(?:\ [A-Z]+)?\ \d{{4}}  # the time, as C prints it
        |\d{{10}}(?:\.\d+)?(?=\ +[^\W\d])|\[(?:(?:{STAMP})\ ?)+\]  # and in other forms
        |(?:Row|\d+)?\ *│(?=[^│\n]*$)  # the labels of a Julia frame's rows
        |(?:\[\d+,?\]|[-┌└])\ +(?=\S)(?:"(?=[^"\n]*"$))?  # R's count of entries, or a bullet
        |\[\[\d+\]\](?=\n\ *\[1\]\ )  # R's count of a list's parts
        |Columns?\ \d+(?:\ (?:through|and)\ \d+)?:?$  # MATLAB's, within a long row
    )
    |\d{{1,3}}%\|[^\]\n]{{0,300}}\]|<\?xml[^>\n]*>  # a progress bar, and the opening of XML
    |(?:±|\+/-|(?<=[\d\ ])\+-)\ *[\d.]+(?:[eE][-+]?\d+)?%?  # an uncertainty
    |\b(?:Float\d\d|Int\d\d|Any)(?=\[)  # the type of a Julia vector""",
    re.VERBOSE | re.MULTILINE,
)
_BOXES = dict.fromkeys(range(0x2500, 0x2580), "-") | dict.fromkeys(map(ord, "│┃║"), "|")
_LETTER = r"""[^\s,;|=:()\[\]{}"'<>]"""
_TOKEN = re.compile(
    rf"""(?P<stamp>{STAMP})
    |(?P<quoted>(?<!\w)(?:"(?:[^"\\\n]|\\.){{0,500}}"|'[^'\n]{{0,500}}')(?!\w))
    |(?P<opening>(?:(?:np|numpy|jnp|tf)\.\w+|(?:a|A|DeviceA)rray|tensor|matrix|Decimal)\(|[(\[{{])
    |(?P<closing>[)\]}}])
    |<(?P<tag>[^\W\d][\w.-]*)[^<>\n]{{0,200}}>
    |(?P<sign>=>|->|:=|=|:(?![^\W\d]{_LETTER}{{0,80}}(?:\ [^\W\d]+)?\ ?[=:])
        |\.{{4,}}|(?:\.\ ){{3,}})
    |(?P<stop></[\w.-]+>|[,;|\n]|(?<=\ )-(?=\ )|"$)
    |(?P<word>[-+]?\d{_LETTER}*(?:,\d{_LETTER}*)*|(?:(?!\.{{4}}){_LETTER})+|\S)""",
    re.VERBOSE,
)
# Text in quotes hides its brackets. As a whole cell of a table, it may also hold line breaks.
_BRACKETS = re.compile(r'"[^"\n]{0,500}"|(?<![^,;\t\n])"[^"]{0,500}"(?![^,;\t\n])|[(\[{}\])]')
# Only a bracket before data goes on in later lines. Others may be a log's decoration.
_OPENS_DATA = re.compile(r"""\{\s*(?:["'#/]|\w+ ?:)|\[\s*(?:[-+.]?\d|["'\[{(]|nan|inf)""")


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
    unit: str = ""


class Line(NamedTuple):
    """The place of a line's text. It takes in further lines while a bracket is open."""

    start: int
    end: int
    is_cut: bool = False  # the text ends before its bracket is closed


class Rank(enum.IntEnum):
    """How sure it is that some numbers are results, and not part of a log."""

    ASIDE = 0  # in a comment or a sentence: taken only by name
    BARE = 1  # `1.5kg`: taken if there is nothing else
    PHRASE = 2  # `Done in 3 s`, or `1.5 stress`
    LABEL = 3  # `peak stress 1.5`
    PAIR = 4  # `stress = 1.5`
    BLOCK = 5  # a table, a list or a dict


class Candidate(NamedTuple):
    """A number or a series that could be a result."""

    name: str
    cells: Sequence[Token]  # none if the name is given a `word` in their place
    rank: Rank
    label: tuple[int, int] = (0, 0)  # the place of the name in the text
    is_list: bool = False  # so it is a series, even of one number
    scope: str = ""  # the words before the name or above it, as in `inlet: p = 1`
    aliases: tuple[str, ...] = ()  # other names by which `--column` finds it
    problem: str = ""  # why it cannot be used, in words that can follow "it gave"
    line: int = 0  # its first line, which the columns of one block share
    word: str = ""


def is_value(text: str) -> bool:
    """Whether text is a number or marks the lack of one. `Na` is sodium."""
    return text != "Na" and numbers.is_value(text)


def is_gap(text: str) -> bool:
    """Whether text in a value's place is empty, a dash, or a word such as `n/a` or `failed`."""
    is_mark = is_value(text) and not numbers.is_number(text)
    return is_mark or bool(re.fullmatch(rf"{FAILED}|[-?]*", text))


def undecorated(text: str) -> str:
    """The text with blanks for its decoration, so that all else keeps its place."""
    return _DECORATION.sub(lambda match: " " * len(match[0]), text).translate(_BOXES)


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
    """The lines that hold anything."""
    brackets = list(_bracket_ends(text).items())[::-1]
    lines: list[Line] = []
    reach = 0  # of the brackets that have been opened
    for match in re.finditer(r"\S(?:[^\n]*\S)?", text):
        start, end = match.span()
        if start < reach:
            lines[-1] = lines[-1]._replace(end=end)
        else:
            lines.append(Line(start, end))
        while brackets and brackets[-1][0] < end:
            opening, closing = brackets.pop()
            if closing is not None:
                reach = max(reach, closing)
            elif opening == start or text[max(0, opening - 2) : opening] in ("= ", ": "):
                reach, lines[-1] = len(text), lines[-1]._replace(is_cut=True)
    return lines


def _words(word: str, start: int, keeps_commas: bool) -> Iterator[Token]:
    """A word or a number; or several, if commas part them. A full stop may end a sentence."""
    end, found = start + len(word), numbers.quantity(word) or numbers.quantity(word.rstrip("."))
    if "," in word and not (keeps_commas and found):
        for part in re.finditer("[^,]+", word):
            if part.start():
                yield Token(Kind.STOP, ",", start + part.start() - 1, start + part.start())
            yield from _words(part[0], start + part.start(), False)
    elif found:
        yield Token(Kind.NUMBER, found[0], start, end, unit=found[1])
    else:
        is_mark = is_value(word) and word[0] != "*"  # stars are a value only after a sign
        yield Token(Kind.NUMBER if is_mark else Kind.WORD, word, start, end)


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
            if len(opening.text) > 1:  # an array's `shape=` and `dtype=` are no results
                inner = list(itertools.takewhile(lambda token: token.text != ",", inner))
            tokens[first:] = [Token(Kind.GROUP, opening.text, opening.start, end, inner)]
        elif kind in ("opening", "closing"):
            if kind == "opening" and len(openings) < _DEEPEST:
                openings.append(len(tokens))
            tokens.append(Token(Kind.WORD, word, start, end))
        else:
            tokens.append(Token(Kind.SIGN if kind == "sign" else Kind.STOP, word, start, end))
    return tokens


def flat_numbers(tokens: Sequence[Token]) -> list[Token]:
    """The numbers in tokens that hold nothing else, however they are nested; or else none."""
    found = []
    for item in tokens:
        if item.kind is Kind.NUMBER or item.text == "...":  # NumPy's mark of entries left out
            found.append(item)
        elif inner := flat_numbers(item.inner):
            found += inner
        elif item.kind is not Kind.STOP or len(item.text) > 1:
            return []
    return found if any(item.kind is Kind.NUMBER for item in found) else []
