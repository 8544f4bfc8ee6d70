"""CSV files that the command writes."""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxsurr._cli.tables.levels import Levels, as_text
from jaxsurr._plans import plain

_PLAIN_NUMBER = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")


def _write(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, header))
        writer.writerows(rows)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write UTF-8, with every digit of each float."""
    _write(path, header, ([as_text(c) if isinstance(c, str) else c for c in row] for row in rows))


def point_cell(text: str) -> str:
    """A discrete input's value, safe in a spreadsheet. A signed number is no formula."""
    return text if _PLAIN_NUMBER.fullmatch(text) else as_text(text)


def write_points(
    path: Path,
    names: Sequence[str],
    points: np.ndarray,
    levels: Mapping[int, Levels] | None = None,
    runs: Sequence[int] | None = None,
) -> None:
    """One row a run: its id, counted from 1, and its point.

    `levels` are the discrete inputs'. `runs` are the places of the points to write, by default all.
    """

    def row(run: int, point: list[Any]) -> list[Any]:
        for j, values in (levels or {}).items():
            point[j] = point_cell(values.texts[point[j]])
        return [run, *point]

    heading = next((h for h in ("run", "run_id") if plain(h) not in map(plain, names)), "id")
    runs = range(len(points)) if runs is None else runs
    _write(path, [heading, *names], (row(k + 1, points[k].tolist()) for k in runs))
