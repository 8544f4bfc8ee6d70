"""An external program as a function of a point. It can be sent to Dask's workers."""

import contextlib
import dataclasses
import errno
import os
import secrets
import shutil
import signal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsurr._cli.program import printouts, processes
from jaxsurr._cli.program.accounts import quoted
from jaxsurr._cli.program.placeholders import Template, Value
from jaxsurr._cli.program.shared_files import SCRATCH_NAME, Stamp, stamp
from jaxsurr._cli.tables.decoding import encoding_of
from jaxsurr._evaluation.blackbox.early_stop import RunFailedError

SEED = "seed"  # the placeholder for a random seed, unless an input has this name
MOST_SEED = 2**31 - 1
_SHOWN_LINES = 10
STREAMS = {"/dev/stdout": "output", "/dev/stderr": "error output"}


class InputFile(NamedTuple):
    """A file that each run finds in its folder, with the point's values in it."""

    name: str
    template: Template
    encoding: str
    mode: int


class Scratch(NamedTuple):
    """How each run gets a folder of its own. What is `left_out` of copied folders is resolved."""

    parent: Path
    keep: bool
    copies: list[Path]
    files: list[InputFile]
    left_out: set[Path]


class Printout(NamedTuple):
    """What a run that ended well has left."""

    data: bytes  # the text that the results are read from
    is_cut: bool  # its beginning is lost
    ending: str  # its last lines, to follow a sentence
    taken: printouts.Taken | None
    problem: str = ""  # why nothing was taken, in sentences that can follow "The run at x"


class SharedFileError(RunFailedError):
    """A run has written a file that other runs are using at the same time."""


def _how_it_ended(status: int | None, timeout: float | None) -> str:
    if status is None:
        return f"took over {timeout:g} s, and was killed"
    if status > 0:
        return f"exited with status {status}"
    names = {known.value: known.name for known in signal.Signals}
    return f"was killed by {names.get(-status, f'signal {-status}')}"


def _last_lines(*texts: tuple[str, bytes]) -> str:
    """The end of the first of these texts that holds anything, under its name."""
    for name, data in texts:
        text = data[-100_000:].decode(encoding_of(data, None), "replace")
        if lines := text.strip().splitlines()[-_SHOWN_LINES:]:
            return "\n".join([f"Its {name} ends:", *quoted(lines)])
    return "It printed nothing."


