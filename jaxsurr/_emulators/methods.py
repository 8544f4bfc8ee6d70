"""The kinds of emulator, by their names in `method=` and in files."""

from jaxsurr._core.checks import check_choice
from jaxsurr._emulators.base import Emulator
from jaxsurr._emulators.blend.emulator import BlendedEmulator
from jaxsurr._emulators.fitted import FittedEmulator
from jaxsurr._emulators.kernel.emulator import KernelEmulator
from jaxsurr._emulators.process.emulator import ProcessEmulator
from jaxsurr._emulators.spectral.emulator import SpectralEmulator

_ALL: list[type[Emulator]] = [
    BlendedEmulator,
    ProcessEmulator,
    SpectralEmulator,
    KernelEmulator,
]
KINDS = {kind._kind: kind for kind in _ALL}


def fitted_kind(method: str) -> type[FittedEmulator]:
    """The kind of emulator that `method` fits to runs at any points."""
    fitted = {name: kind for name, kind in KINDS.items() if issubclass(kind, FittedEmulator)}
    check_choice("method", method, tuple(fitted))
    return fitted[method]
