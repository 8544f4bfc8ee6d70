"""The command's side of each run: showing the first, and keeping what each printed.

Results are read again from the kept text when the options for reading change, so that no choice of
results costs a run.
"""

import argparse
import base64
import functools
import hashlib
import zlib
from pathlib import Path

import numpy as np

from jaxsurr._cli.program import printouts, shared_files
from jaxsurr._cli.program.accounts import account
from jaxsurr._cli.program.journals import choose_journal
from jaxsurr._cli.program.options import targets_of
from jaxsurr._cli.program.program import Printout, Program
from jaxsurr._cli.program.shared_files import RewriteWatch, stamp
from jaxsurr._cli.reports.publishing import limits_of
from jaxsurr._core.diagnostics import name_some
from jaxsurr._core.waiting import say
from jaxsurr._evaluation.agreement import OutputChangedError
from jaxsurr._evaluation.blackbox.early_stop import RunFailedError
from jaxsurr._evaluation.blackbox.journal import KnownRun
from jaxsurr._evaluation.blackbox.journal_format import Run, Transcript
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.outputs import Group, Outputs, Part, split, stack

# The end of a longer text is kept. A thousand such logs of numbers make a journal of about 100 MB.
_KEPT_BYTES = 2**18


class NoResultsError(RunFailedError):
    """A run that ended well, but whose text does not have the results."""


def _sizes(taken: printouts.Taken) -> dict[str, int]:
    return {name: np.size(value) for name, value in taken.results.items()}


def _listed(taken: printouts.Taken) -> str:
    sizes = _sizes(taken).items()
    return name_some(
        [f"{name} ({size:,} numbers)" if size > 1 else name for name, size in sizes], 12
    )


def _as_known(results: printouts.Results) -> KnownRun:
    arrays = [np.asarray(value, float) for value in results.values()]
    outputs = Group("dict", tuple(results), tuple(Part(array.shape) for array in arrays))
    return outputs, stack(outputs, arrays)


