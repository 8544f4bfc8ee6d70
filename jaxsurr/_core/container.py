"""The container of stored plans and emulators: a NumPy `.npz` archive with a JSON header."""

import contextlib
import json
import os
import sys
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

PathLike = str | os.PathLike[str]
Json = dict[str, Any]  # as `json` reads and writes it
Contents = tuple[Json, dict[str, jax.Array | np.ndarray]]  # a header, and arrays by name
_HEADER = "jaxsurr.json"


class Stored(NamedTuple):
    """What a file holds. `version` counts the formats of its `kind`."""

    kind: str
    version: int
    meta: Json
    arrays: dict[str, np.ndarray]

    def array(self, key: str) -> jax.Array:
        """An array for JAX; but where JAX would round a float64 array, it stays with NumPy."""
        array = self.arrays[key]
        if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            return cast(jax.Array, array)
        return jnp.asarray(array)

    def require_version(self, newest: int) -> None:
        """Refuse a file that a later release wrote."""
        if self.version > newest:
            raise ValueError(
                f"This {self.kind} file has format version {self.version}, and this release "
                f"reads up to {newest}: upgrade jaxsurr."
            )


def sync_file(file: IO[bytes]) -> None:
    """Wait until all that was written to an open file would survive a power cut."""
    file.flush()
    if sys.platform == "darwin":  # where fsync leaves the data in the drive's own cache
        import fcntl

        with contextlib.suppress(OSError):  # network file systems lack it
            fcntl.fcntl(file.fileno(), fcntl.F_FULLFSYNC)
            return
    os.fsync(file.fileno())


def sync_folder(folder: Path) -> None:
    """Put a new or renamed file's name on the disk, except where folders cannot be synced."""
    with contextlib.suppress(OSError):  # as on Windows, and on some network file systems
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write(
    path: PathLike, kind: str, version: int, meta: Json, arrays: Mapping[str, ArrayLike]
) -> None:
    """Store at exactly `path`. An earlier file there survives a failed write."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: there is no folder {target.parent}.")
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        with open(draft, "wb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                header = {"kind": kind, "version": version, "meta": meta}
                archive.writestr(_HEADER, json.dumps(header))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, np.asarray(array), allow_pickle=False)
            sync_file(file)
        os.replace(draft, target)
        sync_folder(target.parent)
    finally:
        draft.unlink(missing_ok=True)


def read(path: PathLike) -> Stored:
    """Read a stored file, without running anything in it."""
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(_HEADER))
            arrays = {}
            for name in archive.namelist():
                if name.endswith(".npy"):
                    with archive.open(name) as member:
                        arrays[name.removesuffix(".npy")] = np.load(member, allow_pickle=False)
        return Stored(str(header["kind"]), int(header["version"]), header["meta"], arrays)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{os.fspath(path)} is not a jaxsurr plan or emulator, or it is damaged ({error})."
        ) from error
