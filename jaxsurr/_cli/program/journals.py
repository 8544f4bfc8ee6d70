"""Which journal `jaxsurr run` keeps. The runs of one model must never be taken for another's."""

import argparse
import functools
import hashlib
import json
import shutil
from collections.abc import Collection
from pathlib import Path

from jaxsurr._cli.advice import note
from jaxsurr._cli.program.options import SCRIPTS, template_source
from jaxsurr._cli.program.shared_files import content_digest
from jaxsurr._cli.reports.publishing import check_target
from jaxsurr._evaluation.blackbox import journal_format
from jaxsurr._inputs.joint import JointLaw

# Tools change these folders without any change to the model beside them.
_BOOKKEEPING = {".git", "__pycache__"}


def _code_files(options: argparse.Namespace) -> list[Path]:
    """The scripts, or else the program; and the templates."""
    name, *words = options.program
    code = [Path(word) for word in words if word.lower().endswith(SCRIPTS)]
    if "/" in name or not code:
        code.append(Path(shutil.which(name) or name))
    return [*code, *(template_source(option)[0] for option in options.template)]


def _is_of_model(path: Path, top: Path, left_out: Collection[Path]) -> bool:
    """Whether a path within a copied folder may change a run."""
    parts = path.relative_to(top).parts
    within = (top.resolve().joinpath(*parts[: k + 1]) for k in range(len(parts)))
    return not any(p in left_out or p.name in _BOOKKEEPING for p in within)


def _begun_by(path: Path) -> str | None:
    """The name of the model in a journal's first line."""
    try:
        with open(path, "rb") as file:
            header = journal_format.parse_line(file.readline())
    except OSError:  # there is none yet; or it is locked, which is reported when it is opened
        return None
    return header.model if isinstance(header, journal_format.Header) else None


def choose_journal(
    options: argparse.Namespace, inputs: JointLaw, left_out: Collection[Path]
) -> tuple[Path, str, list[str] | None]:
    """The journal for all that decides what a run prints. `left_out` are files that do not.

    Also returns the model's name in it, and the `--column`s by which any runs that it holds without
    their printouts were read; `None` if those were read in another way than is now asked.
    """
    if options.journal is None and options.same_model:
        raise ValueError("--same-model needs --journal, to say whose runs still hold.")
    digest_of, stem = functools.cache(content_digest), options.params.stem
    description = inputs.description()

    def name_for(copied: list[Path], *reading: str | list[str] | None) -> str:
        """A name for the model with these files, and this --pattern, --column and --decimal."""
        stated = [options.program, options.template, [options.result, *reading], description]
        contents = b"".join(map(digest_of, [*_code_files(options), *copied]))
        return hashlib.sha256(json.dumps(stated).encode() + contents).hexdigest()[:8]

    found = [(path, top) for top in options.copy for path in (top, *sorted(top.rglob("*")))]
    copied = [path for path, top in found if _is_of_model(path, top, left_out)]
    name = name_for(copied, None, [], None)
    # Journals with no printouts were named for the options for reading too, and for every file.
    names = {
        name_for(files, options.pattern, columns, options.decimal): columns
        for columns in (options.column, [])
        for files in (copied, [path for path, _ in found])
    }
    paths = [Path(f"{stem}-{each}.journal") for each in (*names, name)]
    existing = [path for path in paths if path.is_file()]
    path = options.journal or max(existing, key=lambda p: p.stat().st_size, default=paths[-1])
    check_target(path, options.params, option="--journal")

    model = _begun_by(path) or name
    others = [p for p in Path().glob("*.journal") if p.name.startswith(f"{stem}-")]
    if options.journal is None and not existing and others:
        latest = max(others, key=lambda other: other.stat().st_mtime)
        note(
            f"A new journal is begun, since {latest} is of another command line, other inputs, or "
            "another content of the program, a template or a copied file. If its runs still hold: "
            f"--journal {latest} --same-model"
        )
    if model != name and model not in names and not options.same_model:
        raise ValueError(
            f"{path}: the command, the inputs or the program have changed since this journal was "
            "begun. If its runs still hold, pass --same-model; else name another journal."
        )
    reads_alike = options.same_model or options.pattern is None and options.decimal != ","
    return path, model, names.get(model, [] if reads_alike else None)
