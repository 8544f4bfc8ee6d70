"""Numbers that are named by the text beside them: `drag = 1.5`, `{'drag': 1.5}` or `1.5 drag`."""

import itertools
import re
from collections.abc import Iterator, Sequence

from jaxsurr._cli.program.tokens import FAILED, STAMP, Candidate, Kind, Rank, Token, flat_numbers
from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.headers import is_unit

_WITH_UNIT = re.compile(r"[$€£]?([-+]?[\d.,]+(?:[eE][-+]?\d+)?)(.*)")
_FLAGS = {"true": "1", "false": "0", "True": "1", "False": "0"}
_LONGEST_LABEL = 12  # tokens before a comma; more are a sentence or a header
_NO_RESULTS = ("name", "level")  # whose value may well be the word `error`
_COMMENT_MARKS = ("#", "//", "!")


def _name(text: str, label: Sequence[Token]) -> str:
    """A label as it is written, without quotes around it, or a tag such as `[main]` before it."""
    while len(label) > 1 and (label[0].text == "[" or not label[0].text.strip("#*>!")):
        label = label[1:]
    if len(label) == 1 and label[0].kind is not Kind.GROUP:
        return label[0].text
    return " ".join(text[label[0].start : label[-1].end].split()).rstrip(" _-")


def _is_unit(text: str, token: Token) -> bool:
    return token.kind in (Kind.WORD, Kind.GROUP) and is_unit(text[token.start : token.end])


def _kind_at(tokens: Sequence[Token], place: int) -> Kind | None:
    return tokens[place].kind if place < len(tokens) else None


def _word_as_number(token: Token, in_dict: bool) -> Token | None:
    """The number in a word such as `12ms` or `$40`, a flag in a dict, or Fortran's `****`."""
    match = _WITH_UNIT.fullmatch(token.text)
    if match and numbers.is_number(match[1]) and is_unit(match[2]):
        return token._replace(text=match[1])
    if in_dict and token.text in _FLAGS:
        return token._replace(text=_FLAGS[token.text])
    return token if numbers.is_value(token.text) else None


def _value_at(text: str, tokens: Sequence[Token], start: int) -> tuple[list[Token], int]:
    """The numbers that begin at a place, in brackets or one after another, and where they end."""
    if _kind_at(tokens, start) is Kind.GROUP:
        return flat_numbers(tokens[start : start + 1]), start + 1
    if _kind_at(tokens, start) is not Kind.NUMBER:
        return [], start
    cells, end = [tokens[start]], start + 1
    while end < len(tokens):
        place = end + (tokens[end].text == ",")
        after = _kind_at(tokens, place + 1)
        if _kind_at(tokens, place) is not Kind.NUMBER or after is Kind.SIGN:
            break
        if place > end and after is Kind.WORD and not _is_unit(text, tokens[place + 1]):
            break  # as in `y = 1.5, 12 iterations`
        cells.append(tokens[place])
        end = place + 1
    return cells, end


def _is_series(first: Token, cells: Sequence[Token], text: str) -> bool:
    return len(cells) > 1 or first.kind is Kind.GROUP and "[" in text[first.start : cells[0].start]


def _has_sign(token: Token) -> bool:
    if token.kind is Kind.GROUP and len(token.text) > 1:
        return False  # an array's `shape=` and `dtype=` are no results
    return token.kind is Kind.SIGN or any(map(_has_sign, token.inner))


def _ends_label(text: str, tokens: Sequence[Token], first: int, place: int) -> bool:
    """Whether a stop parts two entries. A line's first label may be like `Cost, total`."""
    if tokens[place].text != "," or first or text.endswith(("(", "[", "{"), 0, tokens[0].start):
        return True
    return place > _LONGEST_LABEL or any(token.kind is Kind.NUMBER for token in tokens[:place])


def _in_group(text: str, group: Token, depth: int) -> list[Candidate]:
    """The pairs within brackets, which may hold a list of records."""
    if group.text != "[" or not any(token.kind is Kind.GROUP for token in group.inner):
        return list(pairs(text, group.inner, depth + (group.text == "{")))
    records = (_in_group(text, item, depth) for item in group.inner if item.kind is Kind.GROUP)
    return _of_records(list(filter(None, records))) or list(pairs(text, group.inner, depth))


