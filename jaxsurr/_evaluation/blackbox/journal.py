"""The journal: finished runs, one line of JSON each, in a file that only grows."""

import codecs
import dataclasses
import json
import logging
import os
import threading
import time
import uuid
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxsurr._core.checks import is_traced
from jaxsurr._core.container import PathLike
from jaxsurr._inputs.inputs import Inputs

# What tells one run from all others: the digest of its other arguments, the bytes of its point,
# and how often the same call of an estimator had already asked for both.
Identity = tuple[str, bytes, int]

_FORMAT, _VERSION = "jaxsurr journal", 1
_OPENING = json.dumps({"format": _FORMAT}).encode()[:-1]
_SYNC_SECONDS = 0.05
_log = logging.getLogger("jaxsurr")


def _seal(record: dict[str, Any]) -> str:
    text = json.dumps(record, sort_keys=True)
    return f'{text[:-1]}, "crc": {zlib.crc32(text.encode())}}}\n'


def _parse(line: bytes) -> dict[str, Any]:
    """The record on a line; empty if the line is torn or damaged."""
    try:
        record = json.loads(line)
    except ValueError:
        return {}
    if not isinstance(record, dict):
        return {}
    if record.get("format") == _FORMAT:
        return record
    crc = record.pop("crc", None)
    return record if crc == zlib.crc32(json.dumps(record, sort_keys=True).encode()) else {}


def _describe(inputs: Inputs) -> list[list[Any]]:
    """Each input's name, law and parameters; the name alone if they are traced."""
    if is_traced(inputs):
        return [[name] for name in inputs.names]
    rows = []
    for name, law in zip(inputs.names, inputs.marginals, strict=True):
        fields = (getattr(law, field.name) for field in dataclasses.fields(law))
        rows.append([name, type(law).__name__, *(float(p) for p in fields if np.ndim(p) == 0)])
    return rows


def _same_input(ours: list[Any], theirs: list[Any]) -> bool:
    if len(ours) == 1 or len(theirs) == 1:
        return ours[0] == theirs[0]
    # A SciPy distribution's moments may change in their last digits with SciPy's version.
    tolerance = 1e-9 if ours[1] == "Tabulated" else 0
    return ours[:2] == theirs[:2] and np.allclose(ours[2:], theirs[2:], rtol=tolerance, atol=0)