@dataclasses.dataclass(repr=False)
class Program:
    """Runs the program at one point, and reads its results."""

    names: tuple[str, ...]  # of the inputs, in the order of a point
    levels: dict[int, dict[float, Value]]  # what the codes of each discrete input stand for
    arguments: list[Template]
    home: Path  # the folder that the command was started in
    scratch: Scratch | None
    result: Template | str  # the file that holds the results, or else a value of `STREAMS`
    reading: printouts.ResultOptions
    timeout: float | None
    is_parallel: bool
    shared: dict[Path, Stamp]  # files here that all runs are pointed to, as they were at first
    # Names this call of the command, so that its programs can be stopped on any machine.
    study: str = dataclasses.field(default_factory=lambda: secrets.token_hex(8))

    def __call__(self, row: np.ndarray, /) -> Printout:
        return self._run(self.values(row))

    def with_seed(self, row: np.ndarray, /, key: np.ndarray) -> Printout:
        """The same for a stochastic program. Its seed fits any program's integers, and is not 0."""
        seed = int(np.bitwise_xor.reduce(key)) % MOST_SEED + 1
        return self._run(self.values(row) | {SEED: seed})

    def values(self, row: np.ndarray) -> dict[str, Value]:
        """What each input's placeholder stands for at a point."""
        found = (self.levels[j][x] if j in self.levels else x for j, x in enumerate(row.tolist()))
        return dict(zip(self.names, found, strict=True))

    @property
    def templates(self) -> list[Template]:
        """All the texts through which values reach the program."""
        files = self.scratch.files if self.scratch else []
        return [*self.arguments, *(file.template for file in files)]

    @property
    def source(self) -> str:
        """What the results are read from, in words."""
        return self.result if isinstance(self.result, str) else f"file {self.result.text}"

    def _run(self, values: dict[str, Value]) -> Printout:
        """Make the run for these values. The folder of one that fails is kept."""
        if self.scratch is None:
            return self._run_in(self.home, values)
        folder = self.scratch.parent / f"jaxsurr-{secrets.token_hex(6)}"
        folder.mkdir(mode=0o700)
        keep, kept = self.scratch.keep, f"\nIts folder is kept: {folder}"
        try:
            _furnish(folder, self.scratch, values)
            if isinstance(self.result, Template):  # a copied folder may hold one from a trial
                (folder / self.result.fill(values)).unlink(missing_ok=True)
            printout = self._run_in(folder, values)
            keep |= printout.taken is None
            return (
                printout if printout.taken else printout._replace(problem=printout.problem + kept)
            )
        except RunFailedError as error:
            keep = True
            raise type(error)(f"{error}{kept}") from None
        finally:
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)

    def _run_in(self, folder: Path, values: dict[str, Value]) -> Printout:
        name, *words = (argument.fill(values) for argument in self.arguments)
        path = os.path.join(folder, name) if os.path.dirname(name) else name
        try:
            ended = processes.run(self.study, [path, *words], folder, self.timeout)
        except OSError as error:
            if error.filename is None:
                raise
            hint = ""
            if error.errno in (errno.ENOEXEC, errno.ENOENT) and os.path.isfile(path):
                hint = " A script must begin with a #! line that ends as Unix lines do."
            raise RunFailedError(f"could not start {name}: {error.strerror}.{hint}") from None
        for file, before in self.shared.items():
            if self.is_parallel and stamp(file) != before:
                raise SharedFileError(
                    f"is not used: {file} was written while several runs were using it. Pass "
                    f"--copy {os.path.relpath(file, self.home)} so that each run has its own, or "
                    "move the file away if the program makes it."
                )
        said = ("error output", ended.errors.data), ("output", ended.output.data)
        if ended.status != 0:
            how = _how_it_ended(ended.status, self.timeout)
            raise RunFailedError(f"{how}. {_last_lines(*said)}")
        data, is_cut = ended.errors if self.result == "error output" else ended.output
        if isinstance(self.result, Template):
            file = self.result.fill(values)
            try:
                data, is_cut = (folder / file).read_bytes(), False
            except OSError:
                raise RunFailedError(f"left no file {file} to read. {_last_lines(*said)}") from None
        ending = (
            _last_lines((self.source, data)) if data.strip() else f"Its {self.source} is empty."
        )
        if self.source != "error output" and ended.errors.data.strip():
            ending += f"\n{_last_lines(said[0])}"
            if not data.strip() and not self.reading.is_file:
                ending += "\nIf the results are there, pass --result /dev/stderr."
        try:
            taken = printouts.read(data, self.reading, is_cut)
        except printouts.UnreadableError as error:
            return Printout(data, is_cut, ending, None, f"gave {error}. {ending}")
        return Printout(data, is_cut, ending, taken._replace(text="", sources=[]))  # less to send


def _furnish(folder: Path, scratch: Scratch, values: dict[str, Value]) -> None:
    def left_out(parent: str, names: list[str]) -> list[str]:
        place = Path(parent).resolve()
        return [n for n in names if place / n in scratch.left_out or SCRATCH_NAME.fullmatch(n)]

    def copy(source: str, target: str) -> None:
        with processes.starting if os.access(source, os.X_OK) else contextlib.nullcontext():
            shutil.copy2(source, target)

    for source in scratch.copies:
        if source.is_dir():
            shutil.copytree(source, folder / source.name, ignore=left_out, copy_function=copy)
        else:
            copy(str(source), str(folder / source.name))
    for name, template, encoding, mode in scratch.files:
        path, data = folder / name, template.fill(values).encode(encoding, "surrogateescape")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        with processes.starting:
            path.write_bytes(data)
        path.chmod(mode)
