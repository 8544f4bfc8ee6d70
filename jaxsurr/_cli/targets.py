"""Checks of the files that a command is to write, made before its work."""

from pathlib import Path

from jaxsurr._core import container


def check_target(target: Path, *sources: Path, option: str = "-o") -> None:
    """Refuse a file that cannot be written, or that is one of the command's `sources`."""
    if not target.parent.is_dir():
        raise ValueError(f"{target}: there is no folder {target.parent}.")
    if target.is_dir():
        raise ValueError(f"{target}: this is a folder: give the name of a file.")
    if target.exists() and any(source.exists() and target.samefile(source) for source in sources):
        raise ValueError(f"{target}: the command reads this file: give {option} another name.")


def emulator_paths(target: Path | None, count: int, reports: list[Path]) -> list[Path]:
    """Where `--save` puts each of `count` emulators. Only an emulator is ever replaced."""
    if target is None:
        return []
    paths = [target]
    if count > 1:
        paths = [target.with_stem(f"{target.stem}-{k + 1}") for k in range(count)]
    for path in paths:
        check_target(path, option="--save")
        if path.resolve() in map(Path.resolve, reports):
            raise ValueError(f"{path}: -o writes this file: give --save another name.")
        if path.exists() and not _is_emulator(path):
            raise ValueError(f"{path}: this file is no emulator: give --save another name.")
    return paths


def _is_emulator(path: Path) -> bool:
    try:
        return container.read(path).kind != "plan"
    except ValueError:
        return False
