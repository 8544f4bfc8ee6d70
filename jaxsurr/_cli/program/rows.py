"""The cells of a printout's lines, and which lines are the rows of one table."""

import itertools
import re
from typing import NamedTuple

from jaxsurr._cli.program.tokens import (
    FAILED,
    SODIUM,
    Kind,
    Line,
    Token,
    entries,
    flat_numbers,
    is_gap,
    tokenise,
)
from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.headers import is_unit

DECIMAL_COMMAS = re.compile(r"([+-]?\d+(,\d+)?([eE][+-]?\d+)?(\s+|$))+")
HAS_SIGN = re.compile(r"=|:\s*$|: +[-+.]?\d")
_QUOTED = r'"(?:[^"]|"")*"'
_CELLS = {mark: re.compile(rf" *({_QUOTED}(?= *(?:[{mark}]|$))|[^{mark}]*) *") for mark in "\t;|,"}
_WORDS = re.compile(rf"{_QUOTED}(?!\S)|\S+")
# Other ways to part headings above columns of blanks: each with its unit, or by wider gaps.
_HEADINGS = (re.compile(r"\S+(?: +[(\[][^)\]]*[)\]])?"), re.compile(r"\S+(?: \S+)*"))
_RULE = re.compile(r"[-=_*+|:~ \t]*")
_EMPTY_ROW = re.compile(r"[,;\s]*")
_BRACKETED = re.compile(r"[\w.]*[(\[]")
# A number with something stuck to it, such as `(2.5)` or `2.5x`. It is a bad cell, and no text.
_GARBLED = re.compile(r"[(\[]?[-+]?\d*\.\d+[^\d.\s]{1,3}")
# One word, a mark between cells, a number before another, or the lack of one. This
# quickly rules out sentences.
_MAY_BE_ROW = re.compile(
    rf"^\S+$|[,;|\t]|[\d.] +(?:[-+−]?\.?\d|n/a|-+ |{FAILED})|\b(?:nan?|inf(?:inity)?|none)\b|\*",
    re.I,
)
_TOTAL = re.compile(r"(grand )?(totals?|sum)\W*", re.IGNORECASE)


class Row(NamedTuple):
    """The cells of a line, and the mark between them: a blank stands for any run of blanks.

    A cell that is empty, or that says that it has no number, is of the kind `STOP`.
    """

    cells: list[Token]
    mark: str
    line: Line

    @property
    def width(self) -> int:
        """The number of cells up to the last that is not empty."""
        return max((k + 1 for k, cell in enumerate(self.cells) if cell.text), default=0)

    @property
    def words(self) -> list[str]:
        return [cell.text for cell in self.cells if cell.kind is Kind.WORD]

    @property
    def number_count(self) -> int:
        return sum(cell.kind is Kind.NUMBER for cell in self.cells)

    @property
    def is_data(self) -> bool:
        """Whether it has a number, or only words for the lack of one; and no `name = number`."""
        if any(map(HAS_SIGN.search, self.words)):
            return False
        if self.number_count or any(cell.text.lower() == "nan" for cell in self.cells):
            return True
        return not self.words and any(cell.text.strip("*") for cell in self.cells)


def _cell(text: str, start: int, mark: str) -> Token:
    word = text.strip()
    if len(word) > 1 and word[0] == word[-1] == '"':
        word = word[1:-1].replace('""', '"').strip()
    kind = Kind.WORD
    if numbers.is_number(word) or mark != " " and _GARBLED.fullmatch(word):
        kind = Kind.NUMBER
    elif numbers.parse_failure(word) is not None and word != SODIUM:
        kind = Kind.STOP
    return Token(kind, " ".join(word.split("\n")), start, start + len(text))


def _differ(upper: Row, lower: Row) -> list[bool]:
    """In which columns one row has a number, and the other a word."""
    pairs = zip(upper.cells, lower.cells, strict=False)
    return [{a.kind, b.kind} == {Kind.NUMBER, Kind.WORD} for a, b in pairs]


