"""From the options of `jaxsurr run` to a `Program`. All that is wrong is refused before any run."""

import argparse
import os
import re
import shutil
import tempfile
from pathlib import Path

from jaxsurr._cli.program import printouts
from jaxsurr._cli.program.placeholders import Template, Value
from jaxsurr._cli.program.program import SEED, STREAMS, InputFile, Program, Scratch
from jaxsurr._cli.program.shared_files import is_the_commands, stamp
from jaxsurr._cli.tables.decoding import encoding_of
from jaxsurr._cli.tables.levels import levels_of
from jaxsurr._inputs.joint import JointLaw

# An argument with such a name is the model's code, which may import the files beside it.
SCRIPTS = (".py", ".sh", ".bash", ".r", ".jl", ".m", ".js", ".pl", ".rb", ".lua", ".jar", ".ps1")
_TEMPLATE_SUFFIXES = (".template", ".tmpl", ".tpl")


def find_program(name: str) -> Path:
    """The absolute path of the program."""
    if found := shutil.which(name):
        return Path(found).absolute()
    hint = "there is no such program."
    if Path(name).is_file() and os.access(name, os.X_OK):
        hint = f"it is not on the PATH: write ./{name}"
    elif Path(name).is_file():
        hint = "this file is not executable: chmod +x it, or put its interpreter before it."
    elif " " in name:
        hint += " No shell is used: give the program and each argument as a word of its own."
    raise ValueError(f"{name}: {hint}")


def _inside_folder(name: str, option: str) -> str:
    if not Path(name).name or Path(name).is_absolute() or ".." in Path(name).parts:
        raise ValueError(f"{option} {name}: give a name within the run's own folder.")
    return os.path.normpath(name)


def template_source(option: str) -> tuple[Path, str]:
    """The file that `--template` names, and the name of its copy for each run."""
    if "=" in option and not Path(option).is_file():
        source, _, name = option.rpartition("=")
        return Path(source), _inside_folder(name, "--template")
    source = Path(option)
    return source, source.stem if source.suffix in _TEMPLATE_SUFFIXES else source.name


def _input_file(option: str, examples: dict[str, Value], encoding: str | None) -> InputFile:
    """Every byte but the placeholders' stays as it is, line endings and marks too."""
    source, name = template_source(option)
    data = source.read_bytes()
    encoding = encoding_of(data, encoding, list(examples))
    try:
        text = data.decode(encoding, "surrogateescape")
    except (LookupError, UnicodeDecodeError):
        raise ValueError(f"{source}: this is not text in {encoding}: see --encoding.") from None
    mode = source.stat().st_mode & 0o777 | 0o700  # it may be a script, which is then started
    return InputFile(name, Template(text, examples, str(source)), encoding, mode)


def targets_of(options: argparse.Namespace) -> set[Path]:
    """The resolved paths that the options tell the command to write."""
    paths = [*options.output, options.journal, options.save, options.report]
    if options.save:
        numbered = re.escape(options.save.stem) + r"-\d+" + re.escape(options.save.suffix)
        paths += [p for p in options.save.parent.glob("*-*") if re.fullmatch(numbered, p.name)]
    return {path.resolve() for path in paths if path}


def _scratch(
    options: argparse.Namespace, result: str | None, examples: dict[str, Value]
) -> Scratch | None:
    """Runs that write or read files of fixed names must not share a folder."""
    needs = options.template, result, options.copy, options.scratch_in, options.keep_scratch
    if not (options.scratch or any(needs)):
        return None
    parent = options.scratch_in or Path(tempfile.gettempdir())
    if not parent.is_dir():
        raise ValueError(f"--scratch-in {parent}: there is no such folder.")
    for path in options.copy:
        if not path.exists():
            raise ValueError(f"--copy {path}: there is no such file or folder.")
    files = [_input_file(option, examples, options.encoding) for option in options.template]
    copies = [Path(os.path.abspath(path)) for path in options.copy]
    if result in [*(file.name for file in files), *(path.name for path in copies)]:
        raise ValueError(f"--result {result} would be there before the run: rename one.")
    left_out = targets_of(options)  # and what else is no part of the model, such as an old result
    for top in copies:
        for path in top.resolve().rglob("*"):
            is_result = os.path.join(top.name, path.relative_to(top.resolve())) == result
            if is_result or is_the_commands(path, left_out):
                left_out.add(path)
    return Scratch(parent.absolute(), options.keep_scratch, copies, files, left_out)


