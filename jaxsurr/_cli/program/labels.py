"""Numbers that are named by the text beside them: `drag = 1.5`, `{'drag': 1.5}` or `1.5 drag`."""

import itertools
import re
from collections.abc import Iterator, Sequence

from jaxsurr._cli.program.tokens import (
    FAILED,
    STAMP,
    Candidate,
    Kind,
    Rank,
    Token,
    flat_numbers,
    is_value,
)
from jaxsurr._cli.tables.numbers import is_unit

UNNAMED = "output"
_FLAGS = {"true": "1", "false": "0", "True": "1", "False": "0"}
_LONGEST_LABEL = 12  # tokens before a comma; more are a sentence or a header
_NO_RESULTS = ("name", "level")  # whose value may well be the word `error`
_COMMENT_MARKS = ("#", "//", "!")
_PROSE = re.compile(r"\b(?:in|at|on|to|for|with|by|after|took)\b")  # as a log has it, not a name


def _name(text: str, label: Sequence[Token]) -> str:
    """A label as it is written, without quotes around it, or a tag such as `[main]` before it."""
    while len(label) > 1 and (label[0].text == "[" or not label[0].text.strip("#*>!:")):
        label = label[1:]
    if len(label) == 1 and label[0].kind is Kind.WORD:
        return label[0].text
    return " ".join(text[label[0].start : label[-1].end].split()).rstrip(" _-")


def _is_unit(text: str, token: Token) -> bool:
    written = text[token.start : token.end].rstrip(".")
    return token.kind in (Kind.WORD, Kind.GROUP) and is_unit(written)


def _in_unit(cells: list[Token], unit: Token) -> list[Token]:
    """Numbers with the unit that follows them. Brackets may hold a remark, and are not taken."""
    if not (unit.text[:1].isalpha() and is_unit(unit.text.rstrip("."))):
        return cells
    return [cell._replace(unit=cell.unit or unit.text) for cell in cells]


def _kind_at(tokens: Sequence[Token], place: int) -> Kind | None:
    return tokens[place].kind if place < len(tokens) else None


def _value_at(text: str, tokens: Sequence[Token], start: int) -> tuple[list[Token], int]:
    """The numbers that begin at a place, in brackets or one after another, and where they end."""
    cells, end = flat_numbers(tokens[start : start + 1]), start + 1
    while end < len(tokens) and tokens[start].kind is Kind.NUMBER:
        place = end + (tokens[end].text == ",")
        after = _kind_at(tokens, place + 1)
        if _kind_at(tokens, place) is not Kind.NUMBER or after is Kind.SIGN:
            break
        if place > end and after is Kind.WORD and not _is_unit(text, tokens[place + 1]):
            break  # as in `y = 1.5, 12 iterations`
        cells.append(tokens[place])
        end = place + 1
    return cells, end


def _has_sign(token: Token) -> bool:
    return token.kind is Kind.SIGN or any(map(_has_sign, token.inner))


def _ends_label(text: str, tokens: Sequence[Token], first: int, place: int) -> bool:
    """Whether a stop parts two entries. A line's first label may be like `Cost, total`."""
    if tokens[place].text != "," or first or text.endswith(("(", "[", "{"), 0, tokens[0].start):
        return True
    return place > _LONGEST_LABEL or any(
        t.kind is Kind.NUMBER and not t.unit for t in tokens[:place]
    )


def _in_group(text: str, group: Token, depth: int) -> list[Candidate]:
    """The pairs within brackets, which may hold a list of records."""
    items = [item for item in group.inner if group.text == "[" and item.kind is Kind.GROUP]
    records = list(filter(None, (_in_group(text, item, depth) for item in items)))
    return of_records(records) or list(pairs(text, group.inner, depth + (group.text == "{")))


def of_records(records: list[list[Candidate]]) -> list[Candidate]:
    """Records are named by a field of text that tells them apart. Else each field is a series."""
    fields: dict[str, list[Candidate]] = {}
    for entry in itertools.chain(*records):
        fields.setdefault(entry.name, []).append(entry)
    if all(len(same) == 1 for same in fields.values()):
        return list(itertools.chain(*records))
    numeric = {name: same for name, same in fields.items() if any(e.cells for e in same)}
    texts = ([e.word for e in f if not re.match(f"$|{STAMP}", e.word)] for f in fields.values())
    if keys := [words for words in texts if len(set(words)) == len(words) == len(records)]:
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
        found.append(same[0]._replace(cells=cells, is_list=True, problem=problem))
    return found


