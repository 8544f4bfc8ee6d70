"""Numbers as programs, spreadsheets and people write them."""

import math
import re

_EXPONENT = r"(?:[eEdDqQ]([+-]?[0-9]+)|([+-][0-9]{3}))?"  # Fortran drops the letter above 1e99
# Typeset minus signs, and the full-width characters of East Asian keyboards.
_TO_ASCII = str.maketrans("\u2212\u2013－＋．０１２３４５６７８９", "---+.0123456789")
_NOT_FINITE = re.compile(
    r"[+-]?(?:nan[qs]?(?:\(\w*\))?|inf(?:inity)?|∞|1\.#\w+)"  # C, Fortran, old Windows
    r"|na|n/a|null|none|\*+|#n/a|#nv|#[\w/]+[!?]|",  # R, a Fortran overflow, spreadsheets, empty
    re.IGNORECASE,
)
NO_UNIT = r"[-–—=_]*|\[.*\]|\(.*\)|<\w+>"
_SYMBOL = (
    r"(?:[pnµμumcdhkMG]?(?:m|g|s|[lL]|N|Pa|J|Wh?|V|A|K|Hz|mol|bar|t|eV|[Oo]hms?|Ω)|[kKMG]i?B|min"
    r"|hr?|d|days?|yr|years?|sec|ha|ft|in|lb|psi|rpm|ppm|rad|deg ?[CF]?|°[CF]?|%|\$|€|USD|EUR|dB|1)"
    r"(?:\^?-?[1-4]|[²³])?"
)
_UNIT = re.compile(rf"{NO_UNIT}|[Uu]nits?|{_SYMBOL}(?:[ /*·.]?{_SYMBOL}){{0,3}}|[pnµμum][FH]")
_QUANTITY = re.compile(r"([$€£]?) ?([-+−]?[\d.,]+(?:[eEdD][-+]?\d+)?) ?([^\d\s(\[_=–—-].*|)")
# Any letters after a fraction are its unit, unless they begin an exponent or mark it as imaginary.
_LETTERS = re.compile(r"(?!(?:[eEijx]|im)$)[^\W\d_]+(?:[/·*][^\W\d_]+)*")


class StoredNumber(str):
    """A cell that a workbook holds as a number, so that its decimal mark is in no doubt."""


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{other} '’\u00a0\u202f][0-9]{{3}})+"
    bare_mark = r"|\." if mark == "." else ""
    body = rf"(?:[0-9]+|{grouped})(?:[{mark}][0-9]+{bare_mark})?|[{mark}][0-9]+"
    return re.compile(rf"([+-]?(?:{body})){_EXPONENT}")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_GROUP_MARKS = {
    ".": str.maketrans("", "", ", '’\u00a0\u202f"),
    ",": str.maketrans(",", ".", ". '’\u00a0\u202f"),
}


def parse(text: str, decimal: str) -> float | None:
    """The number that `text` spells with this decimal mark, or `None`."""
    if isinstance(text, StoredNumber):
        return float(text)
    match = _PATTERNS[decimal].fullmatch(text if text.isascii() else text.translate(_TO_ASCII))
    if match is None:
        return None
    mantissa, exponent = match[1], match[2] or match[3]
    if match[3] and decimal not in mantissa:
        return None  # 12-345 is a label
    if exponent and {".": ",", ",": "."}[decimal] in mantissa:
        return None  # nobody groups the digits of 1.234E+05
    return float(f"{mantissa.translate(_GROUP_MARKS[decimal])}e{exponent or 0}")


def parse_any(text: str, decimal: str = ".") -> float | None:
    """The number in `text`, with this decimal mark if it can be read so, and else the other."""
    value = parse(text, decimal)
    return parse(text, "," if decimal == "." else ".") if value is None else value


def is_number(text: str) -> bool:
    """Whether `text` is a number with either decimal mark."""
    return parse_any(text) is not None


def is_unit(cell: str) -> bool:
    """Whether a cell looks like a physical unit, or like the dash that stands for none."""
    return bool(_UNIT.fullmatch(cell)) and (cell == "1" or not is_number(cell))


def quantity(text: str) -> tuple[str, str] | None:
    """The number and the unit in text such as `1.5`, `12 ms`, `1.5kOhm` or `$40`."""
    if is_number(text):
        return text, ""
    match = _QUANTITY.fullmatch(text)
    if match is None or not is_number(match[2]):
        return None
    if is_unit(match[3]) or "." in match[2] and " " not in text and _LETTERS.fullmatch(match[3]):
        return match[2], match[1] + match[3]
    return None


def parse_failure(text: str) -> float | None:
    """NaN or an infinity, if `text` is how some program writes the lack of a number."""
    if not _NOT_FINITE.fullmatch(text):
        return None
    if "inf" in text.lower() or "∞" in text:
        return -math.inf if text.startswith("-") else math.inf
    return math.nan


def is_value(text: str) -> bool:
    """Whether `text` is a number, or a word for the lack of one."""
    return is_number(text) or bool(text) and parse_failure(text) is not None


def is_comment(line: str) -> bool:
    """Whether a line starts with `#`, other than in a spreadsheet's error such as `#N/A`."""
    start = re.split(r"[\s,;|]", line.strip().lstrip('"'), maxsplit=1)[0].rstrip('"')
    return start.startswith("#") and parse_failure(start) is None
