"""What can go wrong with an executor, as opposed to the function that it runs."""

import copy
import functools
import logging
import operator
import pickle
import time
from collections.abc import Callable, Mapping
from concurrent import futures
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PyTree

if TYPE_CHECKING:
    from distributed import LocalCluster

_EXECUTOR_PACKAGES = {"concurrent", "loky", "distributed"}
_CHECK_SECONDS = 2.0  # each check of a Dask cluster is a request to its scheduler
# Twice the time after which Dask itself gives up a worker that is starting again.
_PATIENCE_SECONDS = 30.0
_log = logging.getLogger("jaxsurr")


def check_executor(executor: object, fn: Callable[..., object]) -> None:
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


class CopyingTask(functools.partial[PyTree]):
    """A call for an executor, whose result is copied before the worker can begin another.

    A model may fill one work array again and again, and return that.
    """

    def __call__(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        output = super().__call__(*args, **kwargs)
        if isinstance(output, memoryview):
            return np.array(output)
        try:
            return copy.deepcopy(output)
        except (TypeError, RuntimeError):  # it holds a handle, or is a view of a dict
            return copy.deepcopy(dict(output)) if isinstance(output, Mapping) else output

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """The same in the standard library's terms, since a worker need not have jaxsurr."""
        task = functools.partial(self.func, *self.args, **self.keywords)
        return functools.partial, (next, map(copy.deepcopy, map(operator.call, [task])))


def is_dask(value: object) -> bool:
    """Whether an executor or an exception is of a class of Dask's."""
    return type(value).__module__.partition(".")[0] == "distributed"


def is_killed_worker(error: BaseException) -> bool:
    """Whether Dask gave a task up because too many workers died while they held it."""
    return is_dask(error) and type(error).__name__ == "KilledWorker"


def is_executors_fault(error: BaseException) -> bool:
    """Whether a future's exception tells of the executor, and says nothing of the run's point."""
    if isinstance(error, futures.BrokenExecutor | futures.CancelledError | pickle.PickleError):
        return True
    if _EXECUTOR_PACKAGES.intersection(type(error).__module__.split(".")):
        return True
    # What a function raises has a traceback, or the text of a remote one as its cause. An executor
    # that shuts down makes an exception and puts it in the futures, without raising it.
    was_raised = error.__traceback__ is not None or error.__cause__ is not None
    return not was_raised and isinstance(error, RuntimeError | ConnectionError)


class DaskWatch:
    """Notices that a Dask cluster has no workers, where its tasks would wait for ever.

    A `LocalCluster` drops a worker for good if, 15 s after one death, it is starting again after
    another. A point that kills each worker that it reaches brings that about.
    """

    def __init__(self, executor: futures.Executor) -> None:
        self._client = getattr(executor, "_client", None) if is_dask(executor) else None
        self._checked = self._last_seen = time.monotonic()
        self._warned = self._restoring = False
        self._addresses: set[str] = set()
        self._had_workers = self._client is not None and bool(self._client.nthreads())

    def note_result(self) -> None:
        """Take a future that has ended as a sign of workers."""
        self._last_seen, self._had_workers = time.monotonic(), True

    def _restore(self, cluster: "LocalCluster") -> None:
        """Start the workers that a local cluster has dropped."""
        is_short = len(cluster.workers) < len(cluster.worker_spec)
        if is_short:
            if not self._restoring:
                _log.warning("The Dask cluster has dropped a worker that died: starting another.")
            cluster.scale(len(cluster.worker_spec))
        self._restoring = is_short
        # A worker that starts and is killed between two checks leaves only a new address.
        addresses = {worker.worker_address for worker in list(cluster.workers.values())}
        if addresses - self._addresses:
            self._last_seen = time.monotonic()
        self._addresses |= addresses

    def check(self) -> None:
        """Restore a local cluster's lost workers. Raise if there are none, and none will come."""
        now = time.monotonic()
        if self._client is None or now - self._checked < _CHECK_SECONDS:
            return
        self._checked, cluster = now, self._client.cluster
        if self._client.status == "closed":
            raise futures.BrokenExecutor("The Dask client was closed while runs were waiting.")
        is_local = type(cluster).__name__ == "LocalCluster"
        if is_local:
            self._restore(cluster)
        if self._client.nthreads():
            self._last_seen, self._had_workers = now, True
        if now - self._last_seen < _PATIENCE_SECONDS:
            return
        if is_local or (cluster is None and self._had_workers):
            raise futures.BrokenExecutor(
                f"The Dask cluster has had no workers for {_PATIENCE_SECONDS:.0f} s. A run that "
                "crashes or runs out of memory kills each worker that tries it: see their logs. "
                "Start workers, and call again."
            )
        if not self._warned:  # a job queue may take hours to grant them
            _log.warning("The Dask cluster has no workers: the runs wait until it has some.")
            self._warned = True
