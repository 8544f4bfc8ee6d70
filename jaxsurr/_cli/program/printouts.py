"""The results in what one run of a program prints, or writes to its result file.

A result is a number or a list of numbers, named by the text beside it or by its column. The text is
read from its end, since a log comes before the results.
"""

import collections
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxsurr._cli.program import labels, tokens
from jaxsurr._cli.program.columns import COMMA_IN_DOUBT, block_ending_at
from jaxsurr._cli.program.labels import UNNAMED
from jaxsurr._cli.program.rows import TOTAL, Page
from jaxsurr._cli.program.tokens import FAILED, Candidate, Kind, Rank, Token
from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.decoding import decode
from jaxsurr._core.diagnostics import name_some

Results = dict[str, float | list[float]]
# Each result gets a fit and a table. More names than this are those of a log's steps.
_MOST_NAMES = 100
_HEADING = re.compile(r"([^=]*[^=\s]) *:|\[([^\W\d][^\]]*)\]")
_MAY_HAVE_SIGN = re.compile(r"[=:>]|\.{4}|\. \. \.")
_DIGITS = re.compile(r"[-+]?\d[\d.]*")
# A line of a file with a name and no value: `sag =`, `sag` and a tab, or `sag failed`.
_VALUELESS = re.compile(rf"(\w[^=\t\n]*[=\t]|\w+ +(?={FAILED}))(|{FAILED})[ \t]*$", re.MULTILINE)
# What makes a number only a part of its value: `= - 1.5`, `1.5 x 10^3`, `1.5 E+03`, `1.5 + 2i`.
_SIGN_APART = re.compile(r"[=:] *[-−] +\Z")
_CONTINUED = re.compile(
    r"(?:\(\d+\)| *\)| ) *(?:[x×*·] *10(?:\^|\*\*|⁻)|[eED][-+]\d|[-+] *[\d.]+(?:e\S+)?[ij]m?\b)"
    r"|(?:\(\d+\)| *\))[eE]\d"
)
_FACTOR = re.compile(r" \*\n")  # MATLAB's, above the numbers that it multiplies
# A counter with no words, which the next carriage return or backspace writes over.
_OVERWRITTEN = re.compile(r"(?<![^\r\n\b])[\d.% ]+[\r\b]")
_CLOSELY_READ = 200  # the last lines of a text, which also set the order of its results


class UnreadableError(ValueError):
    """What a text holds in place of results, in words that can follow "it gave"."""


class ResultOptions(NamedTuple):
    """What the user has said of the results."""

    pattern: re.Pattern[str] | None = None
    columns: Sequence[str] = ()
    decimal: str | None = None
    encoding: str | None = None
    is_file: bool = False


class Taken(NamedTuple):
    """The results of a text, and where in it they are."""

    results: Results
    rank: Rank  # the lowest among them
    # Each one's whole name less its digits, with its unit. All runs must agree on these, since
    # `900 Pa` is not more than `1.2 kPa`.
    origins: dict[str, str]
    text: str
    sources: list[Candidate]


def _record(page: Page, place: int) -> list[Candidate]:
    """The entries of a line that is a whole dict or list."""
    items = page.tokens(place) if page.own(place).startswith(("{", "[")) else []
    return list(labels.pairs(page.text, items)) if len(items) == 1 else []


def _records_ending_at(page: Page, last: int) -> tuple[list[Candidate], int]:
    """Lines of JSON as one list of records, and the place of the first.

    In a program's output, such lines may be reports of its progress, of which the last counts.
    There they are a list only if they have the same fields, and some text tells them apart.
    """
    records, top = [_record(page, last)], last
    seen = set(fields := {entry.name for entry in records[0]})
    while page.own(last)[0] == "{" == page.own(top - 1)[:1] and (upper := _record(page, top - 1)):
        names = {entry.name for entry in upper}
        forms = {_DIGITS.sub("", page.own(place)) for place in (top - 1, top)}
        is_told_apart = names == fields and len(forms) > 1 and any(e.word for e in upper)
        if not (is_told_apart or page.is_file and (names & fields or not names & seen)):
            break
        records.append(upper)
        seen |= names
        top -= 1
    found = labels.of_records(records[::-1])
    return [entry._replace(rank=Rank.BLOCK) if entry.cells else entry for entry in found], top


