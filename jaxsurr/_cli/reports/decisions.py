"""`--above`, `--below` and `--report`: the chance of passing a limit, and the page to hand on."""

import argparse
import math
import warnings
from collections.abc import Sequence

from jaxsurr._analyses.sobol.result import SobolIndices
from jaxsurr._cli.advice import for_command
from jaxsurr._cli.reports.formats import OutputReport
from jaxsurr._core.diagnostics import ResultWarning, doubts_of, text_of
from jaxsurr._report import page


def is_asked(options: argparse.Namespace) -> bool:
    """Whether any of the three options is given."""
    return bool(options.report or options.above or options.below)


def _limits(given: Sequence[str], option: str, names: Sequence[str]) -> dict[str, float]:
    """Each of `given` is `VALUE`, for all the outputs, or `NAME=VALUE`, which overrides that."""
    found = {}
    for text in sorted(given, key=lambda text: "=" in text):
        name, has_name, number = text.rpartition("=")
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise ValueError(f"{option} takes a number, or NAME=NUMBER, and not {text!r}.")
        found |= dict.fromkeys([name] if has_name else names, value)
    return found


def limits_of(options: argparse.Namespace, names: Sequence[str] | None) -> list[dict[str, float]]:
    """The limits of each output. Before the `names` are known, this checks what it can."""
    if names is None:
        names = [text.rpartition("=")[0] for text in (*options.above, *options.below)]
    above, below = (
        _limits(options.above, "--above", names),
        _limits(options.below, "--below", names),
    )
    return page.limits_by_name(names, above, below)


def answer(options: argparse.Namespace, found: Sequence[OutputReport]) -> None:
    """Print each probability, and write the report."""
    names, sections = [part.name for part in found], []
    limits = limits_of(options, names)
    for name, part, own in zip(names, found, limits, strict=True):
        assert isinstance(part.result, SobolIndices)  # a screening's options refuse these three
        known = set(map(for_command, part.result.warnings))
        sections.append(
            page.Section(name, part.result, [w for w in part.warnings if w not in known])
        )
        if own:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ResultWarning)  # they are printed below
                chance = part.result.emulator.distribution().probability(**own)
            doubts = [w for w in doubts_of(chance)[1] if w not in part.result.warnings]
            print("", part.title, text_of(chance), *(f"Warning: {w}" for w in doubts), sep="\n")
    if options.report:
        page.write_page(options.report, sections, limits, options.line)
        print(f"Wrote the report {options.report}.")
