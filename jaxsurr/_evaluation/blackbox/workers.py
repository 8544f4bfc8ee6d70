"""Calling a black box's function on the runs that are missing, here or in an executor."""

import collections
import contextlib
import functools
import logging
import queue
import time
from collections.abc import Callable
from concurrent import futures
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxsurr._core.diagnostics import describe_point
from jaxsurr._core.waiting import say, waiting
from jaxsurr._evaluation.blackbox.batch import Batch, Rows
from jaxsurr._evaluation.blackbox.early_stop import (
    FIRST_RUNS,
    AllRunsFailedError,
    Cause,
    EarlyStop,
    RunFailedError,
    describe,
    signature_mistake,
)
from jaxsurr._evaluation.blackbox.executors import (
    CopyingTask,
    DaskWatch,
    is_dask,
    is_executors_fault,
    is_killed_worker,
)
from jaxsurr._evaluation.blackbox.journal_format import Transcript
from jaxsurr._evaluation.blackbox.run_log import RunLog, add_note
from jaxsurr._evaluation.failures import FailedRunsError
from jaxsurr._evaluation.structure import IncompleteOutputError

Future = futures.Future[PyTree]
# More than any cluster runs at once, while the futures of a huge design would fill the memory.
_MOST_SUBMITTED = 10_000
_MOST_SHOWN = 10  # failed runs of one batch that are told of in full
_log = logging.getLogger("jaxsurr")


class Job(NamedTuple):
    """One call of the function."""

    batch: Batch
    rows: Rows


def _next_ended(ended: queue.SimpleQueue[Future], watch: DaskWatch) -> Future:
    """Wait for a future to end, a second at a time: on Windows, Ctrl-C cannot end a wait."""
    while True:
        with contextlib.suppress(queue.Empty):
            future = ended.get(timeout=1)
            watch.note_result()
            return future
        watch.check()