def candidates(
    text: str, options: ResultOptions, is_cut: bool = False, is_quick: bool = False
) -> Iterator[Candidate]:
    """All that could be a result, from the last to the first.

    If the text `is_cut`, a table at its top has lost rows, and does not count. A quick search
    skips what cannot count unless it is named: labels above a pair, and the earlier lines of a
    long log that differ from a later one only in their values.
    """
    page = Page(text, options.decimal, options.is_file)
    text, lines = page.text, page.lines
    headings = [""]  # the last such line as `inlet:` or `[inlet]` above each line
    for line in lines:
        match = _HEADING.fullmatch(text, line.start, line.end)
        headings.append((match[1] or match[2]) if match else headings[-1])
    place, reads_labels, forms = len(lines), True, set()
    while (place := place - 1) >= 0:
        line, own, found, block = lines[place], page.own(place), [], None
        form = _DIGITS.sub("0", own), headings[place]
        if is_quick and form in forms and place < len(lines) - _CLOSELY_READ:
            continue
        if _MAY_HAVE_SIGN.search(own):  # most lines of a long log need no closer look
            items = page.tokens(place)
            found = list(labels.pairs(text, items))
            if any(e.cells for e in found) and not any(_DIGITS.search(e.name) for e in found):
                forms.add(form)
            if found and own[0] in "{[" and len(items) == 1:
                block = _records_ending_at(page, place)
        if line.is_cut:
            problem = f"a bracket that is never closed, in {own[:40].splitlines()[0]!r}"
            found = [Candidate(UNNAMED, [], Rank.BLOCK, problem=problem)]
        elif block or not any(e.cells for e in found) and (block := block_ending_at(page, place)):
            found, place = block
            if is_cut and place == 0:
                return
        elif not found and options.is_file and (gap := _VALUELESS.match(text, line.start)):
            cell = Token(Kind.WORD, gap[2], line.start, line.end)
            found = [Candidate(gap[1].rstrip("= \t"), [cell], Rank.PAIR)]
        elif not found and (reads_labels or ".." in own):
            found = labels.labelled(text, page.tokens(place))
        for entry in reversed(found):
            rank = Rank.ASIDE if numbers.is_comment(own) else entry.rank
            reads_labels &= not is_quick or rank < Rank.PAIR or not entry.cells
            yield entry._replace(rank=rank, scope=entry.scope or headings[place], line=place)


def _last_part(found: Iterator[Candidate]) -> list[Candidate]:
    """The results that are taken when the user names none, in the order of the text.

    They are the last table, list or dict, with any `name = value` after it, and any `name value`
    after those. With no table, every `name = value` counts. Failing that, every label does.
    """
    part: list[Candidate] = []  # from the end
    block = None  # the line at which the last block begins
    for entry in found:
        if entry.rank is Rank.BLOCK and block is None:
            if part and part[-1].aliases and part[-1].line != entry.line:
                break  # a column under a label was the last block
            block = entry.line
        if block not in (None, entry.line):
            break
        part.append(entry)
    surest = max((entry.rank for entry in part if entry.cells), default=Rank.PAIR)
    if surest < Rank.PAIR and block is None:
        return [e for e in part[::-1] if e.rank >= max(Rank.BARE, min(surest, Rank.PHRASE))]
    after = itertools.takewhile(lambda entry: entry.rank < Rank.PAIR or not entry.cells, part)
    last = [e for e in after if e.rank is Rank.LABEL and not TOTAL.fullmatch(e.name)]
    return [entry for entry in part[::-1] if entry.rank >= Rank.PAIR] + last[::-1]


def _by_name(text: str, options: ResultOptions) -> dict[str, Candidate]:
    """The last of each name. `inlet: p` and `outlet: p` are two names; `step 1: p` is only `p`."""
    part = _last_part(candidates(text, options, is_quick=True))
    scopes: dict[str, set[str]] = {}
    for entry in part:
        if entry.cells or entry.rank is Rank.BLOCK:
            scopes.setdefault(entry.name, set()).add(_DIGITS.sub("", entry.scope))
    named: dict[str, Candidate] = {}
    if not scopes:  # nothing is a result, and the user is told what stood in the place of one
        return {entry.name: entry for entry in part[-1:] if re.search(r"\d", entry.word)}
    for entry in part:
        if entry.name not in scopes:
            continue  # a word such as `status = ok`
        name = entry.name
        if entry.scope and len(scopes[name] - {""}) > 1:
            name = f"{entry.scope}: {name}"
        if name in named and entry.cells and entry.cells[0].start < entry.label[0]:
            entry = entry._replace(problem=f"several numbers before {name!r}: pass --pattern")
        named[name] = entry
    return named


def _chosen(text: str, options: ResultOptions, is_cut: bool) -> dict[str, Candidate]:
    """For each `--column`: the last of that name, or else its place from 1, or else a near name."""
    exact: dict[str, Candidate] = {}
    near: dict[str, dict[str, Candidate]] = {column: {} for column in options.columns}
    for entry in candidates(text, options, is_cut):
        for column, matches in near.items():
            is_named = column in (entry.name, f"{entry.scope}: {entry.name}")
            if is_named and entry.rank > Rank.ASIDE:
                exact.setdefault(column, entry)
            lead = entry.name.removesuffix(column)  # `loss` may stand for `step 7 loss`
            if column in entry.aliases or lead != entry.name and not lead[-1:].isalnum():
                matches.setdefault(_DIGITS.sub("", entry.name), entry)
        if len(exact) == len(near):
            break
    chosen = {}
    for column, matches in near.items():
        if column in exact:
            chosen[column] = exact[column]
        elif len(matches) == 1 and not column.isdecimal() or column == UNNAMED and matches:
            chosen[column] = next(iter(matches.values()))
        elif len(matches) > 1 and not column.isdecimal():
            names = name_some([entry.name for entry in matches.values()])
            raise UnreadableError(f"{names}, and --column {column} could be any of them")
        elif is_cut:
            raise UnreadableError(f"no {column!r} in the end of its text, which alone is read")
        else:
            chosen |= _by_place(_by_name(text, options), column)
    return chosen


