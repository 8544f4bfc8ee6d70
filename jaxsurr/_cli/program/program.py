"""An external program as a function of a point. It can be sent to Dask's workers."""

import dataclasses
import secrets
import shutil
import signal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsurr._cli.program import printouts, processes
from jaxsurr._cli.program.placeholders import Template, Value
from jaxsurr._evaluation.blackbox.early_stop import RunFailedError
from jaxsurr._names.tables import printable

SEED = "seed"  # the placeholder for a random seed, unless an input has this name
_SHOWN_LINES, _SHOWN_WIDTH = 10, 300


class InputFile(NamedTuple):
    """A file that each run finds in its folder, with the point's values in it."""

    name: str
    template: Template
    encoding: str


class Scratch(NamedTuple):
    """How each run gets a folder of its own."""

    parent: Path
    keep: bool
    copies: list[Path]
    files: list[InputFile]


def _how_it_ended(status: int | None, timeout: float | None) -> str:
    if status is None:
        return f"took over {timeout:g} s, and was killed"
    if status > 0:
        return f"exited with status {status}"
    try:
        return f"was killed by {signal.Signals(-status).name}"
    except ValueError:
        return f"was killed by signal {-status}"


def _last_lines(ended: processes.Ended) -> str:
    """The end of what the program said, to follow a sentence."""
    for name, data in (("error output", ended.errors), ("output", ended.output)):
        lines = data[-100_000:].decode(errors="replace").strip().splitlines()[-_SHOWN_LINES:]
        if lines:
            shown = (f"    {printable(line.expandtabs()[-_SHOWN_WIDTH:])}" for line in lines)
            return "\n".join([f"Its {name} ends:", *shown])
    return "It printed nothing."


@dataclasses.dataclass(repr=False)
class Program:
    """Runs the program at one point, and gives its results by name.

    Attributes:
        names: The inputs' names, in the order of a point.
        levels: For each discrete input, the value that each of its codes stands for.
        arguments: The command line.
        home: The folder that the command was started in.
        result: The file that holds the results, or `None` for the standard output.
        study: Names this call of the command, so that its programs can be stopped anywhere.
    """

    names: tuple[str, ...]
    levels: dict[int, dict[float, Value]]
    arguments: list[Template]
    home: Path
    scratch: Scratch | None
    result: Template | None
    reading: printouts.ResultOptions
    timeout: float | None
    study: str = dataclasses.field(default_factory=lambda: secrets.token_hex(8))

    def __call__(self, row: np.ndarray, /) -> printouts.Results:
        return self.run(self.values(row))

    def with_seed(self, row: np.ndarray, /, key: np.ndarray) -> printouts.Results:
        """The same for a stochastic program. Its seed fits any program's integers, and is not 0."""
        seed = int(np.bitwise_xor.reduce(key)) % (2**31 - 1) + 1
        return self.run(self.values(row) | {SEED: seed})

    def values(self, row: np.ndarray) -> dict[str, Value]:
        """What each input's placeholder stands for at a point."""
        found = row.tolist()
        for j, levels in self.levels.items():
            found[j] = levels[found[j]]
        return dict(zip(self.names, found, strict=True))

    def run(self, values: dict[str, Value]) -> printouts.Results:
        """The results for these values. The folder of a run that fails is kept."""
        if self.scratch is None:
            return self._run_in(self.home, values)
        folder = self.scratch.parent / f"jaxsurr-{secrets.token_hex(6)}"
        folder.mkdir(mode=0o700)
        keep = self.scratch.keep
        try:
            _furnish(folder, self.scratch, values)
            return self._run_in(folder, values)
        except RunFailedError as error:
            keep = True
            raise RunFailedError(f"{error}\nIts folder is kept: {folder}") from None
        finally:
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)

    def _run_in(self, folder: Path, values: dict[str, Value]) -> printouts.Results:
        arguments = [argument.fill(values) for argument in self.arguments]
        try:
            ended = processes.run(self.study, arguments, folder, self.timeout)
        except OSError as error:
            if error.filename is None:
                raise
            raise RunFailedError(f"could not start {arguments[0]}: {error.strerror}.") from None
        if ended.status != 0:
            how = _how_it_ended(ended.status, self.timeout)
            raise RunFailedError(f"{how}. {_last_lines(ended)}")
        try:
            if self.result is None:
                return printouts.read(ended.output, self.reading)
            return printouts.read((folder / self.result.fill(values)).read_bytes(), self.reading)
        except printouts.UnreadableError as error:
            raise RunFailedError(f"gave {error}. {_last_lines(ended)}") from None
        except OSError as error:
            name = Path(error.filename).name
            raise RunFailedError(f"left no file {name} to read. {_last_lines(ended)}") from None


def _furnish(folder: Path, scratch: Scratch, values: dict[str, Value]) -> None:
    for source in scratch.copies:
        copy = shutil.copytree if source.is_dir() else shutil.copy2
        copy(source, folder / source.name)
    for name, template, encoding in scratch.files:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(template.fill(values).encode(encoding, "surrogateescape"))
