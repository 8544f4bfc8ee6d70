"""From the bytes of a text file to its text."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

_UNICODE = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")
# Those of Windows, DOS and the old Mac. All write digits, signs and quotes as ASCII does.
_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874)),
    *(f"cp{page}" for page in (932, 936, 949, 950, 850, 437, 866)),
    "mac_roman",
)
# Marks inside joined files, padding after text, the Ctrl-Z of DOS, a terminal's escapes.
_INVISIBLE = re.compile(
    r"[\ufeff\u200b\x1a]|(?<=[^\W\d])\0+"
    r"|\x1b(?:\[[0-9;:?]*[A-Za-z]|\(B|\][^\a\x1b\n]*(?:\a|\x1b\\))"
)
_BINARY = (b"\x1f\x8b", b"\x93NUMPY", b"\x89HDF", b"PAR1\x15", b"%PDF")
_CONTROL_BYTES = re.compile(rb"[\x01-\x08\x0e-\x19]")


def clean(text: str) -> str:
    """The text without invisible characters, and with one spelling of each accented letter."""
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).replace("\u00a0", " ")


def decode(
    path: Path, data: bytes, encoding: str | None, names: Sequence[str]
) -> tuple[str, list[str]]:
    """The file's text, and a note if its code page was assumed.

    `names` are words that the file may hold. A code page that spells them is the right one.
    """
    binary = ValueError(f"{path}: this is a binary file: save it as CSV text or as .xlsx.")
    if data.startswith(_BINARY):
        raise binary
    encoding = _known_encoding(data, encoding)
    try:
        return clean(data.decode(encoding or "utf-8")), []
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        row = data[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
    if encoding:
        raise ValueError(
            f"{path}, row {row}: the text is not {encoding}: save it as UTF-8, or name its "
            "encoding, as in --encoding cp1252."
        )
    if _CONTROL_BYTES.search(data):
        raise binary

    telling = [clean(name) for name in names if not name.isascii()]
    for page in _CODE_PAGES if telling else ():
        text = _decode_lines(data, page)
        if all(name in text for name in telling):
            return text, []
    note = (
        f"Row {row} is not UTF-8, and was read as cp1252. If a name looks wrong, pass --encoding, "
        "as in --encoding cp1251."
    )
    return _decode_lines(data, "cp1252"), [note]


def encoding_of(data: bytes, stated: str | None, names: Sequence[str] = ()) -> str:
    """An encoding in which the text can be read and written again unchanged, its mark included.

    If it is not UTF-8, that is the code page that spells most of the `names`, if any does.
    """
    if known := _known_encoding(data, stated):
        return known
    telling = [name for name in names if not name.isascii()]

    def spelled(page: str) -> int:
        text = data.decode(page, "replace")
        return sum(name in text for name in telling)

    return max(("utf-8", *_CODE_PAGES), key=spelled) if telling else "utf-8"


def _known_encoding(data: bytes, stated: str | None) -> str | None:
    """That of a byte-order mark, or the stated one, or UTF-16 if every other byte is zero."""
    marked = next((name for name in _UNICODE if data.startswith("\ufeff".encode(name))), None)
    start = data[:2000]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if marked or stated or abs(even - odd) <= len(start) / 4:
        return marked or stated
    return "utf-16-be" if even > odd else "utf-16-le"


def _decode_lines(data: bytes, page: str) -> str:
    """Use the code page for lines that are mostly not UTF-8. Two programs may share a file."""
    lines = []
    for line in data.splitlines(keepends=True):
        text = line.decode("utf-8", "replace")
        stray = text.count("\ufffd")
        if 2 * stray > sum(not letter.isascii() for letter in text):
            text = line.decode(page, "backslashreplace")
        lines.append(text)
    return clean("".join(lines))
