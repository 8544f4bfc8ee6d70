"""The cells of a printout's lines, and which lines are the rows of one table."""

import itertools
import re
from typing import NamedTuple

from jaxsurr._cli.program import tokens
from jaxsurr._cli.program.tokens import FAILED, Kind, Line, Token, flat_numbers, is_gap
from jaxsurr._cli.tables import numbers

DECIMAL_COMMAS = re.compile(r"([+-]?\d+(,\d+)?([eE][+-]?\d+)?(\s+|$))+")
HAS_SIGN = re.compile(r"=|:\s*$|: +[-+.]?\d")
_QUOTED = r'"(?:[^"]|"")*"'
_CELLS = {
    mark: re.compile(rf"(?<![^{mark}]) *({_QUOTED}(?= *(?:[{mark}]|$))|[^{mark}]*)")
    for mark in "\t;|,"
}
_WORDS = re.compile(rf"({_QUOTED}(?!\S)|\S+)")
# Other ways to part headings above columns of blanks: each with its unit, or by wider gaps.
_HEADINGS = (re.compile(r"(\S+(?: +[(\[][^)\]]*[)\]])?)"), re.compile(r"(\S+(?: \S+)*)"))
_RULE = re.compile(r"[-=_*+|:~ \t]*")
_DOTS = re.compile(r"[.,;\s]*(?:\.\.\.|[⋮…])[.,;⋮…\s]*")  # in place of rows that are left out
# A number with something stuck to it, such as `(2.5)` or `2.5x`. It is a bad cell, and no text.
_GARBLED = re.compile(r"[(\[]?[-+]?\d*\.\d+[^\d.\s%]{1,3}")
# Numbers that have filled their fixed widths and run together, as in `1.50-2.50` or `1.50****`.
_JOINED = re.compile(r"[-+]?\d*\.\d+(?:[eED][-+]\d\d)?(?:-\d*\.\d|\*\*)\S*|\*\*+-?[\d.]+")
# One word, a mark between cells, a number before another, or the lack of one. This
# quickly rules out sentences.
_MAY_BE_ROW = re.compile(
    rf"^\S+$|[,;|\t]|[\d.] +(?:[-+−]?\.?\d|n/a|-+ |{FAILED})|\b(?:nan?|inf(?:inity)?|none)\b|\*",
    re.I,
)
TOTAL = re.compile(r"(grand )?(totals?|sum)\W*", re.IGNORECASE)


class Row(NamedTuple):
    """A line as cells. One that is empty, or says that it has no number, is of the kind `STOP`."""

    cells: list[Token]
    mark: str  # between the cells; a blank stands for any run of blanks
    place: int

    @property
    def width(self) -> int:
        """The number of cells up to the last that is not empty."""
        return max((k + 1 for k, cell in enumerate(self.cells) if cell.text), default=0)

    @property
    def words(self) -> list[str]:
        return [cell.text for cell in self.cells if cell.kind is Kind.WORD]

    @property
    def numeric(self) -> list[int]:
        """The places of the cells that are numbers."""
        return [k for k, cell in enumerate(self.cells) if cell.kind is Kind.NUMBER]

    @property
    def is_data(self) -> bool:
        """Whether it has a number, or only words for the lack of one; and no `name = number`."""
        if any(map(HAS_SIGN.search, self.words)):
            return False
        if self.numeric or any(cell.text.lower() == "nan" for cell in self.cells):
            return True
        return not self.words and any(cell.text.strip("*") for cell in self.cells)


def _cell(text: str, start: int, mark: str, is_first: bool) -> Token:
    word = text.strip().replace("\n", " ")
    if len(word) > 1 and word[0] == word[-1] == '"':
        word = word[1:-1].replace('""', '"').strip()
    kind, unit = Kind.WORD, ""
    # Between blanks, `0.3s` is more often a log's than a table's. A first `95%` is a row's label.
    found = numbers.quantity(word)
    if found and not (found[1] and (mark == " " or is_first and found[0].isdecimal())):
        kind, (word, unit) = Kind.NUMBER, found
    elif (_JOINED if mark == " " else _GARBLED).fullmatch(word):
        kind = Kind.NUMBER
    elif not word or tokens.is_value(word):
        kind = Kind.STOP
    return Token(kind, word, start, start + len(text), unit=unit)