def _value_place(row: Row, like: Row) -> int | None:
    """Where a row lacks its number, if it is otherwise `like` a row such as `mass,1.5,kg`."""
    if like.mark == " " or like.number_count != 1 or row.number_count:
        return None
    place = next(k for k, cell in enumerate(like.cells) if cell.kind is Kind.NUMBER)
    is_alike = row.mark == like.mark and len(row.cells) == len(like.cells)
    has_labels = like.cells[0].kind is row.cells[0].kind is Kind.WORD
    return place if is_alike and has_labels else None


class PrintedRows:
    """The lines of a text as rows of cells.

    Args:
        is_file: Whether the text is a file of results, and so has no log between its lines.
    """

    def __init__(self, text: str, lines: list[Line], decimal: str | None, is_file: bool) -> None:
        self.text, self.lines, self.decimal, self.is_file = text, lines, decimal, is_file
        self._tried = len(lines)  # the lines from here on have been gathered before

    def own(self, place: int) -> str:
        """The text of a line."""
        return self.text[self.lines[place].start : self.lines[place].end]

    def list_entries(self, line: Line) -> list[list[Token]]:
        """The numbers in each entry of a line that is a list in brackets; none for any other."""
        if not _BRACKETED.match(self.text, line.start, line.end):
            return []
        tokens = tokenise(self.text, line, self.decimal)
        if not flat_numbers(tokens):
            return []
        return [flat_numbers([e]) or [e._replace(kind=Kind.NUMBER)] for e in entries(tokens)]

    def _by_pattern(self, line: Line, pattern: re.Pattern[str]) -> Row:
        matches = pattern.finditer(self.text, line.start, line.end)
        return Row([_cell(match[0], match.start(), " ") for match in matches], " ", line)

    def _by_mark(self, line: Line, mark: str) -> Row:
        cells, start = [], line.start + (mark == "|" and self.text[line.start] == "|")
        while start <= line.end and (match := _CELLS[mark].match(self.text, start, line.end)):
            cells.append(_cell(match[1], match.start(1), mark))
            start = match.end() + 1
        return Row(cells, mark, line)

    def _ways(self, line: Line) -> list[Row]:
        """The ways to cut a line: at each mark that it has, and failing those at blanks."""
        bare = re.sub(_QUOTED, "", self.text[line.start : line.end])
        is_decimal = self.decimal == "," or " " in bare and DECIMAL_COMMAS.fullmatch(bare)
        marks = [mark for mark in ("\t;|" if is_decimal else "\t;|,") if mark in bare]
        ways = [self._by_mark(line, mark) for mark in marks]
        if marks in ([], ["\t"]):  # tabs may only line up what blanks part
            words = self._by_pattern(line, _WORDS)
            ways += [words] if not ways or not words.words else []
        return ways

    def _row(self, place: int) -> Row:
        """The cells of a line, cut in the way that gives the most numbers."""
        line = self.lines[place]
        if parts := self.list_entries(line):
            cells = [cell for part in parts for cell in part]
            kinds = (Kind.NUMBER if c.text == "..." else _cell(c.text, 0, " ").kind for c in cells)
            return Row([c._replace(kind=k) for c, k in zip(cells, kinds, strict=True)], " ", line)
        return max(self._ways(line), key=lambda row: row.number_count)

    def ending_at(self, last: int) -> tuple[list[Row], int]:
        """The rows that end at this line, if it is one, and the place of the first."""
        own = self.own(last)
        if last >= self._tried or not _MAY_BE_ROW.search(own) or numbers.is_comment(own):
            return [], last
        rows, top = [self._row(last)], last
        if not rows[0].is_data:
            return [], last
        labels, has_skipped = {rows[0].cells[0].text}, False
        for above in reversed(range(last)):
            own = self.own(above)
            if _EMPTY_ROW.fullmatch(own) or self.is_file and numbers.is_comment(own):
                continue
            upper = self._row(above)
            if numbers.is_comment(own) or _RULE.fullmatch(own):
                break
            if has_skipped and upper.cells[0].text in labels:
                break  # the row that was skipped is the header of a second table
            if _value_place(upper, rows[0]):
                if (upper := self._gap_row(above, rows[0])) is None:
                    has_skipped = True  # a header, or an entry of text such as `status,ok`
                    continue
            elif not self._joins(upper, above, rows):
                break
            rows.append(upper)
            labels.add(upper.cells[0].text)
            top = above
        self._tried = top
        below = (self._gap_row(place, rows[0]) for place in range(last + 1, len(self.lines)))
        return [*rows[::-1], *filter(None, itertools.takewhile(bool, below))], top

    def _gap_row(self, place: int, like: Row) -> Row | None:
        """A line such as `sag,` or `sag,failed`, in a list of names and values `like` this one."""
        row = self._row(place)
        column = _value_place(row, like)
        if column is None or not is_gap(row.cells[column].text):
            return None
        is_top = place == 0 or like.mark not in self.own(place - 1)
        if is_top and row.cells[column].text.lower() == "error":
            return None  # a heading
        row.cells[column] = row.cells[column]._replace(kind=Kind.STOP)
        return row

    def _joins(self, upper: Row, place: int, below: list[Row]) -> bool:
        """Whether a line belongs to the rows below it, even if it has a bad cell."""
        last = below[0]
        is_dots = upper.width > 1 and "..." in upper.words and not "".join(upper.words).strip(".")
        is_garbled = upper.width == 1 and _GARBLED.fullmatch(upper.cells[0].text)
        if not (upper.is_data or is_dots or is_garbled):  # pandas prints dots for many rows
            return False
        if not upper.words and not last.words:
            return True  # they may be of unequal length, which is refused
        is_as_wide = upper.width == last.width or len(upper.cells) == len(last.cells)
        if upper.mark != last.mark or not is_as_wide:
            return False
        differ = _differ(upper, last)
        if len(below) == 1 and last.cells[0].kind is Kind.WORD:
            is_total = last.number_count > 1 and _TOTAL.fullmatch(last.cells[0].text)
            if differ[0] or is_total:
                return False  # a footer
        if upper.mark != " " or not any(differ):
            return True
        # Between blanks, a log's line may have the width of the rows by chance. Two seldom do.
        if place == 0 or last.words or (above := self._row(place - 1)).width != last.width:
            return False
        return upper.cells[0].kind is Kind.NUMBER or not above.words

    def _headings(self, place: int, width: int, needed: int) -> Row | None:
        """A line as headings of `width` columns. In CSV, those after `needed` may lack one."""
        own, line = self.own(place), self.lines[place]
        if own.endswith((":", "=")) or not own.lstrip("#% "):
            return None
        line = line._replace(start=line.end - len(own.lstrip("#% ")))
        ways = self._ways(line)
        if ways[0].mark == " ":
            ways += [self._by_pattern(line, pattern) for pattern in _HEADINGS]
        for row in ways:
            fits = row.width == width or row.mark != " " and needed <= row.width <= width
            # A 1 is the unit of a ratio.
            if fits and all(c.kind is not Kind.NUMBER or c.text == "1" for c in row.cells):
                return row
        return None

    def is_under_wider_header(self, top: int, width: int) -> bool:
        """Whether a file's first line has more headings than the rows below it have cells."""
        if not self.is_file or top != 1 or ", " in self.own(0):
            return False
        first = self._row(0)
        return first.mark != " " and not first.number_count and first.width > width

    def header(self, top: int, width: int, needed: int) -> Row | None:
        """The header above the rows that begin at `top`, past rules and a row of units."""
        places = (k for k in reversed(range(top)) if not _RULE.fullmatch(self.own(k).strip(",;")))
        found = [self._headings(place, width, needed) for place in itertools.islice(places, 2)]
        if not found or found[0] is None:
            return None
        if 2 * sum(is_unit(cell.text) for cell in found[0].cells) > len(found[0].cells):
            return found[-1] or found[0]
        return found[0]
