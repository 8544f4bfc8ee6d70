"""`jaxsurr run`: start a program for each point, and print the indices."""

import argparse
import contextlib
import functools
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from pathlib import Path
from types import FrameType
from typing import cast

import jax
import numpy as np

from jaxsurr import _plans
from jaxsurr._cli.commands.options import check_method, design_options, read_inputs
from jaxsurr._cli.program import processes
from jaxsurr._cli.program.journals import choose_journal
from jaxsurr._cli.program.options import check_placeholders, make_program, targets_of
from jaxsurr._cli.program.program import SEED, Program, SharedFileError
from jaxsurr._cli.program.shared_files import named_paths
from jaxsurr._cli.program.transcripts import NoResultsError, ProgramTranscriber
from jaxsurr._cli.reports import decisions, formats
from jaxsurr._cli.reports.publishing import check_reports, emulator_paths, publish
from jaxsurr._core.diagnostics import ResultWarning
from jaxsurr._core.waiting import saying_everywhere
from jaxsurr._evaluation.agreement import OutputChangedError
from jaxsurr._evaluation.blackbox.early_stop import AllRunsFailedError, RunFailedError
from jaxsurr._evaluation.blackbox.journal import Journal
from jaxsurr._evaluation.blackbox.model import blackbox
from jaxsurr._evaluation.failures import FailedRunsError
from jaxsurr._inputs.inputs import public_inputs
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.by_output import ByOutput
from jaxsurr._screening.api import screen
from jaxsurr._studies.rounds import check_tolerance
from jaxsurr._studies.sobol import sobol

_CONNECT_SECONDS = 10
_MOST_CHECKED = 2000  # points at which the placeholders' formats are tried


@contextlib.contextmanager
def _stopping_on_signals() -> Iterator[None]:
    """A context in which the signals that ask for an end act as Ctrl-C does."""

    def stop(number: int, frame: FrameType | None) -> None:
        raise KeyboardInterrupt(number)

    numbers = [signal.SIGTERM, signal.SIGINT]
    # `nohup` has this ignored, and so it stays.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    before = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def _on_this_machine(program: Program, jobs: int) -> Iterator[Executor]:
    with ThreadPoolExecutor(jobs) as pool:
        try:
            yield pool
        finally:
            processes.stop(program.study)


