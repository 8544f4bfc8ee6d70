"""`--above`, `--below` and `--report`: the chance of passing a limit, and the page to hand on."""

import argparse
import math
from collections.abc import Sequence

from jaxsurr._analyses.sobol.result import SobolIndices
from jaxsurr._cli.advice import for_command
from jaxsurr._cli.reports.formats import OutputReport
from jaxsurr._cli.tables import numbers
from jaxsurr._core.diagnostics import doubts_of, text_of
from jaxsurr._report import page


def _limits(given: Sequence[str], option: str, names: Sequence[str]) -> dict[str, float]:
    """Each of `given` is `VALUE`, for all the outputs, or `NAME=VALUE`, which overrides that."""
    found = {}
    for text in sorted(given, key=lambda text: "=" in text):
        name, has_name, number = text.rpartition("=")
        value = numbers.parse(number.strip(), ".")
        if value is None or "," in number or not math.isfinite(value):
            raise ValueError(f"{option} takes a number, or NAME=NUMBER, and not {text!r}.")
        found |= dict.fromkeys([name] if has_name else names, value)
    return found


def limits_of(options: argparse.Namespace, names: Sequence[str] | None) -> list[dict[str, float]]:
    """The limits of each output. Before the `names` are known, this checks what it can."""
    if names is None:
        names = [text.rpartition("=")[0] for text in (*options.above, *options.below)]
    above = _limits(options.above, "--above", names)
    return page.limits_by_name(names, above, _limits(options.below, "--below", names))


def answer(options: argparse.Namespace, found: Sequence[OutputReport]) -> None:
    """Print each probability, and write the report."""
    limits, sections = limits_of(options, [part.name for part in found]), []
    for part, own in zip(found, limits, strict=True):
        assert isinstance(part.result, SobolIndices)  # a screening's options refuse these three
        known = set(map(for_command, part.result.warnings))
        others = [warning for warning in part.warnings if warning not in known]
        sections.append(page.Section(part.name, part.result, others))
        if own:
            chance = part.result.emulator.distribution().probability(**own)
            doubts = [w for w in doubts_of(chance)[1] if w not in part.result.warnings]
            print("", part.title, text_of(chance), *(f"Warning: {w}" for w in doubts), sep="\n")
    if options.report:
        page.write_page(options.report, sections, limits, options.line)
        print(f"Wrote the report {options.report}.")
