"""The sixteen simulators of `emulators.py`, with their inputs and reference indices.

`python benchmarks/simulator_models.py` computes the references again.
"""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import simulators_held_out as held_out
import simulators_tuning as tuning
from harness import in_workers
from scipy.special import ndtri
from scipy.stats import qmc

jax.config.update("jax_enable_x64", True)
REFERENCES = Path(__file__).with_name("simulator_references.json")
BLOCKS, BLOCK_SIZE = 8, 2**15


class Simulator(NamedTuple):
    function: Callable
    d: int
    normal: bool = False  # whether its inputs are standard normal, or else uniform on [0, 1]

    def points(self, n, seed, sets=1):
        u = qmc.Sobol(sets * self.d, seed=seed).random(n) + 2.0**-31
        return ndtri(u) if self.normal else u

    @property
    def many(self):
        return _vectorised(self.function)


@functools.cache
def _vectorised(function):
    return jax.jit(lambda x: jax.lax.map(function, x, batch_size=min(len(x), 512)))


TUNING = {
    "epidemic": Simulator(tuning.epidemic, 8),
    "predators": Simulator(tuning.predators, 6),
    "catchment": Simulator(tuning.catchment, 5),
    "aquifer": Simulator(tuning.aquifer, 20, normal=True),
    "duffing": Simulator(tuning.duffing, 7),
    "drug": Simulator(tuning.drug, 8, normal=True),
    "reactor": Simulator(tuning.reactor, 9),
    "shortfall": Simulator(tuning.shortfall, 6),
}
HELD_OUT = {
    "glider": Simulator(held_out.glider, 6),
    "river": Simulator(held_out.river, 8),
    "house": Simulator(held_out.house, 9),
    "wind farm": Simulator(held_out.wind_farm, 7),
    "fishery": Simulator(held_out.fishery, 7),
    "slope": Simulator(held_out.slope, 13, normal=True),
    "call centre": Simulator(held_out.call_centre, 6),
    "controller": Simulator(held_out.controller, 8),
}
SIMULATORS = TUNING | HELD_OUT


def pick_freeze(function, points):
    """Main and total indices, `(2, d)`, from both swaps of each input between two samples."""
    first, second = np.hsplit(points, 2)
    at_first, at_second = np.asarray(function(first)), np.asarray(function(second))
    found = []
    for swap in np.eye(first.shape[1], dtype=bool):
        one = np.asarray(function(np.where(swap, second, first)))
        other = np.asarray(function(np.where(swap, first, second)))
        a, b = one - at_first, at_second - other
        whole = np.mean((at_first - at_second) ** 2 + (one - other) ** 2)
        found.append([2 * np.mean(a * b) / whole, np.mean(a * a + b * b) / whole])
    return np.transpose(found)


@functools.cache
def reference(name):
    """The main and total indices, and their standard errors; each of shape `(2, d)`."""
    stored = json.loads(REFERENCES.read_text())[name]
    return np.array(stored["indices"]), np.array(stored["errors"])


def brute_force(name):
    """The model's line in the file of references."""
    model = SIMULATORS[name]
    blocks = [pick_freeze(model.many, model.points(BLOCK_SIZE, s, 2)) for s in range(BLOCKS)]
    indices, errors = np.mean(blocks, axis=0), np.std(blocks, axis=0, ddof=1) / BLOCKS**0.5
    entry = {"indices": indices.round(6).tolist(), "errors": errors.round(6).tolist()}
    print(name, f"largest standard error {errors.max():.1e}", flush=True)
    return f'"{name}": {json.dumps(entry)}'


def main():
    lines = in_workers(brute_force, [(name,) for name in SIMULATORS])
    REFERENCES.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
