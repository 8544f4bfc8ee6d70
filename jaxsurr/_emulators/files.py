"""Surrogates in files, whatever their kind. The quoted keys are the format: never change one."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from jaxsurr._core import container
from jaxsurr._core.checks import is_traced
from jaxsurr._core.container import Contents, Stored
from jaxsurr._emulators.base import Surrogate, join_surrogates
from jaxsurr._emulators.bounds import UNBOUNDED, read_range
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.format import check_shapes
from jaxsurr._emulators.methods import KINDS
from jaxsurr._names.by_output import ByOutput, outputs_of
from jaxsurr._names.outputs import Part
from jaxsurr._names.outputs_format import outputs_from_record, outputs_to_record

# A file of named, labelled or bounded outputs. Only those with bounds need version 2.
_OUTPUTS_KIND, _OUTPUTS_VERSION = "outputs", 2


class _CannotSaveError(TypeError, ValueError):
    """Programs catch either type."""


def _bounds_record(surrogate: Surrogate) -> container.Json:
    if not isinstance(surrogate, FittedSurrogate) or surrogate.output_bounds == UNBOUNDED:
        return {}
    return {"bounds": [end if math.isfinite(end) else None for end in surrogate.output_bounds]}


def _contents(surrogate: Surrogate) -> Contents:
    """Earlier releases pass over `points`, so it needs no new version of any format."""
    meta, arrays = surrogate.to_file()
    if surrogate.points is None:
        return meta, arrays
    return meta, arrays | {"points": surrogate.points}


def save(path: container.PathLike, surrogate: Surrogate | ByOutput[Surrogate]) -> None:
    """Store a surrogate, or one for each named output, each in its own format."""
    if is_traced(surrogate):
        raise _CannotSaveError(
            "An emulator cannot be saved under jit, vmap or grad: return it first."
        )
    if np.ndim(surrogate.failed):
        raise ValueError(
            "This is a batch of emulators: pick one with jax.tree.map(lambda a: a[k], batch)."
        )
    if isinstance(surrogate, ByOutput):
        outputs, each = outputs_of(surrogate), surrogate.values()
    elif surrogate.labels is not None or _bounds_record(surrogate):
        outputs, each = Part(surrogate.q2.shape, surrogate.labels), [surrogate]
    else:
        container.write(path, surrogate.kind, surrogate.file_version(), *_contents(surrogate))
        return
    entries, arrays = [], {}
    for k, one in enumerate(each):
        meta, own = _contents(one)
        entry = {"kind": one.kind, "version": one.file_version(), "meta": meta}
        entries.append(entry | _bounds_record(one))
        arrays |= {f"{k}/{name}": array for name, array in own.items()}
    meta = {"outputs": outputs_to_record(outputs), "emulators": entries}
    version = _OUTPUTS_VERSION if any(map(_bounds_record, each)) else 1
    container.write(path, _OUTPUTS_KIND, version, meta, arrays)


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except (KeyError, IndexError, TypeError, ValueError, ZeroDivisionError) as error:
        raise ValueError(f"This emulator file is damaged ({error!r}).") from error


def _read_one(stored: Stored) -> Surrogate:
    if stored.kind not in KINDS:
        raise ValueError(f"This release cannot open a {stored.kind!r} file: upgrade jaxsurr.")
    kind = KINDS[stored.kind]
    stored.require_version(kind.version)
    with _reporting_damage():
        surrogate = kind.from_file(stored)
        if "points" not in stored.arrays:
            return surrogate
        check_shapes(stored, {"points": (len(stored.arrays["folds"]), surrogate.inputs.dim)})
        return dataclasses.replace(surrogate, points=stored.array("points"))


def read(stored: Stored) -> Surrogate:
    """What `save` stored, in this release or an earlier one."""
    if stored.kind != _OUTPUTS_KIND:
        return _read_one(stored)
    stored.require_version(_OUTPUTS_VERSION)
    with _reporting_damage():
        outputs, files = outputs_from_record(stored.meta["outputs"]), []
        for k, entry in enumerate(stored.meta["emulators"]):
            prefix = f"{k}/"
            own = {
                name.removeprefix(prefix): array
                for name, array in stored.arrays.items()
                if name.startswith(prefix)
            }
            files.append(Stored(str(entry["kind"]), int(entry["version"]), entry["meta"], own))
        shapes = [part.shape for part in outputs.parts.values()]
        if not files or shapes != [file.arrays["q2"].shape for file in files]:
            raise ValueError("the emulators do not fit the outputs")
    each = [_read_one(file) for file in files]
    with _reporting_damage():
        for k, entry in enumerate(stored.meta["emulators"]):
            if "bounds" in entry:
                each[k] = dataclasses.replace(each[k], output_bounds=read_range(entry["bounds"]))
    return join_surrogates(outputs, each)
