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
from typing import Any

import jax
import numpy as np

from jaxsurr._cli.commands.options import check_method, design_options, read_inputs
from jaxsurr._cli.program import processes
from jaxsurr._cli.program.journals import choose_journal
from jaxsurr._cli.program.options import make_program
from jaxsurr._cli.program.program import SEED, Program
from jaxsurr._cli.reports import formats
from jaxsurr._cli.reports.publishing import check_reports, emulator_paths, publish
from jaxsurr._core.diagnostics import ResultWarning, name_some
from jaxsurr._core.waiting import saying_everywhere
from jaxsurr._evaluation.agreement import OutputChangedError
from jaxsurr._evaluation.blackbox.early_stop import AllRunsFailedError, RunFailedError
from jaxsurr._evaluation.blackbox.model import blackbox
from jaxsurr._inputs.inputs import public_inputs
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.by_output import ByOutput
from jaxsurr._screening.api import screen
from jaxsurr._studies.rounds import check_tolerance
from jaxsurr._studies.sobol import sobol

_CONNECT_SECONDS = 10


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
    check_reports(options, options.params)
    emulator_paths(options.save, 1, options.output)


def _analyses(result: ByOutput[formats.Indices], doubts: list[str]) -> list[formats.Analysis]:
    found = []
    for name, own in result.items():
        steps = range(1, np.size(own.variance) + 1)
        outputs = [f"{name}[{step}]" for step in steps] if np.ndim(own.variance) else [name]
        found.append(formats.Analysis(outputs, own, [*doubts, *own.warnings]))
    return found


def _explained(error: Exception, journal: Path) -> ChildProcessError:
    """The error of a run, or of the cluster, with what it means for the command's user."""
    notes = getattr(error, "__notes__", [])
    if not isinstance(error, RunFailedError):
        lines = [str(error), *notes[:1]]
    elif isinstance(error, AllRunsFailedError):
        lines = [f"The run at {error.where} {error}", "Every run so far has failed in this way."]
    else:
        lines = [f"The run at {error.where} {error}", "--on-failure drop goes on without it."]
    return ChildProcessError("\n".join([*lines, f"The finished runs are in {journal}."]))


def run(options: argparse.Namespace) -> None:
    """Run the study, or what the journal lacks of it, and report its indices."""
    inputs = read_inputs(options)
    design = design_options(options)
    _check_options(options, inputs)
    program, used = make_program(options, inputs)
    journal, name, notes = choose_journal(options, inputs)
    doubts = []
    if unused := [inputs.names[j] for j in inputs.free if inputs.names[j] not in used]:
        doubts.append(f"The program is not given {name_some(unused)}: no placeholder names it.")
    is_seeded = SEED in used and SEED not in inputs.names
    if is_seeded and options.task == "screen":
        raise ValueError("A screening cannot tell noise from a jump: give the program one seed.")
    model: Any = functools.partial(program.with_seed if is_seeded else program)
    model.__name__ = name  # which the journal records
    if options.scheduler:
        workers = _on_cluster(program, options.scheduler)
        if options.jobs:
            notes.append("--jobs has no effect with --scheduler: the cluster's workers decide.")
    else:
        workers = _on_this_machine(program, options.jobs or 1)
    for note in [*notes, *doubts, f"Each finished run is kept in {journal}."]:
        print(f"jaxsurr: note: {note}", file=sys.stderr)

    estimator = functools.partial(screen, **design)
    if options.task == "sobol":
        estimator = functools.partial(sobol, method=options.method, tolerance=options.tolerance)
    shared = {"runs": options.runs, "on_failure": options.on_failure}
    try:
        with _stopping_on_signals(), workers as executor, saying_everywhere():
            box = blackbox(model, executor=executor, journal=journal)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ResultWarning)  # they are printed with the tables
                result = estimator(
                    box, public_inputs(inputs), key=jax.random.key(options.seed), **shared
                )
    except KeyboardInterrupt:
        print(f"jaxsurr: stopped. The same command goes on from {journal}.", file=sys.stderr)
        raise
    except (RunFailedError, BrokenExecutor) as error:
        raise _explained(error, journal) from None
    except OutputChangedError as error:
        raise ValueError(f"{error} Name the results that you want with --column.") from None

    method = options.method if options.task == "sobol" else None
    study = formats.Study(inputs, options.task, int(result.runs), method, (), options.tolerance)
    publish(options, study, _analyses(result, doubts), "")