def _of_records(records: list[list[Candidate]]) -> list[Candidate]:
    """Records are named by a field of text that tells them apart. Else each field is a series."""
    fields: dict[str, list[Candidate]] = {}
    for entry in itertools.chain(*records):
        fields.setdefault(entry.name, []).append(entry)
    if all(len(same) == 1 for same in fields.values()):
        return list(itertools.chain(*records))
    numeric = {name: same for name, same in fields.items() if any(e.cells for e in same)}
    keys = []
    for same in fields.values():
        words = [entry.word for entry in same if entry.word and not re.match(STAMP, entry.word)]
        if len(set(words)) == len(same) == len(records):
            keys.append(words)
    if keys:
        names = min(keys, key=lambda words: sum(map(is_unit, words)))
        return [
            entry._replace(
                name=f"{name}.{entry.name}" if len(numeric) > 1 else name,
                cells=entry.cells or [Token(Kind.WORD, entry.word, *entry.label)],
                problem="",
            )
            for name, record in zip(names, records, strict=True)
            for entry in record
            if entry.name in numeric
        ]
    found = []
    for name, same in numeric.items():
        cells, problem = [cell for entry in same for cell in entry.cells], ""
        if [len(entry.cells) for entry in same] != [1] * len(records):
            problem = f"records that do not each have one number for {name!r}: print a dict"
        found.append(same[0]._replace(cells=cells, is_series=True, problem=problem))
    return found


def pairs(text: str, tokens: Sequence[Token], depth: int = 0) -> Iterator[Candidate]:
    """Each name that a sign joins to numbers. `depth` counts the dicts around the tokens."""
    first = place = 0  # the label so far is tokens[first:place]
    scope = ""
    while place < len(tokens):
        token, place = tokens[place], place + 1
        if token.kind is Kind.STOP:
            if _ends_label(text, tokens, first, place - 1):
                first = place
        elif token.kind is Kind.GROUP and _kind_at(tokens, place) is not Kind.SIGN:
            if _has_sign(token):
                yield from (c._replace(scope=scope) for c in _in_group(text, token, depth))
                first = place
        elif token.kind is Kind.SIGN:
            label, first = tokens[first : place - 1], place
            while place < len(tokens) and tokens[place].text == "\n":
                first = place = place + 1
            if not label or place == len(tokens):
                continue
            name, span, value = _name(text, label), (label[0].start, label[-1].end), tokens[place]
            cells, end = _value_at(text, tokens, place)
            if value.kind is Kind.WORD and (cell := _word_as_number(value, depth > 0)):
                cells, end = [cell], place + 1
            is_word = value.kind is Kind.WORD and _kind_at(tokens, place + 1) in (None, Kind.STOP)
            if is_word and re.fullmatch(FAILED, value.text) and name.lower() not in _NO_RESULTS:
                cells, end = [value], place + 1
            if cells:
                is_series = _is_series(value, cells, text)
                yield Candidate(name, cells, Rank.PAIR, span, is_series, scope)
                first = place = _after_unit(text, tokens, end)
                if not depth and place < len(tokens) and tokens[place].text in _COMMENT_MARKS:
                    return
            elif depth and value.kind is Kind.GROUP:
                for entry in _in_group(text, value, depth):
                    yield entry._replace(name=f"{name}.{entry.name}")
                first = place = place + 1
            elif value.kind is Kind.WORD and (token.text == "=" or depth and is_word):
                problem = f"{value.text!r} for {name!r}"
                yield Candidate(name, [], Rank.PAIR, span, problem=problem, word=value.text)
                first = place = place + 1
            elif not depth:
                scope = name


def _after_unit(text: str, tokens: Sequence[Token], place: int) -> int:
    """The place after a value's unit, if it has one. In `a = 1 m = 2`, the `m` is a name."""
    if place < len(tokens) and _is_unit(text, tokens[place]) and not _has_sign(tokens[place]):
        return place + (_kind_at(tokens, place + 1) is not Kind.SIGN)
    return place


def labelled(text: str, tokens: Sequence[Token]) -> list[Candidate]:
    """The numbers in a line with no sign, where labels and values take turns."""
    words = [token for token in tokens if token.kind is not Kind.STOP]
    parts = [list(part) for _, part in itertools.groupby(words, lambda t: bool(flat_numbers([t])))]
    if len(parts) < 2:
        return []
    values, labels, rest = parts[1::2], parts[0::2], parts[len(parts) // 2 * 2 :]
    if flat_numbers(words[:1]):
        values, labels = labels, values
    # Words after the last value make the line a sentence, unless they are a unit or a comment.
    is_sentence = any(not _is_unit(text, p[0]) and p[0].text not in _COMMENT_MARKS for p in rest)
    found = []
    for value, label in zip(values, labels, strict=False):
        rank = Rank.PHRASE if len(label) > 1 else Rank.LABEL
        if len(label) > 1 and not label[-1].text.strip("."):  # the few dots after a long label
            rank, label = Rank.PAIR, label[:-1]
        name, cells = _name(text, label), flat_numbers(value)
        if is_sentence or not re.search(r"[^\W\d]|%", name):
            rank = Rank.ASIDE
        span = label[0].start, label[-1].end
        found.append(Candidate(name, cells, rank, span, _is_series(value[0], cells, text)))
    return found
