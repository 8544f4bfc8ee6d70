"""`blackbox`: any Python function as a model."""

import contextlib
import copy
import dataclasses
import functools
import itertools
import logging
import math
import threading
from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import check_key, is_number, is_traced, is_whole
from jaxsurr._core.container import PathLike
from jaxsurr._evaluation.agreement import on_lengths
from jaxsurr._evaluation.blackbox.batch import Batch
from jaxsurr._evaluation.blackbox.callback import call_host, to_numpy, unwrap_keys
from jaxsurr._evaluation.blackbox.executors import check_executor
from jaxsurr._evaluation.blackbox.journal import Journal, KnownRuns
from jaxsurr._evaluation.blackbox.outputs import OutputReader, OutputShape, parse_output_shape
from jaxsurr._evaluation.blackbox.run_log import RunLog
from jaxsurr._evaluation.blackbox.workers import Dispatcher, Job
from jaxsurr._evaluation.calling import Calling
from jaxsurr._evaluation.gradients import GivenGradients
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.outputs import SCALAR, Outputs, Part, restore, split

# A vectorized function's points are split into this many calls, to be shared out or journaled:
# enough to occupy a workstation's cores, and an interruption then loses about 3% of the work.
_PIECES = 32
_serials = itertools.count()
_log = logging.getLogger("jaxsurr")


def blackbox(
    fn: Callable[..., PyTree],
    *,
    vectorized: bool = False,
    output_shape: OutputShape | None = None,
    executor: Executor | None = None,
    journal: PathLike | None = None,
    batch_size: int | None = None,
    retry_failed: bool = True,
) -> "BlackBox":
    """Wrap a function that JAX cannot trace, so that it can be passed wherever a model `f` can.

    Outside `jit`, jaxsurr calls `fn` directly and works in float64 whatever JAX's setting. An
    exception from `fn` arrives as itself, with the point that caused it in `.point` and the runs
    that finished in `.points` and `.values`. Inside `jit` or `vmap`, `fn` is reached through a
    callback and must not use JAX; a run that raises is logged and gives NaN.

    A result that is `None` or too short is a failed run, like NaN. If the first 16 runs all fail
    alike, the call ends with their cause, even with `on_failure="drop"`.

    Args:
        fn: `fn(x, *args)`, where `x` is a float64 NumPy array of shape `(d,)`, or a pytree of such
            arrays if the estimator was given one; or a function of the inputs by name, which gets
            Python's values. If `fn` takes `key`, it gets the key's data, which can seed
            `numpy.random.default_rng`. It returns a number, an array, or outputs by name.
        vectorized: Whether `fn` takes many points at once, as `(n, d)` or as a column for each
            name, and returns a row for each. A call that raises is repeated on halves of its
            points, to find those at fault.
        output_shape: The shape of the output at one point, or a dict of shapes for named outputs.
            By default it is learnt from the results; inside `jit` or `vmap` it is one number.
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

    Examples:
        >>> import math
        >>> import jax
        >>> import jaxsurr as js
        >>> def simulator(volts, amps):
        ...     return math.prod([volts, amps])  # any Python code, or a call of another program
        >>> model = js.blackbox(simulator, journal="power.journal")
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> result = js.sobol(model, inputs, key=jax.random.key(0), runs=32)
        >>> print(result.total.round(2))
        [0.25 0.81]
    """
    if not callable(fn):
        raise TypeError(f"blackbox takes a function, not {type(fn).__name__}.")
    if isinstance(fn, BlackBox):
        raise TypeError("This is a black box already: wrap the function itself.")
    outputs = None if output_shape is None else parse_output_shape(output_shape)
    if batch_size is not None and not (vectorized and is_whole(batch_size) and batch_size > 0):
        raise ValueError("batch_size must be a positive integer, and needs vectorized=True.")
    if executor is not None:
        check_executor(executor, fn)
    shape = None if outputs is None else outputs.shape
    book = journal  # the command makes its own
    if not (book is None or isinstance(book, Journal)):
        book = Journal(book, shape, _name(fn))
    return BlackBox(fn, _Options(outputs, vectorized, batch_size, executor, book, retry_failed))


