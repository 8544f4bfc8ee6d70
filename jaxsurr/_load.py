"""`load`: open whatever `save` stored."""

from typing import Any

from jaxsurr import _plans, _storage
from jaxsurr._emulators.kernel import store as kernel
from jaxsurr._emulators.spectral import store as spectral

_READERS = {"plan": _plans.restore, "spectral": spectral.restore, "kernel": kernel.restore}


def load(path: _storage.PathLike) -> Any:
    """Open a plan or an emulator stored by this or an earlier release. No code in it is run."""
    stored = _storage.read(path)
    if stored.kind not in _READERS:
        raise ValueError(f"This release cannot open a {stored.kind!r} file: upgrade jaxsurr.")
    return _READERS[stored.kind](stored)
