"""Spectral emulators as files. The names of the arrays are part of the format."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurr._checks import is_traced
from jaxsurr._emulators.spectral.basis import JUMP, Basis
from jaxsurr._emulators.spectral.emulator import SpectralEmulator
from jaxsurr._emulators.spectral.expansion import Expansion
from jaxsurr._emulators.spectral.training import Training
from jaxsurr._inputs.record import from_record, to_record
from jaxsurr._storage import PathLike, Stored, write

VERSION = 1
_SUMMARY = ("q2", "mean", "variance", "constant", "heavy_tails", "failed", "failed_point")
_BASIS = ("family", "recurrence", "knot", "mix")
_EXPANSION = ("terms", "coefficients", "coupling")
_TRAINING = ("centre", "scale", "values", "misfit", "folds", "residuals", "effects", "moments")


def save(emulator: SpectralEmulator, path: PathLike) -> None:
    """Write the newest format."""
    if is_traced(emulator):
        raise TypeError("An emulator cannot be saved under jit, vmap or grad: return it first.")
    if np.ndim(emulator.failed):
        raise ValueError(
            "This is a batch of emulators: pick one with jax.tree.map(lambda a: a[k], batch)."
        )
    meta, arrays = to_record(emulator.inputs)
    training = emulator._training
    for owner, names in (
        (emulator, _SUMMARY),
        (training, _TRAINING),
        (training.fits, _EXPANSION),
        (training.fits.basis, _BASIS),
    ):
        arrays |= {name: getattr(owner, name) for name in names}
    write(path, "spectral", VERSION, {"inputs": meta}, arrays)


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


def restore(stored: Stored) -> SpectralEmulator:
    """Read any format up to the newest."""
    stored.require_version(VERSION)
    try:
        inputs = from_record(stored.meta["inputs"], stored.arrays)
        _check(stored.arrays, inputs.dim, len(inputs._free))
    except (KeyError, IndexError, TypeError, ValueError, ZeroDivisionError) as error:
        raise ValueError(f"This emulator file is damaged ({error!r}).") from error

    def get(names: tuple[str, ...]) -> dict:
        # Where JAX would round a float64 array, it stays with NumPy.
        arrays = {name: stored.arrays[name] for name in names}
        kept = jax.dtypes.canonicalize_dtype
        return {k: jnp.asarray(a) if kept(a.dtype) == a.dtype else a for k, a in arrays.items()}

    fits = Expansion(Basis(**get(_BASIS)), **get(_EXPANSION))
    training = Training(fits, **get(_TRAINING))
    return SpectralEmulator(inputs, **get(_SUMMARY), _training=training, runs=len(training.folds))