def pairs(text: str, tokens: Sequence[Token], depth: int = 0) -> Iterator[Candidate]:
    """Each name that a sign joins to numbers. `depth` counts the dicts around the tokens."""
    first = place = 0  # the label so far is tokens[first:place]
    scope = name = ""
    while place < len(tokens):
        token, place = tokens[place], place + 1
        if token.kind is Kind.STOP and _ends_label(text, tokens, first, place - 1):
            first = place
        elif token.inner and _kind_at(tokens, place) is not Kind.SIGN and _has_sign(token):
            yield from (entry._replace(scope=name) for entry in _in_group(text, token, depth))
            first = place
        if token.kind is not Kind.SIGN:
            continue
        label, first = tokens[first : place - 1], place
        while place < len(tokens) and tokens[place].text == "\n":
            first = place = place + 1
        if not label or place == len(tokens):
            continue
        name, span, value = _name(text, label), (label[0].start, label[-1].end), tokens[place]
        cells, end = _value_at(text, tokens, place)
        if len({cell.unit for cell in cells}) > 1 and value.kind is Kind.NUMBER:  # `1h 30min`
            value, cells = Token(Kind.WORD, text[value.start : cells[-1].end], *span), []
        if value.kind is Kind.WORD:
            is_alone = _kind_at(tokens, end) in (None, Kind.STOP)
            has_failed = is_alone and re.fullmatch(FAILED, value.text)
            if depth and value.text in _FLAGS:
                cells = [value._replace(text=_FLAGS[value.text])]
            elif is_value(value.text) or has_failed and name.lower() not in _NO_RESULTS:
                cells = [value]
            elif token.text == "=" or is_alone and (depth or re.search(r"\d", value.text)):
                problem = f"{value.text!r} for {name!r}"
                yield Candidate(name, [], Rank.PAIR, span, problem=problem, word=value.text)
                first = place = end
                continue
        if cells:
            after = tokens[end] if end < len(tokens) else token
            is_name = _has_sign(after) or _kind_at(tokens, end + 1) is Kind.SIGN  # `a = 1 m = 2`
            if _is_unit(text, after) and not is_name:
                cells, end = _in_unit(cells, after), end + 1
            is_list = "[" in text[value.start : cells[0].start]
            yield Candidate(name, cells, Rank.PAIR, span, is_list, scope)
            first = place = end
            if not depth and place < len(tokens) and tokens[place].text in _COMMENT_MARKS:
                return
        elif depth and value.kind is Kind.GROUP:
            for entry in _in_group(text, value, depth):
                yield entry._replace(name=f"{name}.{entry.name}")
            first = place = end
        elif not depth:
            scope = name


def labelled(text: str, tokens: Sequence[Token]) -> list[Candidate]:
    """The numbers in a line with no sign, where labels and values take turns."""
    words = [token for token in tokens if token.kind is not Kind.STOP and token.text[:4] != "...."]
    for k, word in enumerate(words[:-1]):
        if word.unit and word.text.isdecimal():  # part of a name, as in `wind 10m 5.2`
            words[k] = Token(Kind.WORD, word.text + word.unit, word.start, word.end)
    parts = [list(part) for _, part in itertools.groupby(words, lambda t: bool(flat_numbers([t])))]
    if len(words) == 1 and words[0].kind is Kind.NUMBER:
        return [Candidate(UNNAMED, words, Rank.BARE)]
    values, labels, rest = parts[1::2], parts[0::2], parts[len(parts) // 2 * 2 :]
    if flat_numbers(words[:1]):
        values, labels = labels, values
    # Words after the last value make the line a sentence, unless they are a unit or a comment.
    is_sentence = any(not _is_unit(text, p[0]) and p[0].text not in _COMMENT_MARKS for p in rest)
    found = []
    for value, label in zip(values, labels, strict=False):
        rank, cells = Rank.LABEL, flat_numbers(value)
        if len(label) > 1 and not label[-1].text.strip("."):  # the few dots after a long label
            rank, label = Rank.PAIR, label[:-1]
        name = _name(text, label)
        if is_sentence or not re.search(r"[^\W\d]|%", name):
            rank = Rank.ASIDE
        elif rank is Rank.LABEL and (value[0].start < label[0].start or _PROSE.search(name)):
            rank = Rank.PHRASE
        if rest and value is values[-1] and value[0].start > label[0].start:
            cells = _in_unit(cells, rest[0][0])
        is_list = "[" in text[value[0].start : cells[0].start]
        found.append(Candidate(name, cells, rank, (label[0].start, label[-1].end), is_list))
    return found
