"""Kernel emulators as files."""

import numpy as np

from jaxsurr._checks import is_traced, list_subsets
from jaxsurr._emulators.kernel.emulator import KernelEmulator
from jaxsurr._emulators.kernel.expansion import Expansion
from jaxsurr._inputs.record import from_record, to_record
from jaxsurr._storage import PathLike, Stored, write

VERSION = 1
_SUMMARY = ("q2", "mean", "variance", "constant", "failed", "failed_point")


def save(emulator: KernelEmulator, path: PathLike) -> None:
    """Write the newest format."""
    if is_traced(emulator) or np.ndim(emulator.failed):
        raise ValueError("Only one finished emulator can be saved: not a batch, nor one under jit.")
    meta, arrays = {"order": emulator.order, "runs": emulator.runs}, emulator._expansion._asdict()
    arrays |= {name: getattr(emulator, name) for name in _SUMMARY}
    records = {}
    for name, inputs in (("inputs", emulator.inputs), ("sampling", emulator._sampling)):
        if inputs is not None:
            records[name], more = to_record(inputs, name)
            arrays |= more
    write(path, "kernel", VERSION, meta | records, arrays)


def _check(emulator: KernelEmulator) -> None:
    """Evaluation does not check its indices, so a file's must be checked here."""
    found, d, outputs = emulator._expansion, len(emulator.inputs._free), emulator.mean.size
    n, subsets = len(found.mass), len(list_subsets(d, emulator.order))
    tables = (outputs, d, n)
    shapes = ((d, n), (d, n), (n,), (outputs, n), (outputs, subsets, n), tables, tables, (d, 1))
    if tuple(a.shape for a in found) != shapes or not np.all(np.sort(found.rank) == np.arange(n)):
        raise ValueError("its arrays do not fit together")


def restore(stored: Stored) -> KernelEmulator:
    """Read any format up to the newest."""
    stored.require_version(VERSION)
    meta, arrays = stored.meta, stored.arrays
    try:
        emulator = KernelEmulator(
            inputs=from_record(meta["inputs"], arrays),
            _sampling=from_record(meta["sampling"], arrays, "sampling")
            if "sampling" in meta
            else None,
            _expansion=Expansion._make(arrays[name] for name in Expansion._fields),
            order=int(meta["order"]),
            runs=int(meta["runs"]),
            **{name: arrays[name] for name in _SUMMARY},  # pyright: ignore[reportArgumentType]
        )
        _check(emulator)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"This emulator file is damaged ({error!r}).") from error
    return emulator
