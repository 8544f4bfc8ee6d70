"""Printing a command's analyses and probabilities, and writing the files it was asked for."""

import argparse
import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxsurr._analyses.sobol.result import SobolIndices
from jaxsurr._cli.advice import for_command
from jaxsurr._cli.reports import formats
from jaxsurr._cli.tables import numbers
from jaxsurr._core import container
from jaxsurr._core.diagnostics import doubts_of, name_some, text_of
from jaxsurr._report import page


def publish(
    options: argparse.Namespace,
    study: formats.Study,
    analyses: Iterable[formats.OutputReport],
    source: str,
) -> None:
    """Print each analysis as it comes, and write the files asked for."""
    found = []
    sys.stdout.flush()  # a fit may take a minute
    for analysis in analyses:
        if found:
            print()
        found.append(analysis._replace(warnings=list(map(for_command, analysis.warnings))))
        print(formats.text(study, found[-1]), flush=True)
    if not sys.stdout.isatty():
        for warning in dict.fromkeys(w for part in found for w in part.warnings):
            print(f"jaxsurr: warning: {source}{warning}", file=sys.stderr)
    for target in options.output:
        formats.write(target, study, found)
    for path, part in zip(emulator_paths(options, len(found)), found, strict=False):
        assert isinstance(part.result, SobolIndices)  # a screening's options refuse --save
        part.result.emulator.save(path)
        print(f"Saved the emulator of {name_some(part.outputs, 3)} as {path}.")
    if options.report or options.above or options.below:
        _answer(options, found)


def check_reports(options: argparse.Namespace, *sources: Path) -> None:
    """Refuse a wrong limit, and a file that cannot be written or is one of the `sources`."""
    for target in options.output:
        formats.check_format(target)
        check_target(target, *sources)
    if options.report:
        check_target(page.check_target(options.report), *sources, option="--report")
    limits_of(options, None)


def check_target(target: Path, *sources: Path, option: str = "-o") -> None:
    """Refuse a file that cannot be written, or that is one of the command's `sources`."""
    if not target.parent.is_dir():
        raise ValueError(f"{target}: there is no folder {target.parent}.")
    if target.is_dir():
        raise ValueError(f"{target}: this is a folder: give the name of a file.")
    if target.exists() and any(source.exists() and target.samefile(source) for source in sources):
        raise ValueError(f"{target}: the command reads this file: give {option} another name.")


def emulator_paths(options: argparse.Namespace, count: int) -> list[Path]:
    """Where `--save` puts each of `count` emulators. Only an emulator is ever replaced."""
    paths = [options.save] if options.save else []
    if count > 1:
        paths = [path.with_stem(f"{path.stem}-{k + 1}") for path in paths for k in range(count)]
    for path in paths:
        check_target(path, option="--save")
        if path.resolve() in map(Path.resolve, options.output):
            raise ValueError(f"{path}: -o writes this file: give --save another name.")
        if path.exists() and not _is_emulator(path):
            raise ValueError(f"{path}: this file is no emulator: give --save another name.")
    return paths


def _is_emulator(path: Path) -> bool:
    try:
        return container.read(path).kind != "plan"
    except ValueError:
        return False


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


def _answer(options: argparse.Namespace, found: Sequence[formats.OutputReport]) -> None:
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
