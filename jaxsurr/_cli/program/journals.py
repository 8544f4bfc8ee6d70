"""Which journal `jaxsurr run` keeps. The runs of one model must never be taken for another's."""

import argparse
import hashlib
import json
import shutil
from pathlib import Path

from jaxsurr._cli.program.options import template_source
from jaxsurr._cli.reports.publishing import check_target
from jaxsurr._evaluation.blackbox import journal_format
from jaxsurr._inputs.joint import JointLaw

# An argument with such a name is the model's code. Any other file may be one that it writes.
_SCRIPTS = (".py", ".sh", ".bash", ".r", ".jl", ".m", ".js", ".pl", ".rb", ".lua", ".jar", ".ps1")


def _model_files(options: argparse.Namespace) -> list[Path]:
    """The scripts, or else the program; the templates; and the files that are copied."""
    name, *words = options.program
    code = [Path(word) for word in words if word.lower().endswith(_SCRIPTS)]
    if "/" in name or not code:
        code.append(Path(shutil.which(name) or name))
    copied = [file for path in options.copy for file in (path, *sorted(path.rglob("*")))]
    return [*code, *(template_source(option)[0] for option in options.template), *copied]


def model_name(options: argparse.Namespace, inputs: JointLaw) -> str:
    """A digest of all that decides a run's results, as far as that can be seen from here."""
    reading = [options.result, options.pattern, options.column, options.decimal]
    stated = [options.program, options.template, reading, inputs.description()]
    digest = hashlib.sha256(json.dumps(stated).encode())
    for path in _model_files(options):
        try:
            with open(path, "rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        except OSError:
            continue  # a folder, or a word that only looks like a script
    return digest.hexdigest()[:8]


def _begun_by(path: Path) -> str | None:
    """The name of the model in a journal's first line."""
    if not path.is_file():
        return None
    with open(path, "rb") as file:
        header = journal_format.parse_line(file.readline())
    return header.model if isinstance(header, journal_format.Header) else None


def choose_journal(options: argparse.Namespace, inputs: JointLaw) -> tuple[Path, str, list[str]]:
    """The journal, the model's name in it, and any note for the user."""
    name, notes = model_name(options, inputs), []
    path = options.journal or Path(f"{options.params.stem}-{name}.journal")
    check_target(path, options.params, option="--journal")
    if options.journal is None and options.same_model:
        raise ValueError("--same-model needs --journal, to say whose runs still hold.")
    if options.journal is None and not path.exists():
        prefix = f"{options.params.stem}-"
        others = [p for p in Path().glob("*.journal") if p.name.startswith(prefix)]
        if others:
            latest = max(others, key=lambda other: other.stat().st_mtime)
            notes.append(
                f"{latest} is of another command, or the inputs or the program have changed, so "
                f"a new journal is begun. If its runs still hold: --journal {latest} --same-model"
            )
    earlier = _begun_by(path)
    if earlier not in (None, name) and not options.same_model:
        raise ValueError(
            f"{path}: the command, the inputs or the program have changed since this journal was "
            "begun. If its runs still hold, pass --same-model; else name another journal."
        )
    return path, earlier or name, notes