class Journal:
    """The file at `path`, and the runs read from it so far."""

    def __init__(self, path: PathLike, output_shape: tuple[int, ...], model: str) -> None:
        self.path = Path(path).expanduser().absolute()  # the model may change directory
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"There is no folder {self.path.parent} for the journal.")
        self._output_shape, self._model = list(output_shape), model
        self._lock = threading.RLock()
        self._synced = 0.0
        self._forget()

    def _forget(self) -> None:
        self._header: dict[str, Any] = {}
        self._inputs: list[list[list[Any]]] = []
        self._runs: dict[Identity, Any] = {}
        self._first_line, self._offset = b"", 0

    def _refuse(self, reason: str) -> ValueError:
        return ValueError(f"The journal {self.path} {reason}: give this call a journal of its own.")

    def check_inputs(self, inputs: Inputs) -> None:
        """Refuse a journal of other inputs; record these if it has none."""
        ours = _describe(inputs)
        with self._lock:
            self.read(inputs.dim)
            for theirs in self._inputs:
                for new, old in zip(ours, theirs, strict=True):
                    if not _same_input(new, old):
                        raise self._refuse(f"holds runs of other inputs ({old}, not {new})")
            if all(len(theirs[0]) < len(ours[0]) for theirs in self._inputs):
                self._write(_seal({"inputs": ours}), sync=True)

    def read(self, dim: int) -> dict[Identity, Any]:
        """All runs in the file, which is made if need be and must be of `dim` inputs."""
        with self._lock:
            self._catch_up()
            if not self._header:
                header = {"format": _FORMAT, "version": _VERSION, "id": uuid.uuid4().hex}
                header |= {"model": self._model, "dim": dim, "output_shape": self._output_shape}
                self._write(json.dumps(header) + "\n", sync=True)
                _sync_folder(self.path.parent)
                self._catch_up()
            if self._header["dim"] != dim:
                raise self._refuse(
                    f"holds runs of other inputs ({self._header['dim']} of them, not {dim})"
                )
            return self._runs

    def _catch_up(self) -> None:
        """Read what any process has added; start again if the file was deleted or replaced."""
        with open(self.path, "a+b") as file:
            file.seek(0)
            first_line = file.readline()
            if first_line != self._first_line or file.seek(0, os.SEEK_END) < self._offset:
                self._forget()
                self._first_line = first_line
            file.seek(self._offset)
            damaged = 0
            for line in file:
                record = _parse(line)
                if not self._header:
                    self._start(record, line)
                elif "inputs" in record:
                    self._inputs.append(record["inputs"])
                elif "x" in record:
                    point = np.array(record["x"], np.float64).tobytes()
                    self._runs[record.get("with", ""), point, record.get("repeat", 0)] = record["y"]
                if line.endswith(b"\n"):  # otherwise it is torn, or still being written
                    self._offset += len(line)
                    damaged += not record and bool(line.strip())
        if damaged:
            _log.warning("Skipped %d torn or damaged line(s) of %s.", damaged, self.path)

    def _start(self, header: dict[str, Any], line: bytes) -> None:
        if header.get("format") != _FORMAT:
            text = line.removeprefix(codecs.BOM_UTF8).strip(b"\0\r\n ")
            if b"\r" not in text and (text.startswith(_OPENING) or _OPENING.startswith(text)):
                return  # the process died as it made the file
            raise self._refuse(
                "is some other file, or an editor has changed its encoding or layout"
            )
        version = header.get("version")
        if isinstance(version, int) and version > _VERSION:
            raise ValueError(
                f"The journal {self.path} has format version {version}, and this release reads up "
                f"to {_VERSION}: upgrade jaxsurr."
            )
        if not all(isinstance(header.get(field), int) for field in ("version", "dim")):
            raise self._refuse("has a damaged first line")
        if header.get("output_shape") != self._output_shape:
            raise self._refuse(
                f"holds outputs of shape {header.get('output_shape')}, not {self._output_shape}"
            )
        if header.get("model") != self._model:
            _log.warning(
                "The journal %s was begun by the function %r, and its values are now taken for "
                "those of %r. If that is another model, give it a journal of its own.",
                *(self.path, header.get("model"), self._model),
            )
        self._header = header

    def append(self, identities: Sequence[Identity], values: np.ndarray) -> None:
        """Add runs. They survive the process at once, and the machine after the next sync."""
        lines = []
        for (context, point, repeat), value in zip(identities, values.tolist(), strict=True):
            record = {"x": np.frombuffer(point).tolist(), "y": value}
            if context:
                record["with"] = context
            if repeat:
                record["repeat"] = repeat
            lines.append(_seal(record))
        # A sync costs more than a quick run, so only slow runs get one each.
        self._write("".join(lines), sync=time.monotonic() - self._synced > _SYNC_SECONDS)

    def sync(self) -> None:
        """Wait until all runs are on the disk."""
        self._write("", sync=True)

    def _write(self, text: str, sync: bool) -> None:
        with self._lock, open(self.path, "a+b") as file:
            if file.tell():
                file.seek(-1, os.SEEK_END)
                if file.read(1) != b"\n":
                    text = "\n" + text  # a torn line must not swallow the next
            elif not text.encode().startswith(_OPENING) and self._header:
                text = json.dumps(self._header) + "\n" + text  # deleted while the model ran
            file.write(text.encode())
            if sync:
                file.flush()
                os.fsync(file.fileno())
                self._synced = time.monotonic()


def _sync_folder(folder: Path) -> None:
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError:
        pass  # Windows and some network file systems cannot sync a folder
