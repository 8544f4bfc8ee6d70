"""`blackbox`: any Python function as a model."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsurr._core.checks import check_key, is_number, is_traced, is_whole
from jaxsurr._core.container import PathLike
from jaxsurr._evaluation.blackbox.batch import Batch
from jaxsurr._evaluation.blackbox.callback import call_host, unwrap_keys
from jaxsurr._evaluation.blackbox.executors import check_executor
from jaxsurr._evaluation.blackbox.journal import Journal
from jaxsurr._evaluation.blackbox.journal_format import Identity
from jaxsurr._evaluation.blackbox.run_log import RunLog
from jaxsurr._evaluation.blackbox.workers import Dispatcher, Job
from jaxsurr._inputs.inputs import Inputs

# A vectorized function's points are split into this many calls, to be shared out or journaled:
# enough to occupy a workstation's cores, and an interruption then loses about 3% of the work.
_PIECES = 32


def blackbox(
    fn: Callable[..., Any],
    *,
    vectorized: bool = False,
    output_shape: int | Sequence[int] = (),
    executor: Executor | None = None,
    journal: PathLike | None = None,
    batch_size: int | None = None,
    retry_failed: bool = True,
) -> "BlackBox":
    """Make a model of a function that JAX cannot trace, to go wherever a model `f` goes.

    Outside `jit`, an estimator calls `fn` directly and works in float64 whatever JAX's setting. An
    exception from `fn` arrives as itself, with the point that caused it in `.point` and the runs
    that finished in `.points` and `.values`. Inside `jit` or `vmap`, `fn` is reached through a
    callback and must not use JAX; a run that raises is logged and gives NaN.

    A result that is `None` or too short is a failed run, like NaN. If the first 16 runs all fail
    alike, the call ends with their cause, even with `on_failure="drop"`.

    Args:
        fn: `fn(x, *args)`, where `x` is a float64 NumPy array of shape `(d,)`, or a pytree of such
            arrays if the estimator was given one. If `fn` takes `key`, it gets the key's data,
            which can seed `numpy.random.default_rng`.
        vectorized: Whether `fn` takes many points at once, as `(n, d)`, and returns a row for each.
            A call that raises is repeated on halves of its points, to find those at fault.
        output_shape: The shape of the output at one point.
        executor: Any `concurrent.futures` executor to share the calls out: threads, processes, or
            a Dask cluster's `client.get_executor()`. It is yours to shut down.
        journal: A file to which each run is added as it finishes. A run that is already there,
            at exactly the same point and arguments, is not made again. Keep one for each model.
            It is locked against other writers during each call.
        batch_size: The most points in one call of a vectorized `fn`. By default all of them, or a
            32nd with an executor or a journal.
        retry_failed: Whether a run that failed in an earlier call is made again.

    Returns:
        A model, which can also be called at one point as `model(x, *args)`.
    """
    if not callable(fn):
        raise TypeError(f"blackbox takes a function, not {type(fn).__name__}.")
    if isinstance(fn, BlackBox):
        raise TypeError("This is a black box already: wrap the function itself.")
    shape = tuple(np.atleast_1d(np.asarray(output_shape, object)))
    if not all(is_whole(size) and size > 0 for size in shape):
        raise ValueError(f"output_shape must hold positive integers, not {output_shape!r}.")
    if batch_size is not None and not (vectorized and is_whole(batch_size) and batch_size > 0):
        raise ValueError("batch_size must be a positive integer, and needs vectorized=True.")
    if executor is not None:
        check_executor(executor, fn)
    shape = tuple(map(int, shape))
    book = None if journal is None else Journal(journal, shape, _name(fn))
    return BlackBox(fn, shape, batch_size, bool(vectorized), executor, book, bool(retry_failed))


def _name(fn: Any) -> str:
    while isinstance(fn, functools.partial):
        fn = fn.func
    return getattr(fn, "__name__", type(fn).__name__)


def _to_numpy(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, tree)


def _as_batch_of_one(x: Any) -> PyTree:
    """A point as users write it, with a leading axis; a list of numbers is one vector."""
    module = jnp if is_traced(x) else np
    if eqx.is_array(x) or is_number(x) or isinstance(x, list) and all(map(is_number, x)):
        return module.asarray(x, float)[None]
    return jax.tree.map(
        lambda a: module.asarray(a)[None] if eqx.is_array(a) or isinstance(a, float) else a, x
    )


class BlackBox:
    """What `blackbox` returns. It is a static leaf under `jit`, compared by identity."""

    def __init__(
        self,
        fn: Callable[..., Any],
        output_shape: tuple[int, ...],
        batch_size: int | None,
        vectorized: bool,
        executor: Executor | None,
        journal: Journal | None,
        retry_failed: bool,
    ) -> None:
        self.__wrapped__ = fn  # so that inspect.signature shows whether it takes a key
        self.output_shape = output_shape
        self._batch_size, self._vectorized, self._executor = batch_size, vectorized, executor
        self._journal, self._retry_failed = journal, retry_failed
        self._kept: dict[Identity, Any] = {}
        self._thread = threading.local()
        self._has_worked = False

    def __repr__(self) -> str:
        return f"blackbox({_name(self.__wrapped__)})"

    def __call__(self, x: Any, *args: Any, key: Any = None) -> Any:
        if not (key is None or eqx.is_array(key)):
            check_key(key)  # raises, with the remedy
        keys = None if key is None else unwrap_keys(key)[None]
        return self.batch(_as_batch_of_one(unwrap_keys(x)), args, keys, drop=False)[0]

    def analysis(self, inputs: Inputs | None) -> contextlib.AbstractContextManager[Any]:
        """A context for one call of an estimator, in which all batches share one `RunLog`."""
        with contextlib.ExitStack() as stack:
            if getattr(self._thread, "run_log", None) is None:  # an estimator may call another
                self._thread.run_log = stack.enter_context(self._new_run_log())
                stack.callback(setattr, self._thread, "run_log", None)
            if inputs is not None:
                self._thread.run_log.inputs = inputs
                if self._journal:
                    self._journal.check_inputs(inputs)
            return stack.pop_all()

    def batch(self, points: PyTree, args: tuple[Any, ...], keys: Any, drop: bool) -> Any:
        """Run every row of `points`, and return values of shape `(n, *output_shape)`.

        Leaves of `points`, and `keys` if not `None`, have a leading axis of `n` runs; `args` are
        the same for all. Any of them may be traced. With `drop`, a run that raises gives NaN.
        """
        points, args, keys = unwrap_keys((points, args, keys))
        if is_traced((points, args, keys)):

            def run(batches: list[Batch]) -> None:
                with self._new_run_log() as run_log:
                    self._run(batches, run_log, drop, traced=True)

            return call_host(run, points, args, keys, self.output_shape)
        batch = Batch(_to_numpy(points), _to_numpy(args), _to_numpy(keys), self.output_shape)
        with self.analysis(None):
            self._run([batch], self._thread.run_log, drop, traced=False)
        return batch.values

    def _new_run_log(self) -> RunLog:
        return RunLog(self._journal, self._kept, self._retry_failed)

    def _run(self, batches: list[Batch], run_log: RunLog, drop: bool, traced: bool) -> None:
        """Fill in the values of the batches: from earlier runs, or else from the function."""
        run_log.open(batches)
        jobs = []
        for batch in batches:
            missing = np.flatnonzero(~batch.done)
            size = self._rows_per_call(len(missing))
            jobs += [Job(batch, missing[k : k + size]) for k in range(0, len(missing), size)]
        dispatcher = Dispatcher(
            self.__wrapped__,
            self._vectorized,
            run_log,
            drop=drop,
            traced=traced,
            has_worked=self._has_worked,
        )
        dispatcher.work(jobs, self._executor)
        self._has_worked |= run_log.any_succeeded
        if not drop and not all(batch.succeeded().all() for batch in batches):
            run_log.note_failures()

    def _rows_per_call(self, count: int) -> int:
        if not self._vectorized:
            return 1
        pieces = 1 if self._executor is None and self._journal is None else _PIECES
        return self._batch_size or max(1, math.ceil(count / pieces))
