"""The `jaxsurr` command: its arguments, and how it ends."""

import argparse
import importlib
import io
import shlex
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import NoReturn

from jaxsurr._cli.advice import for_command, logging_as_notes
from jaxsurr._cli.caching import keep_compiled_programs
from jaxsurr._core.diagnostics import ResultWarning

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
    about = "also write .csv, .json, or a figure as .png, .pdf or .svg; may be repeated"
    add("-o", "--output", type=Path, action="append", default=[], metavar="FILE", help=about)
    about = "for runs that are missing, NaN or infinite (raise)"
    add("--on-failure", choices=("raise", "drop"), default="raise", help=about)
    about = "the emulator (auto); spectral is the quickest, for continuous inputs"
    add("--method", choices=("auto", "spectral", "process"), default="auto", help=about)
    add("--save", type=Path, metavar="FILE", help="store the emulator, for jaxsurr.load")
    add("--report", type=Path, metavar="FILE", help="write the findings as one HTML page")
    for side in ("above", "below"):
        about = f"give the probability that an output is {side} this; may be repeated"
        add(f"--{side}", action="append", default=[], metavar="[NAME=]VALUE", help=about)


def _add_design_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("params", type=Path, metavar="PARAMS", help="a file of rows: name low high [group [dist]]")
    add("--runs", type=int, required=True, metavar="N", help="the budget of model runs")
    add("--task", choices=("sobol", "screen"), default="sobol", help="the estimator (sobol)")
    add("--seed", type=int, default=0, help="chooses the points (0)")
    add("--digits", type=int, help="for screen: the significant digits that the results will have")
    add("--order", type=int, help="for screen: the most inputs in an interaction (1)")


def _add_program_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--tolerance", type=float, metavar="W", help="stop once every interval is within +/- W")
    add("--jobs", type=int, metavar="N", help="how many programs run at a time (1)")
    add("--scheduler", metavar="ADDRESS", help="run them on this Dask cluster instead")
    add("--timeout", type=float, metavar="SECONDS", help="a run that takes longer has failed")
    add("--scratch", action="store_true", help="give each run a folder of its own")
    add("--scratch-in", type=Path, metavar="FOLDER", help="where to make those folders")
    add("--keep-scratch", action="store_true", help="keep the folders of finished runs too")
    about = "an input file with {name} for each value, written into each run's folder as NAME"
    add("--template", action="append", default=[], metavar="FILE[=NAME]", help=about)
    about = "a file or folder to copy into each run's folder"
    add("--copy", type=Path, action="append", default=[], metavar="PATH", help=about)
    add("--result", metavar="FILE", help="read the results from this file in the run's folder")
    add("--pattern", metavar="REGEX", help="read the results from the groups of its last match")
    _add_repeatable(command, "--column", "analyse only this result")
    add("--journal", type=Path, metavar="FILE", help="where runs are kept (PARAMS-DIGEST.journal)")
    add("--same-model", action="store_true", help="the journal's runs hold, despite a change")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxsurr",
        description="Sensitivity indices of a model that runs as a program, or of past runs.",
    )
    parser.add_argument("--version", action="version", version=f"jaxsurr {_version()}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add_command(name: str, about: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=about, description=about, allow_abbrev=False)

    run = add_command("run", "start a program for each point, and print the indices")
    run.usage = "jaxsurr run PARAMS --runs N [options] -- PROGRAM [ARGUMENT ...]"
    run.epilog = "Write {name} where an input's value goes, as in: -- ./model --tilt {tilt}"
    _add_design_options(run)
    _add_program_options(run)

    sample = add_command("sample", "write the points to run, and store their plan beside them")
    add = sample.add_argument
    _add_design_options(sample)
    add("-o", "--output", type=Path, default=Path("points.csv"), metavar="FILE", help="points.csv")
    add("--force", action="store_true", help="start anew; another plan's files are renamed")

    analyze = add_command("analyze", "print the indices, from a plan and the results of its runs")
    add = analyze.add_argument
    add("plan", type=Path, metavar="PLAN", help="the plan, or the points file beside it")
    add("results", type=Path, metavar="RESULTS", help="one row a run, with its id or in order")
    _add_repeatable(analyze, "--column", "analyse only this column")

    fit = add_command("fit", "print the indices, from a table of past runs with their inputs")
    add = fit.add_argument
    add("table", type=Path, metavar="TABLE", help="CSV or .xlsx: a header, and one row a run")
    _add_repeatable(fit, "--column", "the result to analyse")
    add("--params", type=Path, metavar="FILE", help="the inputs; by default they are estimated")
    add("--params-sheet", metavar="NAME", help="the sheet of --params, if that is a workbook")
    _add_repeatable(fit, "--input", "take only this column for an input")
    _add_repeatable(fit, "--ignore", "do not take this column for an input")
    _add_repeatable(fit, "--category", "an input whose numbers are labels with no order")
    add("--independent", action="store_true", help="estimate no correlations among the inputs")

    for command in (run, analyze, fit):
        _add_analysis_options(command)
    for command in (run, sample, analyze, fit):
        add = command.add_argument
        add("--encoding", help="of a file that is not UTF-8 or UTF-16, such as cp1252")
        add("--sheet", metavar="NAME", help="of an .xlsx workbook with several tables")
        add("--decimal", type=_decimal_mark, metavar="point|comma", help="if the file leaves doubt")
    add_command("demo", "analyse a small simulator beside its true indices")
    return parser


def _parse(words: list[str]) -> argparse.Namespace:
    """The options. For `run`, all that follows `--` is the program's, and is left as it is."""
    parser, program, line = _parser(), [], shlex.join(["jaxsurr", *words])
    if words[:1] == ["run"] and "--" in words:
        words, program = words[: words.index("--")], words[words.index("--") + 1 :]
    options, unknown = parser.parse_known_args(words)
    if unknown:
        hint = ". The program and its arguments come after --" if options.command == "run" else ""
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
    options.program, options.line = program, line
    return options


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parse(list(sys.argv[1:] if argv is None else argv))
    if argv is None:  # otherwise this is someone's own process, and its settings are theirs
        keep_compiled_programs()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack an input's letters
    try:
        with logging_as_notes(), warnings.catch_warnings():
            warnings.simplefilter("ignore", ResultWarning)  # each is printed with its result
            # Each command loads only its own modules.
            name = "analyze" if options.command == "fit" else options.command
            module = importlib.import_module(f"jaxsurr._cli.commands.{name}")
            getattr(module, options.command)(options)
    except KeyboardInterrupt as stop:
        return 128 + (stop.args[0] if stop.args else signal.SIGINT)
    except BrokenPipeError:
        return 141
    except ChildProcessError as error:  # it quotes a program, line by line
        print("jaxsurr: error:", error, file=sys.stderr)
        return 1
    except (OSError, ValueError, ImportError) as error:
        message = for_command(str(error))
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}."
        print("jaxsurr: error:", *message.splitlines(), file=sys.stderr)
        return 1
    return 0
