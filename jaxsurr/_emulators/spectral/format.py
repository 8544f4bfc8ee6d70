"""The file format of a spectral emulator. The quoted keys are the format: never change one."""

from typing import Any

import numpy as np

from jaxsurr._core.container import Contents, Stored
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.format import check_shapes, summary_from_file, summary_to_file
from jaxsurr._emulators.runs import Provenance
from jaxsurr._emulators.spectral.basis import JUMP, Basis
from jaxsurr._emulators.spectral.expansion import Expansion
from jaxsurr._emulators.spectral.training import Training
from jaxsurr._inputs.record import needs_version_2

VERSION = 2  # which adds to the header: the runs, their provenance, and richer inputs


def version_for(emulator: FittedSurrogate, training: Training) -> int:
    """1 if that version holds all of the emulator, so that every release can open the file."""
    is_plain = emulator.provenance == Provenance() and not needs_version_2(emulator.inputs)
    return 1 if is_plain and emulator.runs == len(training.folds) else VERSION


def to_file(emulator: FittedSurrogate, training: Training) -> Contents:
    """The header and the arrays."""
    meta, arrays = summary_to_file(emulator)
    if version_for(emulator, training) == 1:
        meta = {"inputs": meta["inputs"]}
    fits = training.fits
    return meta, arrays | {
        "centre": training.centre,
        "scale": training.scale,
        "values": training.values,
        "misfit": training.misfit,
        "folds": training.folds,
        "residuals": training.residuals,
        "effects": training.effects,
        "moments": training.moments,
        "terms": fits.terms,
        "coefficients": fits.coefficients,
        "coupling": fits.coupling,
        "family": fits.basis.family,
        "recurrence": fits.basis.recurrence,
        "knot": fits.basis.knot,
        "mix": fits.basis.mix,
    }


def _check(stored: Stored, free: int) -> None:
    """Evaluation does not check its indices, so a file's must be checked here."""
    arrays = stored.arrays
    fits, groups, count, _ = arrays["terms"].shape
    n, degree, output = len(arrays["folds"]), arrays["mix"].shape[-2], arrays["q2"].shape
    outputs, each = int(np.prod(output)), (fits, groups, free)
    shapes = {
        "family": each,
        "recurrence": (*each, degree, 2),
        "knot": each,
        "mix": (*each, degree, degree + 3),
        "coefficients": (fits, groups, count, outputs / groups),
        "coupling": (fits, groups),
        "centre": (outputs,),
        "scale": (outputs,),
        "values": (outputs, n),
        "misfit": (outputs,),
        "effects": (groups, free, n),
        "moments": arrays["coefficients"].shape,
        "folds": (n,),
        "residuals": (outputs, n),
    }
    check_shapes(stored, shapes)
    for name, most in (("terms", free * degree), ("family", JUMP), ("folds", fits - 1)):
        values = arrays[name]
        if values.dtype.kind != "i" or values.min() < 0 or values.max() > most:
            raise ValueError(f"{name} is out of range")


def from_file(stored: Stored) -> dict[str, Any]:
    """The fields of the emulator."""
    summary = summary_from_file(stored)
    _check(stored, len(summary["inputs"].free))
    get = stored.array
    basis = Basis(get("family"), get("recurrence"), get("knot"), get("mix"))
    training = Training(
        fits=Expansion(basis, get("terms"), get("coefficients"), get("coupling")),
        centre=get("centre"),
        scale=get("scale"),
        values=get("values"),
        misfit=get("misfit"),
        folds=get("folds"),
        residuals=get("residuals"),
        effects=get("effects"),
        moments=get("moments"),
    )
    return summary | dict(training=training)
