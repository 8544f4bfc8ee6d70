"""CSV files that the command writes."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxsurr._plans import plain


def as_text(name: str) -> str:
    """A cell that a spreadsheet shows as it is, and never runs as a formula."""
    return f"'{name}" if name.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else name


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write UTF-8, with every digit of each float."""
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, header))
        writer.writerows([as_text(c) if isinstance(c, str) else c for c in row] for row in rows)


def write_points(path: Path, names: Sequence[str], points: np.ndarray) -> None:
    """One row a run: its id, counted from 1, and its point."""
    heading = next((h for h in ("run", "run_id") if plain(h) not in map(plain, names)), "id")
    write_csv(path, [heading, *names], ([k, *x.tolist()] for k, x in enumerate(points, start=1)))
