"""`jaxsurr run`: start a program for each point, and print the indices."""

import argparse
import contextlib
import functools
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from pathlib import Path
from types import FrameType
from typing import cast

import jax
import numpy as np

from jaxsurr import _plans
from jaxsurr._cli.advice import note
from jaxsurr._cli.commands.options import check_analysis, design_options, read_inputs
from jaxsurr._cli.program import processes
from jaxsurr._cli.program.options import make_program
from jaxsurr._cli.program.program import SEED, Program, SharedFileError
from jaxsurr._cli.program.transcripts import NoResultsError, ProgramTranscriber
from jaxsurr._cli.program.value_formats import check_placeholders
from jaxsurr._cli.reports import formats
from jaxsurr._cli.reports.publishing import check_reports, emulator_paths, publish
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
    with contextlib.ExitStack() as restoring:
        for number in numbers if threading.current_thread() is threading.main_thread() else ():
            restoring.callback(signal.signal, number, signal.signal(number, stop))
        yield


@contextlib.contextmanager
def _workers(program: Program, options: argparse.Namespace) -> Iterator[Executor]:
    """Threads here, or a Dask cluster. The programs that they run end with the context."""
    if not options.scheduler:
        with ThreadPoolExecutor(options.jobs or 1) as pool, contextlib.ExitStack() as stack:
            stack.callback(processes.stop, program.study)
            yield pool
        return
    if options.jobs:
        note("--jobs has no effect with --scheduler: the cluster's workers decide.")
    try:
        from distributed import Client

        client = Client(options.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ImportError:
        raise ImportError("--scheduler needs Dask: pip install distributed") from None
    except (OSError, ValueError) as error:
        raise ValueError(f"No Dask scheduler answers at {options.scheduler}: {error}") from None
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
        check_tolerance(options.tolerance)
    check_analysis(options, inputs, options.task)
    check_reports(options, options.params)
    emulator_paths(options, 1)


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


def run(options: argparse.Namespace) -> None:
    """Run the study, or what the journal lacks of it, and report its indices."""
    inputs = read_inputs(options, options.sheet)
    design, stated = design_options(options), public_inputs(inputs)
    _check_options(options, inputs)
    program, key = make_program(options, inputs), jax.random.key(options.seed)

    def first_points() -> np.ndarray:
        runs = options.runs if options.task == "screen" else min(options.runs, _MOST_CHECKED)
        return _plans.plan(stated, key=key, runs=runs, task=options.task, **design).points

    doubts = check_placeholders(program, inputs, options.task, first_points)
    slots = [slot.name for text in program.templates for slot in text.slots]
    is_seeded = SEED in slots and SEED not in inputs.names
    if is_seeded and options.task == "screen":
        raise ValueError("A screening cannot tell noise from a jump: give the program one seed.")
    for doubt in doubts:
        note(doubt)
    transcriber = ProgramTranscriber(program, options, inputs)
    path = transcriber.path
    journal = Journal(path, None, transcriber.model, transcriber)
    note(f"Each finished run is kept in {path}.")

    estimator = functools.partial(screen, **design)
    if options.task == "sobol":
        estimator = functools.partial(sobol, method=options.method, tolerance=options.tolerance)
    shared = {"key": key, "runs": options.runs, "on_failure": options.on_failure}
    try:
        with _stopping_on_signals(), _workers(program, options) as executor, saying_everywhere():
            model = program.with_seed if is_seeded else program
            box = blackbox(model, executor=executor, journal=cast(Path, journal))
            result = cast(ByOutput[formats.Indices], estimator(box, stated, **shared))
    except KeyboardInterrupt:
        print(f"jaxsurr: stopped. The same command goes on from {path}.", file=sys.stderr)
        raise
    except (RunFailedError, BrokenExecutor) as error:
        raise _explained(error, path, transcriber.first is not None) from None
    except (OutputChangedError, FailedRunsError):
        if not transcriber.difference:
            raise
        raise ChildProcessError(
            f"The results change between runs: {transcriber.difference}\nName the results "
            f"that you want with --column or --pattern. The finished runs are in {path}."
        ) from None

    study = formats.Study(inputs, options.task, int(result.runs), options.method, options.tolerance)
    reports, doubts = [], doubts + transcriber.warnings
    for name, own in result.items():
        steps = range(1, np.size(own.variance) + 1)
        outputs = [f"{name}[{step}]" for step in steps] if np.ndim(own.variance) else [name]
        reports.append(formats.OutputReport(name, outputs, own, [*doubts, *own.warnings]))
    publish(options, study, reports, "")
