"""The journal: finished runs, one line of JSON each, in a file that only grows."""

import logging
import os
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import numpy as np
from jaxtyping import PyTree

from jaxsurr._core.container import PathLike, sync_file, sync_folder
from jaxsurr._evaluation.agreement import fits
from jaxsurr._evaluation.blackbox import journal_format as lines
from jaxsurr._evaluation.blackbox.journal_format import Header, Identity, InputRow, Run, Transcript
from jaxsurr._evaluation.blackbox.locking import WriterLock
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.outputs import Outputs, Part

# A sync takes some milliseconds, more than a quick run. So there is at most one in this time.
_SYNC_SECONDS = 0.05
_log = logging.getLogger("jaxsurr")

# Finished runs: the structure of each, which a plain number or array need not have, and its value.
KnownRun = tuple[Outputs | None, lines.Numbers | np.ndarray]
KnownRuns = dict[Identity, KnownRun]


class Transcriber(Protocol):
    """Reads the results of a function that returns a printout, which the journal keeps."""

    def read(self, printout: PyTree) -> PyTree:
        """The output in what the function returned. Raises `RunFailedError` if there is none."""
        ...

    def transcript(self, printout: PyTree) -> Transcript:
        """What to keep of it."""
        ...

    def recall(self, run: Run, outputs: Outputs | None) -> KnownRun | None:
        """A stored run as it would be read now, or `None` if it is of no use."""
        ...


def _same_input(ours: InputRow, theirs: InputRow) -> bool:
    """Whether two rows describe the same input. A row of a name alone matches any law."""
    if len(ours) == 1 or len(theirs) == 1:
        return ours[0] == theirs[0]
    # A SciPy distribution's moments may change in their last digits with SciPy's version.
    tolerance = 1e-9 if ours[1] == "Tabulated" else 0
    return ours[:2] == theirs[:2] and np.allclose(ours[2:], theirs[2:], rtol=tolerance, atol=0)


def _difference(ours: list[InputRow], theirs: list[InputRow]) -> str | None:
    """The first row in which two descriptions of the inputs differ, in words."""
    for new, old in zip(ours, theirs, strict=False):
        if not _same_input(new, old):
            return f"{old}, not {new}"
    # Rows for correlations and constants follow those of the inputs, unless these were traced.
    if len(ours) > len(theirs) and len(theirs[0]) > 1:
        return f"without {ours[len(theirs)]}"
    if len(theirs) > len(ours) and len(ours[0]) > 1:
        return f"with {theirs[len(ours)]}"
    return None


