"""The file format of a kernel emulator. The quoted keys are the format: never change one."""

from typing import Any

import numpy as np

from jaxsurr._core.container import Contents, Stored
from jaxsurr._core.subsets import list_subsets
from jaxsurr._emulators.base import Surrogate
from jaxsurr._emulators.kernel.expansion import DbAnovaTerms
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._inputs.record import from_record, to_record

VERSION = 2  # written only for inputs that version 1 cannot hold


def to_file(
    emulator: Surrogate, expansion: DbAnovaTerms, sampling: JointLaw | None, order: int
) -> Contents:
    """The header and the arrays."""
    inputs, arrays = to_record(emulator.inputs)
    meta = {"order": order, "runs": emulator.runs, "inputs": inputs}
    if sampling is not None:
        meta["sampling"], more = to_record(sampling, "sampling")
        arrays |= more
    return meta, arrays | {
        "q2": emulator.q2,
        "mean": emulator.mean,
        "variance": emulator.variance,
        "constant": emulator.constant,
        "failed": emulator.failed,
        "failed_point": emulator.failed_point,
        "x": expansion.x,
        "rank": expansion.rank,
        "mass": expansion.mass,
        "y": expansion.y,
        "derivatives": expansion.derivatives,
        "slopes": expansion.slopes,
        "intercepts": expansion.intercepts,
        "middle": expansion.middle,
    }


def _check(found: DbAnovaTerms, d: int, order: int, outputs: int) -> None:
    """Evaluation does not check its indices, so a file's must be checked here."""
    n, subsets = len(found.mass), len(list_subsets(d, order))
    tables = (outputs, d, n)
    shapes = ((d, n), (d, n), (n,), (outputs, n), (outputs, subsets, n), tables, tables, (d, 1))
    if tuple(a.shape for a in found) != shapes or not np.all(np.sort(found.rank) == np.arange(n)):
        raise ValueError("its arrays do not fit together")


def from_file(stored: Stored) -> dict[str, Any]:
    """The fields of the emulator."""
    meta = stored.meta
    arrays: dict[str, Any] = stored.arrays
    inputs, sampling = from_record(meta["inputs"], arrays), None
    if "sampling" in meta:
        sampling = from_record(meta["sampling"], arrays, "sampling")
    expansion = DbAnovaTerms(
        x=arrays["x"],
        rank=arrays["rank"],
        mass=arrays["mass"],
        y=arrays["y"],
        derivatives=arrays["derivatives"],
        slopes=arrays["slopes"],
        intercepts=arrays["intercepts"],
        middle=arrays["middle"],
    )
    _check(expansion, len(inputs.free), int(meta["order"]), arrays["mean"].size)
    return dict(
        inputs=inputs,
        q2=arrays["q2"],
        mean=arrays["mean"],
        variance=arrays["variance"],
        constant=arrays["constant"],
        failed=arrays["failed"],
        failed_point=arrays["failed_point"],
        sampling=sampling,
        expansion=expansion,
        order=int(meta["order"]),
        runs=int(meta["runs"]),
    )
