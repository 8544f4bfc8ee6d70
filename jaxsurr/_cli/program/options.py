"""From the options of `jaxsurr run` to a `Program`. All that is wrong is refused before any run."""

import argparse
import os
import re
import shutil
import tempfile
from pathlib import Path

from jaxsurr._cli.program import printouts
from jaxsurr._cli.program.placeholders import Template, Value
from jaxsurr._cli.program.program import SEED, InputFile, Program, Scratch
from jaxsurr._cli.tables.decoding import encoding_of
from jaxsurr._cli.tables.levels import cell_text
from jaxsurr._inputs.joint import JointLaw

_TEMPLATE_SUFFIXES = (".template", ".tmpl", ".tpl")


def _levels(inputs: JointLaw) -> dict[int, dict[float, Value]]:
    """Each discrete input's values by their codes: numbers as they are, and the rest as text."""
    found = {}
    for j in inputs.discrete_laws():
        labels = [v if type(v) in (int, float) else cell_text(v) for v in inputs.labels(j)]
        found[j] = dict(zip(inputs.levels(j)[0].tolist(), labels, strict=True))
    return found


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
    return name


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
    encoding = encoding_of(data, encoding)
    try:
        text = data.decode(encoding, "surrogateescape")
    except (LookupError, UnicodeDecodeError):
        raise ValueError(f"{source}: this is not text in {encoding}: see --encoding.") from None
    return InputFile(name, Template(text, examples, str(source)), encoding)


def _scratch(options: argparse.Namespace, examples: dict[str, Value]) -> Scratch | None:
    """Runs that write or read files of fixed names must not share a folder."""
    needs = options.template, options.result, options.copy, options.scratch_in, options.keep_scratch
    if not (options.scratch or any(needs)):
        return None
    parent = options.scratch_in or Path(tempfile.gettempdir())
    if not parent.is_dir():
        raise ValueError(f"--scratch-in {parent}: there is no such folder.")
    for path in options.copy:
        if not path.exists():
            raise ValueError(f"--copy {path}: there is no such file or folder.")
    files = [_input_file(option, examples, options.encoding) for option in options.template]
    names = [*(file.name for file in files), *(path.name for path in options.copy)]
    if options.result in names:
        raise ValueError(f"--result {options.result} would be there before the run: rename one.")
    copies = [Path(os.path.abspath(path)) for path in options.copy]
    return Scratch(parent.absolute(), options.keep_scratch, copies, files)


def _seen_from_anywhere(argument: str, own_names: set[str]) -> str:
    """An argument that names a file here, also after `=`, with the absolute path of that file."""
    option, equals, value = argument.partition("=")
    for prefix, path in (("", argument), (option + equals, value)):
        is_own = Path(path).parts[:1] in [(), *((name,) for name in own_names)]
        # A bare word may name a folder by chance, and a program may write into the one it names.
        is_path = os.path.isfile(path) or (os.sep in path and os.path.isdir(path))
        if is_path and not is_own:
            folder = str(Path.cwd()).replace("{", "{{").replace("}", "}}")
            return prefix + os.path.join(folder, path)
    return argument


def _reading(options: argparse.Namespace) -> printouts.ResultOptions:
    pattern = None
    if options.pattern is not None:
        try:
            pattern = re.compile(options.pattern, re.MULTILINE)
        except re.error as error:
            raise ValueError(f"--pattern is no regular expression: {error}.") from None
    return printouts.ResultOptions(
        pattern, options.column, options.decimal, options.encoding, bool(options.result)
    )


def make_program(options: argparse.Namespace, inputs: JointLaw) -> tuple[Program, set[str]]:
    """The program, and the names of the placeholders that it is given."""
    levels = _levels(inputs)
    examples: dict[str, Value] = dict.fromkeys(inputs.names, 1.0)
    examples |= {inputs.names[j]: next(iter(values.values())) for j, values in levels.items()}
    examples.setdefault(SEED, 1)
    name, *words = options.program
    # On a cluster, only the workers need have a program that is named without a path.
    if not options.scheduler or os.sep in name or shutil.which(name):
        name = str(find_program(name))
    scratch, result = _scratch(options, examples), None
    if options.result:
        result = Template(_inside_folder(options.result, "--result"), examples, "--result")
    if scratch is not None:
        own = [*(file.name for file in scratch.files), *(path.name for path in scratch.copies)]
        own_names = {Path(name).parts[0] for name in filter(None, [*own, options.result])}
        words = [_seen_from_anywhere(word, own_names) for word in words]
    words.insert(0, name.replace("{", "{{").replace("}", "}}"))
    arguments = [Template(word, examples, "the command") for word in words]
    templates = [*arguments, *(file.template for file in (scratch.files if scratch else ()))]
    used = set().union(*(template.names for template in templates))
    if not used & set(inputs.names):
        raise ValueError(
            f"The program is given no input: write {{{inputs.names[0]}}} and the others among its "
            "arguments, or in a --template."
        )
    reading = _reading(options)
    home = Path.cwd()
    return Program(
        inputs.names, levels, arguments, home, scratch, result, reading, options.timeout
    ), used
