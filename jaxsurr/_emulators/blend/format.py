"""The file format of a blend. The quoted keys are the format: never change one.

It is that of a process, with the blend's own summary and residuals, plus a spectral file.
"""

from typing import Any

from jaxtyping import Array

from jaxsurr._core.container import Contents, Stored
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.format import check_shapes
from jaxsurr._emulators.process import format as process
from jaxsurr._emulators.process.training import Processes
from jaxsurr._emulators.spectral.emulator import SpectralSurrogate

VERSION = process.VERSION
_PREFIX = "spectral/"


def to_file(
    emulator: FittedSurrogate,
    spectral: SpectralSurrogate,
    processes: Processes,
    share: Array,
    skipped: Array,
) -> Contents:
    """The header and the arrays."""
    meta, arrays = process.to_file(emulator, processes)
    inner_meta, inner = spectral.to_file()
    meta |= {"spectral": inner_meta, "spectral_version": SpectralSurrogate.version}
    arrays |= {_PREFIX + key: array for key, array in inner.items()}
    return meta, arrays | {"process_share": share, "skipped": skipped}


def from_file(stored: Stored) -> dict[str, Any]:
    """The fields of the emulator."""
    arrays = {k.removeprefix(_PREFIX): a for k, a in stored.arrays.items() if k.startswith(_PREFIX)}
    inner = Stored("spectral", stored.meta["spectral_version"], stored.meta["spectral"], arrays)
    shape = stored.arrays["q2"].shape
    check_shapes(stored, {"process_share": (stored.arrays["q2"].size,), "skipped": ()})
    check_shapes(inner, {"q2": shape})
    return process.from_file(stored) | dict(
        spectral=SpectralSurrogate.from_file(inner),
        process_share=stored.array("process_share"),
        skipped=stored.array("skipped"),
    )