class ProgramTranscriber:
    """Checks each new run against the first, packs it for the journal, and reads old runs again.

    Attributes:
        warnings: Reasons to distrust the runs, as sentences.
        first: The first run with results, once there is one.
        difference: How the results of a later run have differed from the first one's, if any have.
    """

    def __init__(self, program: Program, options: argparse.Namespace, inputs: JointLaw) -> None:
        own = program.scratch.left_out if program.scratch else targets_of(options)
        self.path, self.model, self._value_columns = choose_journal(options, inputs, own)
        own.add(self.path.resolve())
        named = shared_files.named_paths(options.program[1:])
        files = [p for p in named if p.is_file() and not shared_files.is_the_commands(p, own)]
        self._stamps = {path: stamp(path) for path in files}
        self._digests = {str(path): shared_files.content_digest(path).hex()[:16] for path in files}
        shared = named if program.scratch else [Path(), *named]
        self._watch = RewriteWatch(shared if program.is_parallel else [], own)
        self._program, self._options = program, options
        self._note = functools.cache(
            lambda text: say(f"jaxsurr: note: {text}")
        )  # each is said once
        self.warnings: list[str] = []
        self.first: printouts.Taken | None = None
        self.difference = ""

    def _warn(self, text: str) -> None:
        self.warnings.append(text)
        self._note(text)

    def _reading_digest(self) -> str:
        pattern, columns, *others = self._program.reading
        stated = [pattern and pattern.pattern, list(columns), *others]
        return hashlib.sha256(repr(stated).encode()).hexdigest()[:8]

    def _show(self, data: bytes, is_cut: bool) -> printouts.Taken:
        """The first run's results. The user is told of them, and of a limit that names none."""
        if self.first is None:
            self.first = printouts.read(data, self._program.reading, is_cut)
            self._note(account(self.first, self._program.reading, self._program.source))
            limits_of(self._options, list(self.first.results))
        return self.first

    def read(self, printout: Printout) -> printouts.Results:
        """The results of a run that has just ended."""
        if printout.taken is None:
            raise NoResultsError(printout.problem)
        first = self._show(printout.data, printout.is_cut)
        if lack := self._lack(first, printout.taken):
            raise NoResultsError(f"gave {lack}. {printout.ending}")
        if _sizes(first) != _sizes(printout.taken) and self._options.on_failure == "raise":
            raise OutputChangedError(self.difference)  # before more runs and a fit are spent
        return printout.taken.results

    def _lack(self, first: printouts.Taken, run: printouts.Taken) -> str:
        """What a run lacks of the first one's results, if that makes it a failed run."""
        sizes, own = _sizes(first), _sizes(run)
        for name, origin in first.origins.items():
            if run.origins.get(name, origin) != origin:
                return f"{run.origins[name]!r} for {name!r}, where the first run gave {origin!r}"
        if sizes != own:
            self.difference = f"the first gave {_listed(first)}; another gave {_listed(run)}."
        # A program that gives up may say `diverged at step 12`, which looks like a weak label.
        if run.rank < first.rank and sizes.keys().isdisjoint(own) or own.keys() < sizes.keys():
            return f"no {name_some([n for n in sizes if n not in own])}, unlike the first run"
        if own.keys() == sizes.keys() and (name := next((n for n in own if own[n] < sizes[n]), "")):
            return (
                f"{own[name]:,} numbers for {name!r}, where the first run gave {sizes[name]:,}. If "
                "it has not failed, leave that out with --column, or give it one length always"
            )
        return ""

    def transcript(self, printout: Printout) -> Transcript:
        """What the journal keeps of a run that has just ended."""
        self._check_shared_files()
        data, is_cut = printout.data, printout.is_cut or len(printout.data) > _KEPT_BYTES
        if is_cut:
            data = data[-_KEPT_BYTES:].partition(b"\n")[2]
        packed = base64.b64encode(zlib.compress(data)).decode()
        files = {str(path): self._digests[str(path)] for path in self._stamps}
        return Transcript(packed, is_cut, self._reading_digest(), files)

    def _check_shared_files(self) -> None:
        for path in [path for path, before in self._stamps.items() if stamp(path) != before]:
            del self._stamps[path]  # the runs write it, so its content says nothing of the model
            if path.absolute() in self._program.shared:
                self._warn(
                    f"{path} changed during a run, and all runs are given this one file. If a run "
                    f"reads what an earlier one left in it, pass --copy {path}."
                )
        for path in self._watch.look():
            remedy = "give each run its own" if self._program.scratch else "pass --scratch"
            self._warn(
                f"Runs that go on at the same time write the same file, {path}. If they also read "
                f"it, their results are mixed up: {remedy}, and delete {self.path}."
            )

    def recall(self, run: Run, outputs: Outputs | None) -> KnownRun | None:
        """A run of the journal, as the present options read it; `None` to make it again."""
        is_whole = outputs is not None and bool(np.isfinite(run.value).all())
        if run.transcript is None:
            return self._recall_values(outputs, run) if outputs and is_whole else None
        packed, is_cut, reading, files = run.transcript
        changed = [name for name, was in files.items() if self._digests.get(name, was) != was]
        if changed and not self._options.same_model:
            self._note(
                f"{name_some(changed)} changed since runs in the journal were made, so they are "
                f"made again. If they still hold: --journal {self.path} --same-model"
            )
            return None
        is_current = is_whole and reading == self._reading_digest()
        if is_current and (self.first or is_cut):
            return outputs, run.value
        options = self._program.reading
        if is_cut and not (options.columns or options.pattern):
            return None  # only the whole text shows what all its results are
        try:
            data = zlib.decompressobj().decompress(base64.b64decode(packed), _KEPT_BYTES)
            taken = printouts.read(data, options, is_cut)
        except (ValueError, zlib.error):
            return (outputs, run.value) if is_current else None
        first = self._show(data, is_cut)
        if is_current:
            return outputs, run.value
        return None if self._lack(first, taken) else _as_known(taken.results)

    def _recall_values(self, outputs: Outputs, run: Run) -> KnownRun | None:
        """A run whose printout was not kept. It serves if it has the results that are asked for."""
        if self._value_columns is None:
            return None
        parts = split(outputs, np.array([run.value], float))
        stored = {name: part[0].tolist() for name, part in zip(outputs.parts, parts, strict=True)}
        reading = self._program.reading
        if not (reading.columns or reading.pattern):
            self._program.reading = reading._replace(columns=list(stored))
            self._note(
                f"The journal has runs without their printouts, with only {name_some(list(stored))}"
                ". New runs give those results too. To read all afresh, name a new --journal."
            )
        if self._options.column in ([], self._value_columns):
            return outputs, run.value
        places = {str(place): name for place, name in enumerate(stored, start=1)}
        names = [str(n if n in stored else places.get(n, n)) for n in self._options.column]
        return _as_known({n: stored[n] for n in names}) if set(names) <= set(stored) else None