def _by_place(named: dict[str, Candidate], column: str) -> dict[str, Candidate]:
    """The result with this name, or at this place from 1."""
    places = {str(place): name for place, name in enumerate(named, start=1)}
    name = column if column in named else places.get(column)
    if name is None:
        problems = [entry.problem for entry in named.values() if entry.problem]
        others = f"only {name_some(list(named), 12)}" if named else "and no other result"
        raise UnreadableError(problems[0] if problems else f"no {column!r}, {others}")
    return {name: named[name]}


def _matched(text: str, pattern: re.Pattern[str]) -> dict[str, Candidate]:
    """The groups of the pattern's last match."""
    matches = collections.deque(pattern.finditer(text), maxlen=1)
    if not matches:
        raise UnreadableError("nothing that --pattern matches")
    names = {number: name for name, number in pattern.groupindex.items()}
    if not names and pattern.groups > 1:
        names = {number: f"group {number}" for number in range(1, pattern.groups + 1)}
    found = {}
    for number, name in (names or {pattern.groups: UNNAMED}).items():
        word, problem = (matches[0][number] or "").strip(), ""
        if not numbers.is_value(word):
            problem = f"{word[:40]!r} where --pattern expects a number"
        cell = Token(Kind.WORD, word, *matches[0].span(number))
        found[name] = Candidate(name, [cell], Rank.BLOCK, problem=problem)
    return found


def _number(cell: str, name: str, decimal: str | None) -> float:
    """The finite number in a cell. A comma in it needs `decimal`: it may have three meanings."""
    if "," in cell and decimal is None and numbers.is_number(cell):
        raise UnreadableError(COMMA_IN_DOUBT.format(cell))
    value = numbers.parse(cell, decimal or ".")
    if value is not None and math.isfinite(value):
        return value
    if cell == "...":
        raise UnreadableError(f"'...' among the numbers of {name!r}: print them all, as a list")
    if value is not None or tokens.is_gap(cell):
        raise UnreadableError(f"NaN or infinity for {name!r}, written as {cell!r}")
    if numbers.is_number(cell):
        raise UnreadableError(f"{cell!r} for {name!r}, which has not the mark that --decimal names")
    raise UnreadableError(f"{cell[:40]!r} among the numbers of {name!r}")


def read(data: bytes, options: ResultOptions, is_cut: bool = False) -> Taken:
    """The finite results in the bytes of a text, by name. With `is_cut`, its beginning is lost."""
    try:
        text, _ = decode(Path("text"), data, options.encoding, options.columns)
    except ValueError:
        raise UnreadableError("something that is not text in the expected encoding") from None
    text = re.sub(r"\r+\n", "\n", text)
    if "\n" in text and not options.is_file and options.pattern is None:
        text = _OVERWRITTEN.sub("", text)
    text = re.sub(r"\r|[\b]+", "\n", text)
    if options.pattern is not None:
        named = _matched(text, options.pattern)
        picks = (_by_place(named, column) for column in options.columns)
        named = {name: entry for pick in picks for name, entry in pick.items()} or named
    elif options.columns:
        named = _chosen(text, options, is_cut)
    else:
        named = _by_name(text, options)
        if not named:
            raise UnreadableError("no result, such as a number, 'name = number', a table or JSON")
        if len(named) > _MOST_NAMES:
            last = name_some(list(named)[::-1], 3)
            raise UnreadableError(
                f"{len(named):,} named numbers, the last being {last}: pick the results with "
                "--column or --pattern"
            )
    results: Results = {}
    origins = {}
    for name, entry in named.items():
        if entry.cells and options.pattern is None and _is_in_parts(text, entry.cells):
            raise UnreadableError(f"{name!r} in several parts: print it as one number, like -1.5e3")
        if entry.problem:
            raise UnreadableError(entry.problem)
        values = [_number(cell.text, name, options.decimal) for cell in entry.cells]
        results[name] = values if entry.is_list or len(values) > 1 else values[0]
        units = [re.sub(r"(?<=day|ear)s$", "", cell.unit.rstrip(".")) for cell in entry.cells]
        if len(set(units)) > 1:
            raise UnreadableError(f"numbers in different units for {name!r}: print them all in one")
        origins[name] = _DIGITS.sub("", entry.name) + (f" in {units[0]}" if units[0] else "")
    rank = min(entry.rank for entry in named.values())
    return Taken(results, rank, origins, text, list(named.values()))


def _is_in_parts(text: str, cells: Sequence[Token]) -> bool:
    """Whether a sign, a factor, an exponent or an imaginary part stands apart from a value."""
    start, end = cells[0].start, cells[-1].end
    before = _SIGN_APART.search(text, max(0, start - 20), start)
    after = _CONTINUED.match(tokens.undecorated(text[end : end + 60]))
    return bool(before or after or _FACTOR.match(text, cells[0].end))
