"""What the user is shown of the first run: its text, what was taken from it, and what was not."""

import itertools
import re

from jaxsurr._cli.program.printouts import ResultOptions, Taken, candidates
from jaxsurr._cli.program.tokens import STAMP, Rank
from jaxsurr._core.diagnostics import name_some
from jaxsurr._names.tables import printable

_SHOWN_LINES, _SHOWN_WIDTH, _LINES_BEFORE = 12, 160, 3
_SHOWN_RESULTS = 20
_MOST_SEARCHED = 1000  # candidates, for the names that were passed over; a log may have millions
# Digits count as a number unless they are part of a word such as `CO2`, or of a date or a time.
_NUMBER = re.compile(rf"{STAMP}|(?<![\w.])([-+]?(?:\d+(?:\.\d+)*|\.\d+)(?:[eEdD][-+]?\d+)?)")


def quoted(lines: list[str], marks: list[bool] | None = None) -> list[str]:
    """Indented lines of a program's text, with `>` before the marked ones. Many are cut short."""

    def show(place: int) -> str:
        line = lines[place].expandtabs().rstrip()
        if len(line) > _SHOWN_WIDTH:
            line = f"{line[: _SHOWN_WIDTH // 2]} ... {line[-_SHOWN_WIDTH // 2 :]}"
        return f"  {'>' if marks and marks[place] else ' '} {printable(line)}"

    if len(lines) <= _SHOWN_LINES + 1:
        return list(map(show, range(len(lines))))
    half, count = _SHOWN_LINES // 2, len(lines)
    gap = f"    ({count - 2 * half:,} more lines)"
    return [*map(show, range(half)), gap, *map(show, range(count - half, count))]


def _blanked(taken: Taken) -> str:
    """The text with a NUL for each character of the results and of their names."""
    spans = [(c.start, c.end) for entry in taken.sources for c in entry.cells]
    pieces, place = [], 0
    for start, end in sorted([*spans, *(entry.label for entry in taken.sources)]):
        if end > (start := max(start, place)):
            pieces += [taken.text[place:start], re.sub(".", "\0", taken.text[start:end])]
            place = end
    return "".join([*pieces, taken.text[place:]])


def _numbers(text: str) -> list[str]:
    return list(filter(None, _NUMBER.findall(re.sub(r"(?m)^\[\d+\] ", "", text))))


def _value(value: float | list[float]) -> str:
    if not isinstance(value, list):
        return repr(value)
    shown = value if len(value) <= 4 else [*value[:2], "...", value[-1]]
    return f"a series of {len(value):,}: {', '.join(map(str, shown))}"


def _count(found: list[str]) -> str:
    return "1 number" if len(found) == 1 else f"{len(found):,} numbers"


def account(taken: Taken, options: ResultOptions, source: str) -> str:
    """Lines on how a text was read. `source` says what the text is."""
    blanked = _blanked(taken)
    start = blanked.rfind("\n", 0, blanked.index("\0")) + 1
    before = [line for line in taken.text[:start].split("\n") if line.strip()]
    pairs = zip(taken.text[start:].split("\n"), blanked[start:].split("\n"), strict=True)
    shown = [(line, False) for line in before[-_LINES_BEFORE:]]
    shown += [(line, "\0" in blank) for line, blank in pairs if line.strip()]
    lines = [f"The first run's {source} {'ends' if len(before) > _LINES_BEFORE else 'is'}:"]
    lines += quoted([line for line, _ in shown], [mark for _, mark in shown])
    lines.append("  The results taken from the lines marked > are:")
    for name, value in itertools.islice(taken.results.items(), _SHOWN_RESULTS):
        lines.append(f"    {printable(name)} = {_value(value)}")
    if len(taken.results) > _SHOWN_RESULTS:
        lines.append(f"    and {len(taken.results) - _SHOWN_RESULTS} more")

    if unused := _numbers(blanked[start:]):
        listed = ", ".join(unused[:8]) + (", ..." if len(unused) > 8 else "")
        lines.append(f"  Not used: {_count(unused)} in or after those lines: {listed}.")
    if earlier := _numbers(blanked[:start]):
        lines.append(f"  Not used: {_count(earlier)} before those lines, taken for a log.")
    found = itertools.islice(candidates(taken.text, options), _MOST_SEARCHED)
    # A word with digits, as in `y = 1/3`, may have been meant for a number.
    found = [c for c in found if c.rank is not Rank.BARE and (c.cells or _NUMBER.search(c.word))]
    others = [c.name for c in found if not c.cells or blanked[c.cells[-1].start] != "\0"]
    if again := [name for name in taken.results if name in others]:
        lines.append(f"  Given more than once, of which the last counts: {name_some(again)}.")
    if others := [name for name in dict.fromkeys(others) if name not in taken.results]:
        lines.append(f"  Passed over, from the end: {name_some(others, 8)}.")
    if (unused or earlier) and not (options.columns or options.pattern):
        lines.append("  --column NAME or --pattern REGEX picks other results, with no new runs.")
    return "\n".join(lines)
