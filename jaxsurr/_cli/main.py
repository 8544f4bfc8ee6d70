"""The `jaxsurr` command: its arguments, and how it ends."""

import argparse
import io
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import NoReturn

_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _decimal_mark(text: str) -> str:
    if text not in _DECIMAL_MARKS:
        raise argparse.ArgumentTypeError("must be point or comma")
    return _DECIMAL_MARKS[text]


def _version() -> str:
    try:
        return metadata.version("jaxsurr")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _add_repeatable(command: argparse.ArgumentParser, flag: str, meaning: str) -> None:
    """Add an option that names columns."""
    about = f"{meaning}, by heading or number; may be repeated"
    command.add_argument(flag, action="append", default=[], metavar="NAME", help=about)


def _add_analysis_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="also write .csv, .json, or a figure as .png, .pdf or .svg; may be repeated",
    )
    add(
        "--on-failure",
        choices=("raise", "drop"),
        default="raise",
        help="for runs that are missing, NaN or infinite (raise)",
    )
    add(
        "--method",
        choices=("auto", "spectral", "process"),
        default="auto",
        help="the emulator (auto); spectral is the quickest, for continuous inputs",
    )
    add("--save", type=Path, metavar="FILE", help="store the emulator, for jaxsurr.load")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxsurr",
        description="Sensitivity indices of a model that runs as a program, or of past runs.",
    )
    parser.add_argument("--version", action="version", version=f"jaxsurr {_version()}")
    commands = parser.add_subparsers(dest="command", required=True)

    about = "write the points to run, and store their plan beside them"
    sample = commands.add_parser("sample", help=about, description=about, allow_abbrev=False)
    add = sample.add_argument
    add("params", type=Path, metavar="PARAMS", help="a file of rows: name low high [group [dist]]")
    add("--runs", type=int, required=True, metavar="N", help="the budget of model runs")
    add("-o", "--output", type=Path, default=Path("points.csv"), metavar="FILE", help="points.csv")
    add("--task", choices=("sobol", "screen"), default="sobol", help="the estimator (sobol)")
    add("--seed", type=int, default=0, help="chooses the points (0)")
    add("--digits", type=int, help="for screen: the significant digits that the results will have")
    add("--order", type=int, help="for screen: the most inputs in an interaction (1)")
    add("--force", action="store_true", help="start anew; another plan's files are renamed")

    about = "print the indices, from a plan and the results of its runs"
    analyze = commands.add_parser("analyze", help=about, description=about, allow_abbrev=False)
    add = analyze.add_argument
    add("plan", type=Path, metavar="PLAN", help="the plan, or the points file beside it")
    add("results", type=Path, metavar="RESULTS", help="one row a run, with its id or in order")
    _add_repeatable(analyze, "--column", "analyse only this column")

    about = "print the indices, from a table of past runs with their inputs"
    fit = commands.add_parser("fit", help=about, description=about, allow_abbrev=False)
    add = fit.add_argument
    add("table", type=Path, metavar="TABLE", help="CSV or .xlsx: a header, and one row a run")
    _add_repeatable(fit, "--column", "the result to analyse")
    add("--params", type=Path, metavar="FILE", help="the inputs; by default they are estimated")
    add("--params-sheet", metavar="NAME", help="the sheet of --params, if that is a workbook")
    _add_repeatable(fit, "--input", "take only this column for an input")
    _add_repeatable(fit, "--ignore", "do not take this column for an input")
    _add_repeatable(fit, "--category", "an input whose numbers are labels with no order")
    add("--independent", action="store_true", help="estimate no correlations among the inputs")

    for command in (analyze, fit):
        _add_analysis_options(command)
    for command in (sample, analyze, fit):
        add = command.add_argument
        add("--encoding", help="of a file that is not UTF-8 or UTF-16, such as cp1252")
        add("--sheet", metavar="NAME", help="of an .xlsx workbook with several tables")
        add("--decimal", type=_decimal_mark, metavar="point|comma", help="if the file leaves doubt")
    commands.add_parser("demo", help="analyse a small simulator beside its true indices")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack an input's letters
    try:
        if options.command == "demo":
            from jaxsurr._cli import demo

            demo.main()
        else:
            from jaxsurr._cli import commands

            run = {"sample": commands.sample, "analyze": commands.analyze, "fit": commands.fit}
            run[options.command](options)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        return 141
    except (OSError, ValueError, ImportError) as error:
        message = str(error)
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}."
        print("jaxsurr: error:", *message.splitlines(), file=sys.stderr)
        return 1
    return 0
