"""The kinds of emulator, by their names in `method=` and in files."""

from jaxsurr._core.checks import check_choice
from jaxsurr._emulators.base import Surrogate
from jaxsurr._emulators.blend.emulator import BlendedSurrogate
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.kernel.emulator import KernelSurrogate
from jaxsurr._emulators.process.emulator import ProcessSurrogate
from jaxsurr._emulators.spectral.emulator import SpectralSurrogate

_ALL: list[type[Surrogate]] = [
    BlendedSurrogate,
    ProcessSurrogate,
    SpectralSurrogate,
    KernelSurrogate,
]
KINDS = {kind.kind: kind for kind in _ALL}


def fitted_kinds() -> dict[str, type[FittedSurrogate]]:
    """The kinds that are fitted to runs at any points."""
    return {name: kind for name, kind in KINDS.items() if issubclass(kind, FittedSurrogate)}


def fitted_kind(method: str) -> type[FittedSurrogate]:
    """The one of them that `method` names."""
    check_choice("method", method, tuple(fitted_kinds()))
    return fitted_kinds()[method]
