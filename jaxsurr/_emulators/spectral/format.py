"""The file format of a spectral emulator. The quoted keys are the format: never change one."""

from typing import Any

import numpy as np

from jaxsurr._core.container import Stored
from jaxsurr._emulators.spectral.basis import JUMP, Basis
from jaxsurr._emulators.spectral.expansion import Expansion
from jaxsurr._emulators.spectral.training import Training
from jaxsurr._inputs.record import from_record, to_record

VERSION = 1


def to_file(emulator: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays."""
    inputs, arrays = to_record(emulator.inputs)
    training: Training = emulator._training
    fits = training.fits
    return {"inputs": inputs}, arrays | {
        "q2": emulator.q2,
        "mean": emulator.mean,
        "variance": emulator.variance,
        "constant": emulator.constant,
        "heavy_tails": emulator.heavy_tails,
        "failed": emulator.failed,
        "failed_point": emulator.failed_point,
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


def _check(arrays: dict[str, np.ndarray], d: int, free: int) -> None:
    """Evaluation does not check its indices, so a file's must be checked here."""
    fits, groups, count, _ = arrays["terms"].shape
    n, degree, output = len(arrays["folds"]), arrays["mix"].shape[-2], arrays["q2"].shape
    outputs, each = int(np.prod(output)), (fits, groups, free)
    shapes = dict.fromkeys(("mean", "variance", "constant", "heavy_tails"), output) | {
        "failed": (),
        "failed_point": (d,),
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
    for name, shape in shapes.items():
        if arrays[name].shape != shape or arrays[name].dtype.kind not in "fib":
            raise ValueError(f"{name} is not an array of numbers of shape {shape}")
    for name, most in (("terms", free * degree), ("family", JUMP), ("folds", fits - 1)):
        values = arrays[name]
        if values.dtype.kind != "i" or values.min() < 0 or values.max() > most:
            raise ValueError(f"{name} is out of range")


def from_file(stored: Stored) -> dict[str, Any]:
    """The fields of the emulator."""
    inputs = from_record(stored.meta["inputs"], stored.arrays)
    _check(stored.arrays, inputs.dim, len(inputs._free))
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
    return dict(
        inputs=inputs,
        q2=get("q2"),
        mean=get("mean"),
        variance=get("variance"),
        constant=get("constant"),
        heavy_tails=get("heavy_tails"),
        failed=get("failed"),
        failed_point=get("failed_point"),
        _training=training,
        runs=len(training.folds),
    )
