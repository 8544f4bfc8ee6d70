"""CSV files that the command writes."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

import numpy as np

from jaxsurr._cli.tables.levels import as_text, levels_of
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._plans import plain

_PLAIN_NUMBER = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")

Entry = str | float | None


def csv_bytes(header: Sequence[str], rows: Iterable[Sequence[Entry]]) -> bytes:
    """UTF-8, with every digit of each float."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(as_text, header))
    writer.writerows(rows)
    return text.getvalue().encode()


def point_cell(text: str) -> str:
    """A discrete input's value, safe in a spreadsheet. A signed number is no formula."""
    return text if _PLAIN_NUMBER.fullmatch(text) else as_text(text)


def points_file(inputs: JointLaw, points: np.ndarray, runs: Sequence[int] | None = None) -> bytes:
    """One row a run: its id, counted from 1, and its point. `runs` picks rows, by default all."""
    names, levels = inputs.names, levels_of(inputs)

    def row(run: int) -> list[Entry]:
        point = points[run].tolist()
        for j, values in levels.items():
            point[j] = point_cell(values.texts[point[j]])
        return [run + 1, *point]

    heading = next((h for h in ("run", "run_id") if plain(h) not in map(plain, names)), "id")
    return csv_bytes([heading, *names], map(row, range(len(points)) if runs is None else runs))
