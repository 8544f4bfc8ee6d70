"""Calling a black box's function on the runs that are missing, here or in an executor."""

import collections
import contextlib
import logging
import pickle
import queue
import sys
from collections.abc import Callable
from concurrent import futures
from typing import Any, NamedTuple

import numpy as np

from jaxsurr._evaluation.blackbox.batch import Batch, Rows
from jaxsurr._evaluation.blackbox.run_log import RunLog, add_note

# More than any cluster runs at once, while the futures of a huge design would fill the memory.
_MOST_SUBMITTED = 10_000
_BAR_DELAY = 2.0  # seconds; a call that ends sooner prints nothing
_log = logging.getLogger("jaxsurr")


class Job(NamedTuple):
    """One call of the function."""

    batch: Batch
    rows: Rows


def check_executor(executor: Any, fn: Callable[..., Any]) -> None:
    """Refuse what is no executor, or one that `fn` cannot reach."""
    if hasattr(executor, "get_executor"):
        raise TypeError("This is a Dask client: pass executor=client.get_executor().")
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise TypeError(
            "executor must be a concurrent.futures executor, such as ThreadPoolExecutor(4), "
            f"not {executor!r}."
        )
    if isinstance(executor, futures.ProcessPoolExecutor):
        try:
            pickle.dumps(fn)
        except Exception as error:
            raise TypeError(
                "The function cannot be sent to another process: define it at the top level of a "
                "module, or use a ThreadPoolExecutor."
            ) from error


def _progress_bar(total: int) -> Any:
    """A bar that appears once the work proves long, or `None` if nobody is watching."""
    stream = sys.stderr
    in_notebook = any(kind.__module__.startswith("ipykernel") for kind in type(stream).__mro__)
    if not (in_notebook or getattr(stream, "isatty", bool)()):
        return None
    from tqdm import tqdm

    return tqdm(total=total, unit="run", delay=_BAR_DELAY, leave=False, file=stream)


class Dispatcher:
    """Works through jobs, and tells the log of each as it ends.

    With `catch`, a run that raises gives NaN; otherwise the first one ends the work.
    """

    def __init__(
        self, fn: Callable[..., Any], vectorized: bool, run_log: RunLog, catch: bool
    ) -> None:
        self._fn, self._vectorized, self._run_log, self._catch = fn, vectorized, run_log, catch
        self._waiting: collections.deque[Job] = collections.deque()
        self._raised, self._first_raised = 0, ""

    def work(self, jobs: list[Job], executor: futures.Executor | None) -> None:
        """Run all the jobs."""
        self._waiting.extend(jobs)
        bar = _progress_bar(sum(len(job.rows) for job in jobs))
        with contextlib.nullcontext() if bar is None else bar:
            advance = (lambda count: None) if bar is None else bar.update
            if executor is None:
                self._run_serially(advance)
            else:
                self._run_in_executor(executor, advance)
        if self._raised:
            _log.warning(
                "%d run(s) raised an exception, and count as failed. The first: %s",
                self._raised,
                self._first_raised,
            )

    def _task(self, job: Job) -> Callable[[], Any]:
        return job.batch.task(self._fn, job.rows if self._vectorized else int(job.rows[0]))

    def _run_serially(self, advance: Callable[[int], Any]) -> None:
        while self._waiting:
            job = self._waiting.popleft()
            task = self._task(job)
            try:
                output = task()
            except Exception as error:
                advance(self._fail(job, error))
            else:
                advance(self._finish(job, output))

    def _run_in_executor(self, executor: futures.Executor, advance: Callable[[int], Any]) -> None:
        # Dask would otherwise run a repeated point of a noisy model only once.
        options = {"pure": False} if type(executor).__module__.startswith("distributed") else {}
        submitted: dict[futures.Future[Any], Job] = {}
        ended: queue.SimpleQueue[futures.Future[Any]] = queue.SimpleQueue()
        try:
            while self._waiting or submitted:
                if self._waiting and len(submitted) < _MOST_SUBMITTED and ended.empty():
                    job = self._waiting.popleft()
                    future = executor.submit(self._task(job), **options)
                    submitted[future] = job
                    future.add_done_callback(ended.put)
                    continue
                if ended.empty():
                    self._run_log.sync()
                try:
                    future = ended.get(timeout=1)  # on Windows, Ctrl-C cannot end an endless wait
                except queue.Empty:
                    continue
                advance(self._collect(submitted[future], future))
                del submitted[future]
        except BaseException as error:
            self._wind_down(submitted, wait=isinstance(error, Exception))
            raise

    def _collect(self, job: Job, future: futures.Future[Any]) -> int:
        error = future.exception()
        if error is None:
            return self._finish(job, future.result())
        # A broken executor fails every run that is left, through no fault of their points.
        broken = isinstance(error, futures.BrokenExecutor | futures.CancelledError)
        if broken or not isinstance(error, Exception):
            raise error
        return self._fail(job, error)

    def _wind_down(self, submitted: dict[futures.Future[Any], Job], wait: bool) -> None:
        """Cancel the jobs that have not begun, and keep the others' results whenever they come."""

        def salvage(future: futures.Future[Any]) -> None:
            if not future.cancelled() and future.exception() is None:
                with contextlib.suppress(TypeError, ValueError):  # one error is on its way already
                    self._finish(submitted[future], future.result())

        # From the back, so that the workers find nothing further to begin.
        begun = collections.deque(f for f in reversed(submitted) if not f.cancel())
        try:
            while wait and begun:
                futures.wait([begun[-1]])
                salvage(begun.pop())
        finally:
            for future in begun:
                future.add_done_callback(salvage)

    def _finish(self, job: Job, output: Any) -> int:
        job.batch.finish(job.rows, output, self._vectorized)
        self._run_log.record(*job)
        return len(job.rows)

    def _fail(self, job: Job, error: Exception) -> int:
        """Deal with an exception from the function, and return the number of runs that ends."""
        batch, rows = job
        if len(rows) > 1:  # halve a vectorized call until the point at fault stands alone
            self._waiting.extendleft(Job(batch, half) for half in np.array_split(rows, 2)[::-1])
            return 0
        shown = np.array2string(
            batch.rows[rows[0]],
            max_line_width=sys.maxsize,
            separator=", ",
            formatter={"float_kind": lambda x: repr(float(x))},
            threshold=50,
        )
        if not self._catch:
            note = f"The model raised this at x = {shown}. on_failure='drop' goes on without it."
            add_note(error, note, point=batch.point(int(rows[0])))
            raise error
        self._raised += 1
        self._first_raised = self._first_raised or f"{error!r} at x = {shown}"
        batch.values[rows], batch.done[rows] = np.nan, True
        self._run_log.record(batch, rows)
        return 1
