"""The lines of a journal, as docs/formats.md gives them. No other module names their keys."""

import codecs
import functools
import hashlib
import json
import uuid
import zlib
from typing import Any, NamedTuple

import numpy as np

from jaxsurr._names.outputs import Outputs
from jaxsurr._names.outputs_format import outputs_from_record, outputs_to_record

# What tells one run from all others: the digest of its other arguments, the bytes of its point,
# and how often the same call of an estimator had already asked for both.
Identity = tuple[str, bytes, int]
# A result: one number, or nested lists of them.
Numbers = float | list["Numbers"]
# What describes one input: `[name, text, *numbers]`.
InputRow = list[Any]

VERSION = 2
# Version 2 knows arguments by their content. Such a digest has this prefix, so that it can stand
# in a file begun by version 1, and neither kind is ever taken for the other.
BY_CONTENT = "2:"
# The digest of a run that gave its gradient has this further prefix. Its result has a last axis
# of the value and then the slopes, so it must never be taken for a run that gave a value alone.
WITH_GRADIENT = "gradient:"
_FORMAT = "jaxsurr journal"
_HEADER_KEYS = ("version", "id", "model", "dim", "output_shape")
_TRANSCRIPT_KEYS = ("zlib", "cut", "reading", "files")
OPENING = json.dumps({"format": _FORMAT}).encode()[:-1]  # the first bytes of every journal


class Header(NamedTuple):
    """The first line. Its fields are unchecked when it comes from a file."""

    version: int
    id: str
    model: str
    dim: int
    output_shape: list[int] | None


class OutputsLine(NamedTuple):
    """A line that gives the names, shapes and labels of outputs, for the runs with its `tag`."""

    tag: str
    outputs: Outputs


class Transcript(NamedTuple):
    """What a program printed in one run, from which other results can be read later.

    Attributes:
        packed: Its bytes, compressed by zlib, in Base64.
        is_cut: Whether only the end is kept.
        reading: A digest of the options under which the run's value was read from it.
        files: A digest of each file that an argument named, and that the run left unchanged.
    """

    packed: str
    is_cut: bool
    reading: str
    files: dict[str, str]


class Run(NamedTuple):
    """A line that holds one finished run.

    `tag` is that of an `OutputsLine`, or empty for a plain number or array.
    """

    identity: Identity
    value: Numbers
    tag: str
    transcript: Transcript | None = None


def new_header(model: str, dim: int, output_shape: list[int] | None) -> Header:
    """The header of a new file. Its random id shows a reader when a file was replaced."""
    return Header(VERSION, uuid.uuid4().hex, model, dim, output_shape)


def header_line(header: Header) -> str:
    """The text of the first line, which has no checksum."""
    return json.dumps({"format": _FORMAT, **dict(zip(_HEADER_KEYS, header, strict=True))}) + "\n"


def inputs_line(rows: list[InputRow]) -> str:
    """The text of a line that describes the inputs."""
    return _with_checksum({"inputs": rows})


@functools.lru_cache(maxsize=8)
def tag_of(outputs: Outputs) -> str:
    """A short name for a structure of outputs, the same in every process."""
    return hashlib.sha256(json.dumps(outputs_to_record(outputs)).encode()).hexdigest()[:12]


def outputs_lines(tag: str, outputs: Outputs) -> str:
    """The line that describes outputs, twice: no run with its tag can be read without it."""
    return 2 * _with_checksum({"outputs": outputs_to_record(outputs), "tag": tag})


def run_line(identity: Identity, value: Numbers, tag: str, transcript: Transcript | None) -> str:
    """The text of a line that holds one run."""
    context, point, repeat = identity
    record = {"x": np.frombuffer(point).tolist(), "y": value}
    if tag:
        record["as"] = tag
    if context:
        record["with"] = context
    if repeat:
        record["repeat"] = repeat
    if transcript:
        record["printed"] = dict(zip(_TRANSCRIPT_KEYS, transcript, strict=True))
    return _with_checksum(record)


def _with_checksum(record: dict[str, object]) -> str:
    text = json.dumps(record, sort_keys=True)
    return f'{text[:-1]}, "crc": {zlib.crc32(text.encode())}}}\n'


def parse_line(line: bytes) -> Header | list[InputRow] | OutputsLine | Run | None:
    """What a line holds, or `None` if it is torn or damaged."""
    try:
        record = json.loads(line)
    except ValueError:
        return None
    if not isinstance(record, dict):
        return None
    if record.get("format") == _FORMAT:
        return Header._make(map(record.get, _HEADER_KEYS))
    checksum = record.pop("crc", None)
    if checksum != zlib.crc32(json.dumps(record, sort_keys=True).encode()):
        return None
    if "inputs" in record:
        return record["inputs"]
    if "outputs" in record:
        return OutputsLine(record["tag"], outputs_from_record(record["outputs"]))
    if "x" in record:
        point = np.array(record["x"], np.float64).tobytes()
        identity = record.get("with", ""), point, record.get("repeat", 0)
        transcript = None
        if "printed" in record:
            transcript = Transcript(*(record["printed"][key] for key in _TRANSCRIPT_KEYS))
        return Run(identity, record["y"], record.get("as", ""), transcript)
    return None


def is_torn_header(line: bytes) -> bool:
    """Whether a line is what a process leaves if it dies as it makes the file."""
    text = line.removeprefix(codecs.BOM_UTF8).strip(b"\0\r\n ")
    return b"\r" not in text and (text.startswith(OPENING) or OPENING.startswith(text))