class Dispatcher:
    """Works through jobs, and tells the log of each as it ends.

    Args:
        drop: Whether a run that raises gives NaN. Otherwise the first one ends the work.
        traced: Whether this is a callback, from which no exception arrives as itself. A run that
            raises then gives NaN, however many do.
        has_worked: Whether the function has given a whole result in an earlier call.
    """

    def __init__(
        self,
        fn: Callable[..., PyTree],
        vectorized: bool,
        run_log: RunLog,
        jobs: list[Job],
        drop: bool,
        traced: bool,
        has_worked: bool,
    ) -> None:
        self._fn, self._vectorized, self._run_log = fn, vectorized, run_log
        self._reader = run_log.reader
        self._drop, self._traced, self._has_worked = drop, traced, has_worked
        self._waiting, self._early_stop = collections.deque(jobs), EarlyStop(jobs)
        self._suspects: collections.deque[Job] = collections.deque()  # of killing Dask's workers
        self._ended, self._failed, self._first_cause = 0, 0, ""

    def work(self, executor: futures.Executor | None) -> None:
        """Run all the jobs."""
        total = sum(len(job.rows) for job in self._waiting)
        with waiting(functools.partial(self._progress_bar, total, time.monotonic())):
            if executor is None:
                self._run_serially()
            else:
                self._run_in_executor(executor)
        if self._failed:
            _log.warning("%d run(s) count as failed. %s", self._failed, self._first_cause)

    def _progress_bar(self, total: int, start: float) -> str:
        from tqdm import tqdm

        elapsed, title = time.monotonic() - start, "Running the model"
        return tqdm.format_meter(self._ended, total, elapsed, 79, title, ascii=True, unit="run")

    def _move_trial_forward(self) -> None:
        """Put first, each as a job of its own, the runs that decide on an early stop."""
        first, later = [], []
        for batch, rows in self._waiting:
            chosen = np.array([(batch, row) in self._early_stop.trial for row in rows.tolist()])
            first += [Job(batch, row) for row in rows[chosen, None]]
            if not chosen.all():
                later.append(Job(batch, rows[~chosen]))
        self._waiting = collections.deque(first + later)

    def _task(self, job: Job) -> functools.partial[PyTree]:
        return job.batch.task(self._fn, job.rows if self._vectorized else int(job.rows[0]))

    def _run_serially(self) -> None:
        while self._waiting:
            job = self._waiting.popleft()
            task = self._task(job)
            try:
                output = task()
            except Exception as error:
                self._ended += self._fail(job, error)
            else:
                self._ended += self._finish(job, output)

    def _run_in_executor(self, executor: futures.Executor) -> None:
        # Dask would otherwise run a repeated point of a noisy model only once.
        options = {"pure": False} if is_dask(executor) else {}
        submitted: dict[Future, Job] = {}
        ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        watch, alone = DaskWatch(executor), None

        def submit(job: Job) -> Future:
            task = self._task(job)
            future = executor.submit(CopyingTask(task.func, *task.args, **task.keywords), **options)
            submitted[future] = job
            future.add_done_callback(ended.put)
            return future

        if not (self._vectorized or self._run_log.any_succeeded):
            self._move_trial_forward()  # the order cannot be changed once all are submitted
        try:
            while self._waiting or submitted or self._suspects:
                if self._waiting and len(submitted) < _MOST_SUBMITTED and ended.empty():
                    submit(self._waiting.popleft())
                    continue
                if not submitted:
                    alone = submit(self._suspects.popleft())
                if ended.empty():
                    self._run_log.sync()
                future = _next_ended(ended, watch)
                self._ended += self._collect(submitted[future], future, future is alone)
                del submitted[future]
        except BaseException as error:
            self._wind_down(submitted, wait=isinstance(error, Exception))
            raise

    def _collect(self, job: Job, future: Future, ran_alone: bool) -> int:
        """Deal with a future that has ended, and return the number of runs that ends."""
        error = future.exception()
        if error is None:
            return self._finish(job, future.result())
        if not isinstance(error, Exception):
            raise error
        if is_killed_worker(error):
            # Dask blames every task that a dying worker held, even those that had not begun.
            if not ran_alone:
                self._suspects.append(job)
                return 0
        elif is_executors_fault(error):
            add_note(error, "This is a failure of the executor, and not of the model.")
            raise error
        return self._fail(job, error)

    def _wind_down(self, submitted: dict[Future, Job], wait: bool) -> None:
        """Cancel the jobs that have not begun, and keep the others' results whenever they come."""

        def salvage(future: Future) -> None:
            if future.cancelled() or future.exception() is not None:
                return
            batch, rows = submitted[future]
            if batch.done[rows].all():
                return
            with contextlib.suppress(TypeError, ValueError):  # one error is on its way already
                self._store(batch, rows, future.result())

        # From the back, so that the workers find nothing further to begin.
        begun = collections.deque(f for f in reversed(submitted) if not f.cancel())
        try:
            while wait and begun:
                futures.wait([begun[-1]])
                salvage(begun.pop())
        finally:
            for future in begun:
                future.add_done_callback(salvage)

    def _store(self, batch: Batch, rows: Rows, output: PyTree) -> Exception | None:
        """Keep what the function returned, and say why if that is a failed run."""
        transcriber = self._run_log.transcriber
        if transcriber is None:
            incomplete = batch.finish(rows, output, self._vectorized, self._reader)
            if incomplete is None:
                self._record(batch, rows)
            return incomplete
        try:
            return batch.finish(rows, transcriber.read(output), False, self._reader)
        except RunFailedError as unreadable:
            return unreadable
        finally:  # other options may find results where these find none
            self._record(batch, rows, transcriber.transcript(output))

    def _record(self, batch: Batch, rows: Rows, transcript: Transcript | None = None) -> None:
        self._run_log.record(batch, rows, transcript)
        if not self._run_log.any_succeeded:
            self._run_log.any_succeeded = bool(batch.succeeded(rows).any())

    def _finish(self, job: Job, output: PyTree) -> int:
        """Deal with what the function returned, and return the number of runs that ends."""
        if cause := self._store(*job, output):
            return self._fail(job, cause)
        self._reader.check_size()
        self._stop_if_hopeless(job, None)
        return len(job.rows)

    def _fail(self, job: Job, cause: Exception) -> int:
        """Deal with an exception or an incomplete result; return the number of runs that ends."""
        batch, rows = job
        raised = not isinstance(cause, IncompleteOutputError)
        if raised and (mistake := signature_mistake(self._task(job), cause)):
            add_note(cause, mistake)
            raise cause
        if len(rows) > 1:  # halve a vectorized call until the point at fault stands alone
            self._waiting.extendleft(Job(batch, half) for half in np.array_split(rows, 2)[::-1])
            return 0
        if isinstance(cause, RunFailedError):
            cause.where = self._where(job)
        if raised and not (self._drop or self._traced):
            note = f"The model raised this at {self._where(job)}."
            if self._run_log.any_succeeded:
                note += " on_failure='drop' goes on without it."
            else:
                note += " No run has succeeded yet."
            add_note(cause, note, point=batch.point(int(rows[0])))
            raise cause
        self._failed += 1
        if isinstance(cause, RunFailedError):  # a program's user has no traceback to look at
            if self._failed <= _MOST_SHOWN:
                say(f"The run at {cause.where} {cause}")
        elif not self._first_cause:
            self._first_cause = f"The run at {self._where(job)} {describe(cause)}."
            self._run_log.first_cause = self._run_log.first_cause or self._first_cause
        batch.values[rows], batch.done[rows] = np.nan, True
        self._run_log.record(batch, rows)
        self._stop_if_hopeless(job, cause)
        return 1

    def _where(self, job: Job) -> str:
        return describe_point(job.batch.rows[job.rows[0]], self._run_log.inputs)

    def _stop_if_hopeless(self, job: Job, cause: Cause) -> None:
        """Raise the cause of a job's failure, if no run has succeeded and enough failed alike."""
        if self._run_log.any_succeeded:
            return
        watch = self._early_stop
        watch.note(cause, len(job.rows))
        if watch.failures == FIRST_RUNS:
            self._move_trial_forward()
        hopeless = watch.is_hopeless and not self._traced
        if cause is None:
            # Derivatives have no inputs, and may yet recover from NaN with smaller steps.
            if not hopeless or watch.all_failed or self._run_log.inputs is None:
                return
            done = job.batch.done
            message = "The model gives NaN or infinity: mend it, or narrow its inputs."
            error = FailedRunsError(message, job.batch.rows[done], job.batch.values[done])
        elif isinstance(cause, IncompleteOutputError):
            never_whole = watch.all_failed and watch.all_alike and not self._has_worked
            if not (hopeless or never_whole):
                return
            error = cause.mistake
        elif not hopeless:
            return
        elif isinstance(cause, RunFailedError):
            error = AllRunsFailedError(*cause.args)
            error.where = cause.where
        else:
            error = cause
        add_note(
            error,
            f"All {watch.failures:,} run(s) so far failed in this way, the last at "
            f"{self._where(job)}, so no more are made.",
            point=job.batch.point(int(job.rows[0])),
        )
        raise error
