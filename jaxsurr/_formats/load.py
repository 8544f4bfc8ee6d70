"""`load`: open whatever `save` stored."""

from typing import Any

from jaxsurr import _plans
from jaxsurr._core import container
from jaxsurr._emulators.format import OUTPUTS_KIND
from jaxsurr._emulators.methods import KINDS
from jaxsurr._formats.outputs import read_outputs


def load(path: container.PathLike) -> Any:
    """Open a plan or an emulator stored by this or an earlier release. No code in it is run."""
    stored = container.read(path)
    if stored.kind == "plan":
        return _plans.restore(stored)
    if stored.kind == OUTPUTS_KIND:
        return read_outputs(stored, _read_emulator)
    return _read_emulator(stored)


def _read_emulator(stored: container.Stored) -> Any:
    if stored.kind not in KINDS:
        raise ValueError(f"This release cannot open a {stored.kind!r} file: upgrade jaxsurr.")
    kind = KINDS[stored.kind]
    stored.require_version(kind._version)
    try:
        return kind._from_file(stored)
    except (KeyError, IndexError, TypeError, ValueError, ZeroDivisionError) as error:
        raise ValueError(f"This emulator file is damaged ({error!r}).") from error