@contextlib.contextmanager
def _on_cluster(program: Program, address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs Dask: pip install distributed") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"--scheduler {address}: no Dask scheduler answers: {error}") from None
    with client:
        try:
            yield client.get_executor()
        except BaseException:
            with contextlib.suppress(Exception):  # the cluster may be what went wrong
                client.run(processes.stop, program.study, on_error="ignore")
            raise


def _check_options(options: argparse.Namespace, inputs: JointLaw) -> None:
    if not options.program:
        raise ValueError(f"Name the program after --, as in: -- ./model {{{inputs.names[0]}}}")
    if options.jobs is not None and options.jobs < 1:
        raise ValueError(f"--jobs must be 1 or more, not {options.jobs}.")
    if options.timeout is not None and not 0 < options.timeout < np.inf:
        raise ValueError(f"--timeout must be a positive number of seconds, not {options.timeout}.")
    if options.tolerance is not None:
        try:
            check_tolerance(options.tolerance)
        except ValueError as error:
            raise ValueError(f"--{error}") from None
    if options.task == "screen" and (options.tolerance or options.save or options.method != "auto"):
        raise ValueError("--tolerance, --method and --save are not for --task screen.")
    check_method(options.method, inputs)
    if options.task == "screen" and decisions.is_asked(options):
        raise ValueError("--report, --above and --below are not for --task screen.")
    check_reports(options, options.params)
    emulator_paths(options.save, 1, options.output)


def _analyses(result: ByOutput[formats.Indices], doubts: list[str]) -> list[formats.OutputReport]:
    found = []
    for name, own in result.items():
        steps = range(1, np.size(own.variance) + 1)
        outputs = [f"{name}[{step}]" for step in steps] if np.ndim(own.variance) else [name]
        found.append(formats.OutputReport(name, outputs, own, [*doubts, *own.warnings]))
    return found


def _explained(error: Exception, journal: Path, has_results: bool) -> ChildProcessError:
    """The error of a run, or of the cluster, with what it means for the command's user."""
    lines = [str(error), *getattr(error, "__notes__", [])[:1]]
    if isinstance(error, RunFailedError):
        lines = [f"The run at {error.where} {error}"]
        if isinstance(error, AllRunsFailedError):
            lines.append("Every run so far has failed in this way.")
        elif isinstance(error, NoResultsError) and not has_results:
            lines.append(
                "If the results are in this text, name them with --column or --pattern: the run "
                "need not be made again. If it has failed, --on-failure drop goes on without it."
            )
        elif not isinstance(error, SharedFileError):
            lead = "" if has_results else "No run has succeeded yet. If only this one is at fault, "
            lines.append(f"{lead}--on-failure drop goes on without it.")
    return ChildProcessError("\n".join([*lines, f"The finished runs are in {journal}."]))


def _open_journal(
    options: argparse.Namespace, inputs: JointLaw, program: Program
) -> tuple[Journal, ProgramTranscriber, list[str]]:
    """The journal, what stands between it and the program, and notes for the user."""
    left_out = program.scratch.left_out if program.scratch else targets_of(options)
    choice = choose_journal(options, inputs, left_out)
    left_out.add(choice.path.resolve())
    named = named_paths(options.program[1:])
    transcriber = ProgramTranscriber(program, choice, named, left_out, options)
    notes = [*choice.notes, f"Each finished run is kept in {choice.path}."]
    return Journal(choice.path, None, choice.model, transcriber), transcriber, notes


def run(options: argparse.Namespace) -> None:
    """Run the study, or what the journal lacks of it, and report its indices."""
    inputs = read_inputs(options)
    design, stated = design_options(options), public_inputs(inputs)
    _check_options(options, inputs)
    program, key = make_program(options, inputs), jax.random.key(options.seed)

    def first_points() -> np.ndarray:
        runs = options.runs if options.task == "screen" else min(options.runs, _MOST_CHECKED)
        return np.asarray(
            _plans.plan(stated, key=key, runs=runs, task=options.task, **design).points
        )

    doubts = check_placeholders(program, inputs, options.task, first_points)
    is_seeded = SEED not in inputs.names and any(slot.name == SEED for slot in program.slots)
    if is_seeded and options.task == "screen":
        raise ValueError("A screening cannot tell noise from a jump: give the program one seed.")
    journal, transcriber, notes = _open_journal(options, inputs, program)
    if options.scheduler:
        workers = _on_cluster(program, options.scheduler)
        if options.jobs:
            notes.append("--jobs has no effect with --scheduler: the cluster's workers decide.")
    else:
        workers = _on_this_machine(program, options.jobs or 1)
    for note in [*doubts, *notes]:
        print(f"jaxsurr: note: {note}", file=sys.stderr)

    estimator = functools.partial(screen, **design)
    if options.task == "sobol":
        estimator = functools.partial(sobol, method=options.method, tolerance=options.tolerance)
    shared = {"key": key, "runs": options.runs, "on_failure": options.on_failure}
    path = transcriber.path
    try:
        with _stopping_on_signals(), workers as executor, saying_everywhere():
            model = program.with_seed if is_seeded else program
            box = blackbox(model, executor=executor, journal=cast(Path, journal))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ResultWarning)  # they are printed with the tables
                result = cast(ByOutput[formats.Indices], estimator(box, stated, **shared))
    except KeyboardInterrupt:
        print(f"jaxsurr: stopped. The same command goes on from {path}.", file=sys.stderr)
        raise
    except (RunFailedError, BrokenExecutor) as error:
        raise _explained(error, path, transcriber.first is not None) from None
    except (OutputChangedError, FailedRunsError):
        if not (difference := transcriber.difference()):
            raise
        raise ChildProcessError(
            f"The results change between runs: {difference}\nName the results that "
            f"you want with --column or --pattern. The finished runs are in {path}."
        ) from None

    method = options.method if options.task == "sobol" else None
    study = formats.Study(inputs, options.task, int(result.runs), method, (), options.tolerance)
    publish(options, study, _analyses(result, [*doubts, *transcriber.warnings]), "")
