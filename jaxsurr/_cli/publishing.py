"""Printing the analyses of a command, and writing the files that it was asked for."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path

from jaxsurr._cli import reports
from jaxsurr._cli.targets import check_target, emulator_paths
from jaxsurr._core.diagnostics import name_some


def publish(
    options: argparse.Namespace,
    study: reports.Study,
    analyses: Iterable[reports.Analysis],
    source: str,
) -> None:
    """Print each analysis as it comes, and write the files asked for."""
    found = []
    sys.stdout.flush()  # a fit may take a minute
    for analysis in analyses:
        if found:
            print()
        found.append(analysis)
        print(reports.text(study, analysis), flush=True)
    if not sys.stdout.isatty():
        for warning in dict.fromkeys(w for part in found for w in part.warnings):
            print(f"jaxsurr: warning: {source}{warning}", file=sys.stderr)
    for target in options.output:
        reports.write(target, study, found)
    for path, part in zip(
        emulator_paths(options.save, len(found), options.output), found, strict=False
    ):
        part.result.emulator.save(path)
        print(f"Saved the emulator of {name_some(part.outputs, 3)} as {path}.")


def check_reports(options: argparse.Namespace, *sources: Path) -> None:
    """Refuse an -o that cannot be written, or that is one of the `sources`."""
    for target in options.output:
        reports.check_format(target)
        check_target(target, *sources)