class Page:
    """The lines of a text. A file of results, unlike an output, has no log between its lines."""

    def __init__(self, text: str, decimal: str | None, is_file: bool) -> None:
        self.raw, self.text = text, tokens.undecorated(text)
        self.lines, self.decimal, self.is_file = tokens.split_lines(self.text), decimal, is_file
        self._tried = len(self.lines)  # the lines from here on have been gathered before

    def own(self, place: int) -> str:
        """The text of a line; empty above the first."""
        return self.text[self.lines[place].start : self.lines[place].end] if place >= 0 else ""

    def tokens(self, place: int) -> list[Token]:
        return tokens.tokenise(self.text, self.lines[place], self.decimal)

    def indent(self, start: int) -> str:
        """All that stands before this character in its line."""
        return self.raw[self.raw.rfind("\n", 0, start) + 1 : start]

    def bracketed(self, place: int) -> Token | None:
        """The innermost brackets around all of a line, if they hold only numbers."""
        group, items = None, self.tokens(place) if re.match(r"[\w.]*[(\[]", self.own(place)) else []
        while len(items) == 1 and flat_numbers(items[0].inner):
            group, items = items[0], items[0].inner
        return group

    def _ways(self, place: int, line: Line, *others: re.Pattern[str]) -> list[Row]:
        """The ways to cut a line: at each mark that it has, and failing those at blanks."""

        def cut(pattern: re.Pattern[str], mark: str) -> Row:
            start = line.start + (mark == "|" == self.text[line.start])
            matches = pattern.finditer(self.text[start : line.end])
            cells = [_cell(m[1], start + m.start(1), mark, not m.start()) for m in matches]
            return Row(cells, mark, place)

        bare = re.sub(_QUOTED, "", self.text[line.start : line.end])
        is_decimal = self.decimal == "," or " " in bare and DECIMAL_COMMAS.fullmatch(bare)
        marks = [mark for mark in ("\t;|" if is_decimal else "\t;|,") if mark in bare]
        if not marks:
            return [cut(pattern, " ") for pattern in (_WORDS, *others)]
        ways = [cut(_CELLS[mark], mark) for mark in marks]
        if marks == ["\t"] and not (words := cut(_WORDS, " ")).words:
            ways.append(words)  # tabs may only line up what blanks part
        return ways

    def row(self, place: int) -> Row:
        """The cells of a line, cut in the way that gives the most numbers."""
        if group := self.bracketed(place):
            cells = [cell._replace(kind=Kind.NUMBER) for cell in flat_numbers([group])]
            return Row(cells, " ", place)
        return max(self._ways(place, self.lines[place]), key=lambda row: len(row.numeric))

    def rows_ending_at(self, last: int) -> list[Row]:
        """The rows of the table that ends at this line, if one does."""
        own = self.own(last)
        if last >= self._tried or not _MAY_BE_ROW.search(own) or numbers.is_comment(own):
            return []
        rows = [self.row(last)]
        if not rows[0].is_data:
            return []
        labels, has_skipped = {rows[0].cells[0].text}, False
        above = last
        while (above := self._past_page_break(above - 1, rows[-1])) >= 0:
            own = self.own(above)
            if not own.strip(",; \t") or self.is_file and numbers.is_comment(own):
                continue
            upper = self.row(above)
            if numbers.is_comment(own) or _RULE.fullmatch(own):
                break
            if has_skipped and upper.cells[0].text in labels:
                break  # the row that was skipped is the header of a second table
            if self._lacks_value(upper, rows[0]):
                if not self._is_gap(upper, rows[0]):
                    has_skipped = True  # a header, or an entry of text such as `status,ok`
                    continue
                if has_skipped and upper.width == 1 and not self.row(max(0, above - 1)).numeric:
                    break  # a title above the header
            elif not self._joins(upper, rows):
                break
            rows.append(upper)
            labels.add(upper.cells[0].text)
        self._tried = rows[-1].place
        below = map(self.row, range(last + 1, len(self.lines)))
        return [*rows[::-1], *itertools.takewhile(lambda row: self._is_gap(row, rows[0]), below)]

    def _past_page_break(self, place: int, row: Row) -> int:
        """The line above a header that only interrupts a table whose first column counts on."""
        count = row.cells[0].text
        if place < 0 or not count.isdecimal() or re.match(r"[-+.]?\d", self.own(place)):
            return place
        header = self.line_above(place + 1)
        earlier = self.line_above(header)
        if earlier < 1 or re.split(r"[\s,;]", self.own(earlier))[0] != str(int(count[:18]) - 1):
            return place
        is_repeated = self.text.find(self.own(header), 0, self.lines[earlier].start) >= 0
        return earlier if is_repeated and not self.row(header).numeric else place

    def _lacks_value(self, row: Row, like: Row) -> bool:
        """Whether a row has no number, but is otherwise `like` a row such as `mass,1.5,kg`."""
        is_alike = row.mark == like.mark != " " and len(row.cells) == len(like.cells)
        has_labels = like.cells[0].kind is row.cells[0].kind is Kind.WORD
        return is_alike and has_labels and len(like.numeric) == 1 and not row.numeric

    def _is_gap(self, row: Row, like: Row) -> bool:
        """Whether it is such as `sag,` or `sag,failed`. In a first row, `error` is a heading."""
        if not self._lacks_value(row, like):
            return False
        text = row.cells[like.numeric[0]].text
        return is_gap(text) and (text.lower() != "error" or like.mark in self.own(row.place - 1))

    def _joins(self, upper: Row, below: list[Row]) -> bool:
        """Whether a line belongs to the rows below it, even if it has a bad cell."""
        last = below[0]
        if _DOTS.fullmatch(self.own(upper.place)):
            above = self.row(max(0, upper.place - 1))
            return above.is_data and above.width == last.width
        if not (upper.is_data or upper.width == 1 and _GARBLED.fullmatch(upper.cells[0].text)):
            return False
        if upper.numeric and all(upper.cells[k].unit for k in upper.numeric):
            return any(cell.unit for cell in last.cells)  # or else headings, as in `mean,5%,95%`
        if not upper.words and not last.words:
            return True  # they may be of unequal length
        is_as_wide = upper.width == last.width or len(upper.cells) == len(last.cells)
        if upper.mark != last.mark or not is_as_wide:
            return False
        pairs = zip(upper.cells, last.cells, strict=False)
        differ = [{a.kind, b.kind} == {Kind.NUMBER, Kind.WORD} for a, b in pairs]
        is_footer = differ[0] or len(last.numeric) > 1 and TOTAL.fullmatch(last.cells[0].text)
        if is_footer and len(below) == 1 and last.cells[0].kind is Kind.WORD:
            return False
        if upper.mark != " " or not any(differ):
            return True
        # Between blanks, a log's line may have the width of the rows by chance. Two seldom do.
        above = self.row(max(0, upper.place - 1))
        is_inner = upper.place > 0 and above.width == last.width
        return is_inner and not last.words and (0 in upper.numeric or not above.words)

    def _headings(self, place: int, width: int, needed: int) -> Row | None:
        """A line as headings of `width` columns. In CSV, those after `needed` may lack one."""
        own, end = self.own(place).lstrip("#% "), self.lines[place].end
        if not own or own.endswith((":", "=")):
            return None
        for row in self._ways(place, Line(end - len(own), end), *_HEADINGS):
            fits = row.width == width or row.mark != " " and needed <= row.width <= width
            cells = [c._replace(text=c.text + c.unit) for c in row.cells]
            if fits and all(c.text == "1" or not numbers.is_number(c.text) for c in cells):
                return row._replace(cells=cells)  # a 1 is the unit of a ratio
        return None

    def line_above(self, place: int) -> int:
        """The nearest line above that is no rule; -1 if there is none."""
        while (place := place - 1) >= 0 and _RULE.fullmatch(self.own(place).strip(",;")):
            pass
        return place

    def header(self, top: int, width: int, needed: int) -> Row | None:
        """The header above the rows that begin at `top`, past rules and a row of units."""
        place = self.line_above(top)
        found = self._headings(place, width, needed)
        if found and 2 * sum(numbers.is_unit(c.text) for c in found.cells) > len(found.cells):
            return self._headings(self.line_above(place), width, needed) or found
        return found