def _name(fn: object) -> str:
    while isinstance(fn, functools.partial) and not hasattr(fn, "__name__"):
        fn = fn.func
    return getattr(fn, "__name__", type(fn).__name__)


def _as_batch_of_one(x: PyTree) -> PyTree:
    """A point as users write it, with a leading axis; a list of numbers is one vector."""
    module = jnp if is_traced(x) else np
    if eqx.is_array(x) or is_number(x) or isinstance(x, list) and all(map(is_number, x)):
        return module.asarray(x, float)[None]
    return jax.tree.map(
        lambda a: module.asarray(a)[None] if eqx.is_array(a) or isinstance(a, float) else a, x
    )


class _Options(NamedTuple):
    """The checked arguments of `blackbox`."""

    outputs: Outputs | None
    vectorized: bool
    batch_size: int | None
    executor: Executor | None
    journal: Journal | None
    retry_failed: bool


@dataclasses.dataclass
class _Memory:
    """What a black box knows from its earlier calls."""

    kept: KnownRuns = dataclasses.field(default_factory=dict)
    has_worked: bool = False
    outputs: Outputs = SCALAR  # those of the last call, for one in which every run fails


class BlackBox:
    """What `blackbox` returns. It is a static leaf under `jit`, compared by identity."""

    def __init__(self, fn: Callable[..., PyTree], options: _Options) -> None:
        self.__wrapped__ = fn  # so that inspect.signature shows whether it takes a key
        self.serial = next(_serials)  # unlike an id, never that of an earlier black box
        self._options, self._given = options, options.outputs
        self._memory, self._thread = _Memory(), threading.local()
        self._calling: Calling | None = None
        self._check: Callable[[Outputs], None] | None = None
        self._gradients: GivenGradients | None = None
        self._in_parts: dict[bool, BlackBox] = {}

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of the values of one run, as far as it is known."""
        return self.outputs().shape

    @property
    def is_bound(self) -> bool:
        """Whether this is from `bound`. Its estimator then learns the output's shape from runs."""
        return self._check is not None

    def bound(
        self,
        calling: Calling | None,
        check: Callable[[Outputs], None],
        gradients: GivenGradients | None = None,
    ) -> "BlackBox":
        """The same black box, called in this way. `check` sees the outputs once they are known."""
        box = copy.copy(self)
        box._calling, box._check, box._gradients = calling, check, gradients
        return box

    def outputs(self, fix: bool = False) -> Outputs:
        """The structure of the output as far as this call knows it; with `fix`, for good."""
        run_log = getattr(self._thread, "run_log", None)
        if run_log is None:
            return self._given or SCALAR
        if fix:
            return run_log.reader.fix()
        return run_log.reader.outputs or SCALAR

    def __repr__(self) -> str:
        return f"blackbox({_name(self.__wrapped__)})"

    def __call__(self, x: PyTree, *args: PyTree, key: EitherArray | None = None) -> PyTree:
        if not (key is None or eqx.is_array(key)):
            check_key(key)  # raises, with the remedy
        keys = None if key is None else unwrap_keys(key)[None]
        values, outputs = self._batch(_as_batch_of_one(unwrap_keys(x)), args, keys, drop=False)
        if isinstance(self._given, Part) or isinstance(outputs, Part):
            return values[0]
        return restore(outputs, [part[0] for part in split(outputs, values)])

    def analysis(self, inputs: JointLaw | None) -> contextlib.ExitStack:
        """A context for one call of an estimator, in which all batches share one `RunLog`."""
        with contextlib.ExitStack() as stack:
            if getattr(self._thread, "run_log", None) is None:  # an estimator may call another
                self._thread.run_log = stack.enter_context(self._new_run_log())
                stack.callback(setattr, self._thread, "run_log", None)
            if inputs is not None:
                self._thread.run_log.inputs = inputs
                if journal := self._options.journal:
                    journal.check_inputs(inputs)
            return stack.pop_all()

    def batch(
        self, points: PyTree, args: tuple[PyTree, ...], keys: EitherArray | None, drop: bool
    ) -> EitherArray:
        """Run every row of `points`, and return values of shape `(n, *output_shape)`.

        Leaves of `points`, and `keys` if not `None`, have a leading axis of `n` runs; `args` are
        the same for all. Any of them may be traced. With `drop`, a run that raises gives NaN.
        """
        return self._batch(points, args, keys, drop)[0]

    def _batch(
        self, points: PyTree, args: tuple[PyTree, ...], keys: EitherArray | None, drop: bool
    ) -> tuple[EitherArray, Outputs]:
        """The values of `batch`, and their structure."""
        points, args, keys = unwrap_keys((points, args, keys))
        if is_traced((points, args, keys)):

            def run(batches: list[Batch]) -> None:
                with self._new_run_log() as run_log:
                    self._prepare(run_log.reader).fix()
                    self._run(batches, run_log, drop, traced=True)

            reader = self._prepare(OutputReader(self._given))
            return call_host(run, points, args, keys, reader.shape, self._calling), reader.fix()
        with self.analysis(None):
            run_log: RunLog = self._thread.run_log
            reader = self._prepare(run_log.reader)
            reader.check = self._check
            batch = Batch(
                to_numpy(points), to_numpy(args), to_numpy(keys), reader.shape, self._calling
            )
            self._run([batch], run_log, drop, traced=False)
            outputs = self._memory.outputs = reader.fix(self._memory.outputs)
            batch.conform(reader)
        return batch.values, outputs

    def _prepare(self, reader: OutputReader) -> OutputReader:
        """Tell the reader how the function is called, and what it returns."""
        reader.by_name = self._calling is not None
        if self._gradients is not None:
            reader.expect_gradients(self._gradients)
        return reader

    def _new_run_log(self) -> RunLog:
        options, reader = self._options, OutputReader(self._given)
        return RunLog(options.journal, self._memory.kept, options.retry_failed, reader)

    def _run(self, batches: list[Batch], run_log: RunLog, drop: bool, traced: bool) -> None:
        """Fill in the values of the batches: from earlier runs, or else from the function."""
        run_log.open(batches)
        jobs, options = [], self._options
        pieces = 1 if options.executor is None and options.journal is None else _PIECES
        for batch in batches:
            missing, size = np.flatnonzero(~batch.done), 1
            if options.vectorized:
                size = options.batch_size or max(1, math.ceil(len(missing) / pieces))
            jobs += [Job(batch, missing[k : k + size]) for k in range(0, len(missing), size)]
        if jobs:
            fn, has_worked = self.__wrapped__, self._memory.has_worked
            dispatcher = Dispatcher(fn, options.vectorized, run_log, jobs, drop, traced, has_worked)
            dispatcher.work(options.executor)
        self._memory.has_worked |= run_log.any_succeeded
        if discarded := run_log.reader.discarded:
            _log.warning("%s They count as failed.", discarded)
            run_log.first_cause, run_log.reader.discarded = discarded, ""
        if drop and jobs and (lengths := on_lengths(run_log.reader.sizes)):
            _log.warning("%s", lengths)  # otherwise the error says it
        if not drop and not all(batch.succeeded().all() for batch in batches):
            run_log.has_failed = True


def box_of_parts(
    box: BlackBox, wrap: Callable[..., Callable[..., PyTree]], traced: bool
) -> BlackBox:
    """The black box of `wrap(fn, name)`, which gives two parts for each number of the output.

    It is made once, so that it keeps its finished runs and its compiled programs.
    """
    if traced not in box._in_parts:
        name, journal = _name(box.__wrapped__), box._options.journal
        shape = None if box._given is None else (*box._given.shape, 2)
        options = box._options._replace(
            outputs=Part(shape or (2,)) if shape or traced else None,
            journal=journal and Journal(journal.path, shape, name),
        )
        box._in_parts[traced] = BlackBox(wrap(box.__wrapped__, name), options)
    return box._in_parts[traced]
