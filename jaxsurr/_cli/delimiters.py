"""What separates the cells of a text file."""

import csv
import re

from jaxsurr._cli import numbers

_MARKED = (";", "\t", "|", ",")  # in order of preference
_SAMPLE_LINES = 500
_QUOTED = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*"(?![^\s,;|])')
# What stands before the probability of a category, as in `mono=0.5`.
_LABEL = re.compile(r'(?<![^\s,;|"])[^\s,;|"=]+=(?=[0-9.])')


def split_line(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of one line. A space as the delimiter stands for any run of blanks."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell beyond the parser's limit on length
        cells = [line]
    return [cell.strip() for cell in cells]


def find_delimiter(lines: list[str]) -> str:
    """The delimiter of these lines. A tab, comma, semicolon or bar outranks blanks."""
    text = "\n".join(lines[:_SAMPLE_LINES])
    text = _QUOTED.sub(lambda cell: cell[0].replace("\n", " "), text)
    lines = [_without_comment(line) for line in _LABEL.sub("", text).split("\n")]
    lines = [line for line in lines if re.search("[0-9]", line)]
    if not lines:
        mark = max((",", *_MARKED), key=text.count)
        return mark if mark in text else " "

    scores = {mark: _digits_in_numbers(lines, mark) for mark in _MARKED if _is_common(lines, mark)}
    if not scores:
        return " "
    best = max(scores, key=scores.__getitem__)
    if scores[best] > _digits_in_numbers(lines, " "):
        return best
    if scores[best] == 0:
        return " " if _digits_in_numbers(lines, " ") else best
    if best == "\t" and _tabs_only_align(lines):
        return " "
    if best == "," and _commas_are_in_numbers(lines):
        return " "
    return best


def _without_comment(line: str) -> str:
    """The line up to its comment. A `#` with more cells of numbers after it is part of a name."""
    for mark in re.finditer(r"\s#\s", line):
        before = re.findall(r"(?:^|[\s,;|])[-+.]?[0-9]", line[: mark.start()])
        after = re.findall(r"[\t,;|] ?[-+.]?[0-9]", line[mark.end() :])
        if len(before) > 1 or before and not after:
            return line[: mark.start()]
    return line


def _is_common(lines: list[str], mark: str) -> bool:
    """Whether the mark splits half of the lines. The others may be titles."""
    return 2 * sum(len(split_line(line, mark)) > 1 for line in lines) >= len(lines)


def _numbers(line: str, delimiter: str) -> list[str]:
    return list(filter(numbers.is_number, split_line(line, delimiter)))


def _digits_in_numbers(lines: list[str], delimiter: str) -> int:
    return sum(c.isdigit() for line in lines for cell in _numbers(line, delimiter) for c in cell)


def _tabs_only_align(lines: list[str]) -> bool:
    """Whether spaces separate numbers too, as in a file that was lined up in an editor."""
    for line in lines:
        if not _numbers(line, "\t") and _ends_in_two_numbers(line):
            return True
        for cell in split_line(line, "\t"):
            words = cell.split()
            if len(words) < 2 or numbers.is_number(cell) or not numbers.is_number(words[-1]):
                continue
            if all(map(numbers.is_number, words)) or "  " in cell:
                return True
    return False


def _ends_in_two_numbers(line: str) -> bool:
    return [numbers.is_number(word) for word in line.split()[-2:]] == [True, True]


def _commas_are_in_numbers(lines: list[str]) -> bool:
    """Whether most lines are like `3 1,5`, and not like `Layer 1,5,10`."""

    def is_inside(line: str) -> bool:
        words = split_line(line, " ")
        if not all(numbers.is_number(word) for word in words if "," in word):
            return False
        return numbers.is_number(words[0]) or len(_numbers(line, " ")) >= len(_numbers(line, ","))

    with_commas = [line for line in lines if "," in line]
    return 2 * sum(map(is_inside, with_commas)) >= len(with_commas)
