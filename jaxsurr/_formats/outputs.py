"""Reading a file of named or labelled outputs. The quoted keys are the format: never change one."""

from collections.abc import Callable
from typing import Any

from jaxsurr._core.container import Stored
from jaxsurr._emulators.format import OUTPUTS_VERSION
from jaxsurr._emulators.named import join_emulators
from jaxsurr._names.outputs_format import outputs_from_record


def read_outputs(stored: Stored, read_emulator: Callable[[Stored], Any]) -> Any:
    """The emulator that `outputs_to_file` stored. `read_emulator` opens that of one part."""
    stored.require_version(OUTPUTS_VERSION)
    try:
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
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"This emulator file is damaged ({error!r}).") from error
    return join_emulators(outputs, [read_emulator(file) for file in files])
