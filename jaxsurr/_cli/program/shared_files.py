"""Files that lie outside a run's own folder: which are the command's, and which the runs write."""

import collections
import contextlib
import hashlib
import itertools
import os
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from jaxsurr._cli.reports.formats import FIGURE_MARK
from jaxsurr._evaluation.blackbox.journal_format import OPENING

SCRATCH_NAME = re.compile(r"jaxsurr-[0-9a-f]{12}")
# How the command's files begin: a journal, indices, what it prints, a report and a figure.
_OWN_FILES = (
    re.escape(OPENING.decode()),
    r'output,kind,name,main,|\{\s+"version": \d+,\s+"task": ',
    r"jaxsurr: note: |(?:Read from .*)?Outputs?: [^\n]*\n[^\n]* from [\d,]+ runs",
    r"<!doctype html>.*: what the result depends on</title>",
    rf"(?:\x89PNG|%PDF|<\?xml).*{FIGURE_MARK}",
)
# A work file shows within a few runs, and each look at a crowded folder takes time.
_MOST_LOOKS, _MOST_FILES = 32, 2000

Stamp = tuple[int, int] | None


def stamp(path: Path) -> Stamp:
    """The size of a file and the time of its last change; `None` if it is gone."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def content_digest(path: Path) -> bytes:
    """The SHA-256 of a file; nothing for a folder, or a word that only looks like a file's name."""
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
    except OSError:
        return b""


def is_the_commands(path: Path, targets: Collection[Path]) -> bool:
    """Whether a file is one of this call's resolved `targets`, or an earlier call wrote it."""
    if path.resolve() in targets or SCRATCH_NAME.fullmatch(path.name):
        return True
    if not path.is_file():
        return False
    for stream in (1, 2):  # the output may be redirected to a file here
        with contextlib.suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(stream)):
                return True
    try:
        with open(path, "rb") as file:
            start = file.read(4096)
            if start.startswith(b"%PDF"):  # its maker is named near its end
                start += file.read()
        return bool(re.match("|".join(_OWN_FILES), start.decode("latin-1"), re.DOTALL))
    except OSError:
        return path.suffix == ".journal"  # where locks are mandatory, one in use cannot be read


def named_paths(words: Iterable[str]) -> list[Path]:
    """The files and folders that arguments name: whole, after `=`, or within a shell's line."""
    pieces = (piece for word in words for piece in (word, *re.split(r"""[\s=<>;|&'",@]+""", word)))
    names = [name for name in dict.fromkeys(pieces) if not name.startswith(("/dev/", "/proc/"))]
    return [Path(n) for n in names if os.path.isfile(n) or os.sep in n[1:] and os.path.isdir(n)]


class RewriteWatch:
    """Notices files that runs write anew, at or in `paths`. One that only grows is a log."""

    def __init__(self, paths: list[Path], targets: Collection[Path]) -> None:
        self._paths, self._targets, self._looks = paths, targets, 0
        self._seen: dict[Path, tuple[int, int]] = {}
        self._rewrites: collections.Counter[Path] = collections.Counter()
        self.look()

    def look(self) -> list[Path]:
        """The files that have now been rewritten twice. Once may be the user's own doing."""
        self._looks += 1
        files, found = [], []
        for path in self._paths if self._looks <= _MOST_LOOKS else ():
            files += [path, *itertools.islice(path.glob("*"), _MOST_FILES)]
        for path in filter(os.path.isfile, dict.fromkeys(files)):
            before, now = self._seen.get(path), stamp(path)
            if now is None:
                continue
            self._seen[path] = now
            if before is not None and before != now and now[0] <= before[0]:
                self._rewrites[path] += 1
                if self._rewrites[path] == 2 and not is_the_commands(path, self._targets):
                    found.append(path)
        return found
