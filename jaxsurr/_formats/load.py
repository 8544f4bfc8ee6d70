"""`load`: open whatever `save` stored."""

from jaxsurr import _plans
from jaxsurr._analyses.emulator import Emulator, public_emulator
from jaxsurr._core import container
from jaxsurr._emulators import files


def load(path: container.PathLike) -> _plans.Plan | Emulator:
    """Open a plan or an emulator stored by this or an earlier release. No code in it is run."""
    stored = container.read(path)
    if stored.kind == "plan":
        return _plans.restore(stored)
    return public_emulator(files.read(stored))