def _literal(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


class _Places:
    """Where a run in a folder of its own finds the files that the command line names."""

    def __init__(self, options: argparse.Namespace, scratch: Scratch, result: str | None) -> None:
        sources = map(template_source, options.template)
        self._templates = {source.resolve(): name for source, name in sources}
        self._copies = {path.resolve(): path.name for path in scratch.copies}
        own = [*self._templates.values(), *self._copies.values(), result]
        self._own_names = {Path(name).parts[:1] for name in own if name}
        self.shared: list[Path] = []  # the files that all runs have been pointed to

    def own_copy(self, path: str, is_code: bool) -> str | None:
        """The place of a run's own copy. Code that is copied alone may need the files beside it."""
        resolved = Path(os.path.realpath(path))
        if os.path.normpath(path) in self._templates.values():
            return path
        if resolved in self._templates:
            return self._templates[resolved]
        if os.path.isabs(path) or not os.path.exists(path):
            return None
        for source, name in self._copies.items():
            if source in resolved.parents or source == resolved and not is_code:
                return os.path.normpath(Path(name, resolved.relative_to(source)))
        return None

    def argument(self, word: str) -> str:
        """A file in an argument, also after `=`, as its own copy or else by its absolute path."""
        option, equals, value = word.partition("=")
        for prefix, path in (("", word), (option + equals, value)):
            # A bare word may name a folder by chance.
            if not (os.path.isfile(path) or os.sep in path and os.path.isdir(path)):
                continue
            if copy := self.own_copy(path, path.lower().endswith(SCRIPTS)):
                return prefix + _literal(copy)
            if not (os.path.isabs(path) or Path(path).parts[:1] in self._own_names | {()}):
                self.shared += [Path(path).absolute()] * os.path.isfile(path)
                return prefix + os.path.join(_literal(os.getcwd()), path)
        return word


def make_program(options: argparse.Namespace, inputs: JointLaw) -> Program:
    """The program as the options describe it."""
    levels = {j: each.values for j, each in levels_of(inputs).items()}
    examples: dict[str, Value] = dict.fromkeys(inputs.names, 1.0)
    examples |= {inputs.names[j]: next(iter(values.values())) for j, values in levels.items()}
    examples.setdefault(SEED, 1)
    file, result = None, STREAMS.get(options.result or "/dev/stdout")
    if result is None:
        file = _inside_folder(options.result, "--result")
        result = Template(file, examples, "--result")
    scratch, (name, *words) = _scratch(options, file, examples), options.program
    own, shared = None, []
    if scratch is not None:
        places = _Places(options, scratch, file)
        words, shared = list(map(places.argument, words)), places.shared
        if os.path.dirname(name) or not shutil.which(name):
            own = places.own_copy(name, is_code=True)
    if own:
        name = os.path.join(os.curdir, own)
    elif not options.scheduler or os.sep in name or shutil.which(name):
        name = str(find_program(name))  # a bare name need be known only to a cluster's workers
    try:
        pattern = None if options.pattern is None else re.compile(options.pattern, re.MULTILINE)
    except re.error as error:
        raise ValueError(f"--pattern is no regular expression: {error}.") from None
    reading = pattern, options.column, options.decimal, options.encoding, file is not None
    arguments = [Template(word, examples, "the command") for word in (_literal(name), *words)]
    return Program(
        inputs.names,
        levels,
        arguments,
        Path.cwd(),
        scratch,
        result,
        printouts.ResultOptions(*reading),
        options.timeout,
        is_parallel=bool(options.scheduler) or (options.jobs or 1) > 1,
        shared={path: stamp(path) for path in shared},
    )