class Journal:
    """The file at `path`, and the runs read from it so far.

    Attributes:
        writer_lock: To be held from the first read of a call to its last run.
    """

    def __init__(
        self,
        path: PathLike,
        output_shape: tuple[int, ...] | None,
        model: str,
        transcriber: Transcriber | None = None,
    ) -> None:
        self.path = Path(path).expanduser().absolute()  # the model may change directory
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"There is no folder {self.path.parent} for the journal.")
        self._output_shape = None if output_shape is None else list(output_shape)
        self._model, self.transcriber = model, transcriber
        self._lock = threading.RLock()
        self.writer_lock = WriterLock(self.path)
        self._synced = 0.0
        self._forget()

    def _forget(self) -> None:
        """Discard what was read, so that the next read starts at the first line."""
        self._header: Header | None = None
        self._inputs: list[list[InputRow]] = []
        self._outputs: dict[str, Outputs] = {}
        self._shapes: set[tuple[int, ...]] = set()  # of whole runs, where they are to be checked
        self._runs: KnownRuns = {}
        self._first_line, self._offset = b"", 0

    @property
    def version(self) -> int:
        """The version of the format in which the file was begun."""
        return self._header.version if self._header else lines.VERSION

    def _refuse(self, reason: str) -> ValueError:
        return ValueError(f"The journal {self.path} {reason}: give this call a journal of its own.")

    def check_inputs(self, inputs: JointLaw) -> None:
        """Refuse a journal of other inputs; record these if it has none."""
        ours = inputs.description()
        with self._lock:
            self.read(inputs.dim)
            for theirs in self._inputs:
                if difference := _difference(ours, theirs):
                    raise self._refuse(f"holds runs of other inputs ({difference})")
            if all(len(theirs[0]) < len(ours[0]) for theirs in self._inputs):
                self._write(lines.inputs_line(ours), sync=True)

    def read(self, dim: int) -> KnownRuns:
        """All runs in the file, which is made if need be and must be of `dim` inputs."""
        with self._lock:
            self._catch_up()
            header = self._header
            if header is None:
                header = lines.new_header(self._model, dim, self._output_shape)
                self._write(lines.header_line(header), sync=True)
                sync_folder(self.path.parent)
                self._catch_up()
            if header.dim != dim:
                raise self._refuse(f"holds runs of other inputs ({header.dim} of them, not {dim})")
            ours = tuple(self._output_shape or ())
            if self._shapes and not any(fits(theirs, ours) for theirs in self._shapes):
                raise self._refuse_shape(list(max(self._shapes)))
            return self._runs

    def _refuse_shape(self, shape: list[int] | None) -> ValueError:
        return self._refuse(f"holds outputs of shape {shape}, not {self._output_shape}")

    def _accept_run(self, run: Run, header: Header) -> None:
        if run.tag and run.tag not in self._outputs:
            return
        outputs = self._outputs.get(run.tag)
        if self.transcriber is None:
            self._runs[run.identity] = outputs, run.value
        elif known := self.transcriber.recall(run, outputs):
            self._runs[run.identity] = known
        is_unchecked = header.output_shape is None and self._output_shape is not None
        if is_unchecked and np.isfinite(run.value).all():
            shape = np.shape(run.value)
            self._shapes.add(
                shape[:-1] if run.identity[0].startswith(lines.WITH_GRADIENT) else shape
            )

    def _catch_up(self) -> None:
        """Read what any process has added; start again if the file was deleted or replaced."""
        with self.writer_lock.opened() as file:
            file.seek(0)
            first_line = file.readline()
            if first_line != self._first_line or file.seek(0, os.SEEK_END) < self._offset:
                self._forget()
                self._first_line = first_line
            file.seek(self._offset)
            damaged = 0
            for line in file:
                record = lines.parse_line(line)
                if self._header is None:
                    self._accept_header(record, line)
                elif isinstance(record, list):
                    self._inputs.append(record)
                elif isinstance(record, lines.OutputsLine):
                    self._outputs[record.tag] = record.outputs
                elif isinstance(record, Run):
                    self._accept_run(record, self._header)
                if line.endswith(b"\n"):  # otherwise it is torn, or still being written
                    self._offset += len(line)
                    damaged += record is None and bool(line.strip())
        if damaged:
            _log.warning("Skipped %d torn or damaged line(s) of %s.", damaged, self.path)

    def _accept_header(self, header: object, line: bytes) -> None:
        """Take the record on `line` as the header, if it suits this model and this release."""
        if not isinstance(header, Header):
            if lines.is_torn_header(line):
                return
            raise self._refuse(
                "is some other file, or an editor has changed its encoding or layout"
            )
        if isinstance(header.version, int) and header.version > lines.VERSION:
            raise ValueError(
                f"The journal {self.path} has format version {header.version}, and this release "
                f"reads up to {lines.VERSION}: upgrade jaxsurr."
            )
        if not (isinstance(header.version, int) and isinstance(header.dim, int)):
            raise self._refuse("has a damaged first line")
        shapes = header.output_shape, self._output_shape
        if None not in shapes and shapes[0] != shapes[1]:
            raise self._refuse_shape(header.output_shape)
        if header.model != self._model:
            _log.warning(
                "The journal %s was begun by the function %r, and its values are now taken for "
                "those of %r. If that is another model, give it a journal of its own.",
                *(self.path, header.model, self._model),
            )
        self._header = header

    def append(
        self,
        identities: Sequence[Identity],
        values: np.ndarray,
        outputs: Outputs | None,
        transcript: Transcript | None = None,
    ) -> None:
        """Add runs. They survive the process at once, and the machine after the next sync."""
        tag = text = ""
        with self._lock:
            if outputs is not None and outputs != Part(outputs.shape):
                tag = lines.tag_of(outputs)
                if tag not in self._outputs:
                    text, self._outputs[tag] = lines.outputs_lines(tag, outputs), outputs
            pairs = zip(identities, values.tolist(), strict=True)
            text += "".join(lines.run_line(*pair, tag, transcript) for pair in pairs)
            self._write(text, sync=time.monotonic() - self._synced > _SYNC_SECONDS)

    def sync(self) -> None:
        """Wait until all runs are on the disk."""
        self._write("", sync=True)

    def _write(self, text: str, sync: bool) -> None:
        """Add whole lines at the end of the file."""
        with self._lock, self.writer_lock.opened() as file:
            if file.seek(0, os.SEEK_END):
                file.seek(-1, os.SEEK_END)
                if file.read(1) != b"\n":
                    text = "\n" + text  # a torn line must not swallow the next
            elif not text.encode().startswith(lines.OPENING) and self._header:
                # The file was deleted while the model ran.
                described = "".join(lines.outputs_lines(*pair) for pair in self._outputs.items())
                text = lines.header_line(self._header) + described + text
            file.write(text.encode())
            if sync:
                sync_file(file)
                self._synced = time.monotonic()
