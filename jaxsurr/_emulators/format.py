"""What the files of all fitted emulators hold. The quoted keys are the format: never change one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxsurr._core.container import Contents, Stored
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.runs import FOLDS, CrossFit, Provenance
from jaxsurr._inputs.record import from_record, to_record


def summary_to_file(emulator: FittedSurrogate) -> Contents:
    """The header and the arrays for the fields of `FittedSurrogate`."""
    inputs, arrays = to_record(emulator.inputs)
    provenance = emulator.provenance
    meta = {
        "inputs": inputs,
        "runs": emulator.runs,
        "doubts": list(provenance.doubts),
        "margin": provenance.margin,
        "stochastic": provenance.stochastic,
        "deterministic": provenance.deterministic,
    }
    return meta, arrays | {
        "q2": emulator.q2,
        "mean": emulator.mean,
        "variance": emulator.variance,
        "constant": emulator.constant,
        "heavy_tails": emulator.heavy_tails,
        "failed": emulator.failed,
        "failed_point": emulator.failed_point,
    }


def summary_from_file(stored: Stored) -> dict[str, Any]:
    """The fields of `FittedSurrogate`. A version 1 spectral header has only the inputs."""
    meta, get = stored.meta, stored.array
    inputs = from_record(meta["inputs"], stored.arrays)
    shapes = dict.fromkeys(("mean", "variance", "constant", "heavy_tails"), get("q2").shape)
    check_shapes(stored, shapes | {"failed": (), "failed_point": (inputs.dim,)})
    provenance = Provenance(
        doubts=tuple(map(str, meta.get("doubts", ()))),
        margin=float(meta.get("margin", 0)),
        stochastic=bool(meta.get("stochastic")),
        deterministic=bool(meta.get("deterministic")),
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
        runs=int(meta.get("runs", len(stored.arrays["folds"]))),
        provenance=provenance,
    )


def cross_fit_to_file(cross: CrossFit) -> dict[str, Array]:
    """The arrays of a `CrossFit`."""
    return {
        "centre": cross.centre,
        "scale": cross.scale,
        "values": cross.values,
        "residuals": cross.residuals,
        "uncertainties": cross.uncertainties,
        "folds": cross.folds,
        "scatter": cross.scatter,
    }


def cross_fit_from_file(stored: Stored) -> CrossFit:
    """The inverse of `cross_fit_to_file`."""
    get, outputs, n = stored.array, stored.arrays["q2"].size, len(stored.arrays["folds"])
    check_shapes(stored, dict.fromkeys(("centre", "scale", "scatter"), (outputs,)))
    check_shapes(stored, dict.fromkeys(("values", "residuals", "uncertainties"), (outputs, n)))
    if not np.isin(stored.arrays["folds"], range(1 + FOLDS)).all():
        raise ValueError("folds is out of range")
    return CrossFit(
        centre=get("centre"),
        scale=get("scale"),
        values=get("values"),
        residuals=get("residuals"),
        uncertainties=get("uncertainties"),
        folds=get("folds"),
        scatter=get("scatter"),
    )


def check_shapes(stored: Stored, shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Refuse a file whose arrays do not fit together, before JAX reads outside one."""
    for name, shape in shapes.items():
        if stored.arrays[name].shape != shape or stored.arrays[name].dtype.kind not in "fib":
            raise ValueError(f"{name} is not an array of numbers of shape {shape}")
