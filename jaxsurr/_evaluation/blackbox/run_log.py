"""What one call has run, so that no finished run is lost or made twice."""

import collections
import contextlib
import logging
import threading
from collections.abc import Iterator

import numpy as np

from jaxsurr._evaluation.agreement import on_lengths
from jaxsurr._evaluation.blackbox.batch import Batch, Rows
from jaxsurr._evaluation.blackbox.content import UnknownContentError
from jaxsurr._evaluation.blackbox.journal import Journal, KnownRuns
from jaxsurr._evaluation.blackbox.journal_format import WITH_GRADIENT, Identity, Transcript
from jaxsurr._evaluation.blackbox.outputs import OutputReader
from jaxsurr._evaluation.failures import FailedRunsError, restate
from jaxsurr._evaluation.structure import IncompleteOutputError
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.outputs import Outputs

# Without a journal, the latest runs of a call that fails stay in memory, up to this many:
# about 100 MB at ten inputs. A model with more runs than that is cheap to run again.
_MOST_KEPT = 250_000
_log = logging.getLogger("jaxsurr")


def add_note(error: BaseException, note: str, **attributes: object) -> None:
    """Add a note and attributes to any exception, a frozen one too. Its own attributes stay."""
    vars(error).setdefault("__notes__", []).append(note)
    _add_attributes(error, **attributes)


def _add_attributes(error: BaseException, **attributes: object) -> None:
    for name, value in attributes.items():
        if not hasattr(error, name):
            vars(error)[name] = value


