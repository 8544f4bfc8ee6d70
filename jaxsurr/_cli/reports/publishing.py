"""Printing the analyses of a command, and writing the files that it was asked for."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path

from jaxsurr._analyses.sobol.result import SobolIndices
from jaxsurr._cli.advice import for_command
from jaxsurr._cli.reports import decisions, formats
from jaxsurr._core import container
from jaxsurr._core.diagnostics import name_some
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
        decisions.answer(options, found)


def check_reports(options: argparse.Namespace, *sources: Path) -> None:
    """Refuse a wrong limit, and a file that cannot be written or is one of the `sources`."""
    for target in options.output:
        formats.check_format(target)
        check_target(target, *sources)
    if options.report:
        check_target(page.check_target(options.report), *sources, option="--report")
    decisions.limits_of(options, None)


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