class RunLog:
    """The batches of one call of an estimator, as a context manager around that call.

    Finished runs go to the `journal`. With none, they go to `kept` if the call ends in an
    exception or has failed runs that it may not drop.

    Attributes:
        reader: What brings the results of this call into one structure.
        transcriber: What reads the results first, if the function returns a program's printout.
        inputs: The estimator's inputs, if it has any.
        any_succeeded: Whether a run of this call, or one that it reused, gave finite numbers.
        has_failed: Whether the call has failed runs that it may not drop.
        first_cause: A sentence on the first run that raised, or returned too little.
    """

    def __init__(
        self, journal: Journal | None, kept: KnownRuns, retry_failed: bool, reader: OutputReader
    ) -> None:
        self.reader, self.transcriber = reader, journal.transcriber if journal else None
        self._journal, self._kept, self._retry_failed = journal, kept, retry_failed
        self._batches: collections.deque[Batch] = collections.deque()
        self._identities: dict[Batch, list[Identity]] = {}
        self._repeats: collections.Counter[tuple[str, bytes]] = collections.Counter()
        self._reused: list[Identity] = []
        self._held = 0
        self.has_failed = self._unsynced = self._closed = False
        self._lock, self._writing = threading.Lock(), contextlib.ExitStack()
        self.inputs: JointLaw | None = None
        self.any_succeeded, self.first_cause = False, ""

    def _identify(self, batch: Batch) -> list[Identity]:
        """The identity of each run. Batches must come in the order in which they were opened."""
        if batch not in self._identities:
            identities, contexts = [], batch.contexts()
            if self.reader.trailing:
                contexts = [WITH_GRADIENT + context for context in contexts]
            for pair in zip(contexts, map(np.ndarray.tobytes, batch.rows), strict=True):
                identities.append((*pair, self._repeats[pair]))
                self._repeats[pair] += 1
            self._identities[batch] = identities
        return self._identities[batch]

    def _identify_if_possible(self, batch: Batch) -> list[Identity]:
        try:
            return self._identify(batch)
        except UnknownContentError:
            return []

    def open(self, batches: list[Batch]) -> None:
        """Add batches to the log, and fill in the runs that an earlier call finished."""
        while self._batches and self._held > _MOST_KEPT:
            self._held -= self._batches[0].size
            self._identities.pop(self._batches.popleft(), None)
        for batch in batches:
            # A screening's first runs lie around a few points, about `d` at each, and fail
            # together. Of four such points, or of 16 Sobol' points, one most likely finishes.
            self.reader.patience = max(16, 4 * batch.rows.shape[1])
            if self._journal:
                self._fill_from_journal(batch, self._journal)
            elif self._kept:
                found = self._fill(batch, self._identify_if_possible(batch), self._kept)
                if found and not self._reused:
                    _log.warning(
                        "Reusing the runs that this black box finished in a call that failed. "
                        "If the model's values have changed since, make a new js.blackbox."
                    )
                self._reused += found
            self._batches.append(batch)
            self._held += batch.size
            self.any_succeeded |= bool(batch.succeeded().any())

    def _fill_from_journal(self, batch: Batch, journal: Journal) -> None:
        identities = self._identify(batch)
        known = journal.read(batch.rows.shape[1])
        if journal.version == 1 and not self.reader.trailing and (contexts := batch.contexts_v1()):
            pairs = zip(contexts, identities, strict=True)
            self._fill(batch, [(old, point, repeat) for old, (_, point, repeat) in pairs], known)
        self._fill(batch, identities, known)

    def _fill(self, batch: Batch, identities: list[Identity], known: KnownRuns) -> list[Identity]:
        """Copy the `known` values into the batch, and return the runs that need not be made."""
        alike: dict[Outputs, list[int]] = collections.defaultdict(list)
        for k, identity in enumerate(identities):
            if identity in known:
                alike[self.reader.structure_of(*known[identity])].append(k)
        # The longest first, so that the short results of failed runs are known for what they are.
        for outputs in sorted(alike, key=lambda outputs: -outputs.size):
            values = np.array([known[identities[k]][1] for k in alike[outputs]], float)
            try:
                values = self.reader.accept(outputs, values)
            except IncompleteOutputError:
                values = np.nan
            batch.conform(self.reader)
            batch.values[alike[outputs]] = values
        rows = [k for found in alike.values() for k in found]
        if rows:
            batch.done[rows] = batch.succeeded()[rows] if self._retry_failed else True
        return [identities[k] for k in rows if batch.done[k]]

    def record(self, batch: Batch, rows: Rows, transcript: Transcript | None = None) -> None:
        """Note runs that have just finished, perhaps on another thread after the call ended."""
        with self._lock:
            if self._journal:
                identities, outputs = self._identify(batch), self.reader.outputs
                own = [identities[k] for k in rows]
                self._journal.append(own, batch.values[rows], outputs, transcript)
                self._unsynced = True
            elif self._closed:
                self._keep(batch, rows)

    def sync(self) -> None:
        """Put the journal on the disk, before a wait of unknown length."""
        if self._journal and self._unsynced:
            self._unsynced = False
            self._journal.sync()

    def _keep(self, batch: Batch, rows: Rows) -> None:
        if identities := self._identify_if_possible(batch):
            outputs = self.reader.outputs
            self._kept.update((identities[k], (outputs, batch.values[k])) for k in rows)

    def _finished(self) -> Iterator[tuple[Batch, Rows]]:
        return ((batch, np.flatnonzero(batch.done)) for batch in self._batches)

    def __enter__(self) -> "RunLog":
        if self._journal:
            self._writing.enter_context(self._journal.writer_lock)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with self._writing:
            self.sync()
        with self._lock:
            self._closed = True
            if error is None and not self.has_failed:
                for identity in self._reused:
                    self._kept.pop(identity, None)
            elif not self._journal:
                if len(self._kept) > _MOST_KEPT:
                    self._kept.clear()
                for batch, rows in self._finished():
                    self._keep(batch, rows[:_MOST_KEPT])
        if error is not None and any(batch.done.any() for batch in self._batches):
            self._attach(error)

    def _attach(self, error: BaseException) -> None:
        """Give the exception the finished runs, as `.points` and `.values`."""
        finished = list(self._finished())
        points = np.concatenate([batch.rows[rows] for batch, rows in finished])
        values = np.concatenate([batch.values[rows] for batch, rows in finished])
        if self.reader.trailing:
            _add_attributes(error, gradients=values[..., 1:])
            values = values[..., 0]
        if isinstance(error, FailedRunsError):
            lengths = on_lengths(self.reader.sizes)
            restate(error, lengths or self.first_cause, has_remedy=bool(lengths))
        where = f"the journal {self._journal.path}" if self._journal else "the black box"
        note = f"{len(points):,} finished run(s) are kept in {where}: the same call with it runs "
        note += "only what is missing."
        if not all(batch in self._identities for batch in self._batches):
            note = f"{len(points):,} finished run(s) are in this error's .points and .values. The "
            note += "black box cannot reuse them, since it cannot tell if its arguments change."
        if self.any_succeeded:
            add_note(error, note)
        _add_attributes(error, points=points, values=values)
