"""The outputs of `packages.py`: their split, their cached runs and their reference indices.

`python benchmarks/package_runs.py` makes the runs and the references that are missing. All inputs
are uniform on [0, 1]. Once the runs are cached, the simulators' packages are not needed.
"""

import functools
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import package_models as models
import platformdirs
from harness import in_workers
from scipy.stats import qmc

CACHE = platformdirs.user_cache_path("jaxsurr-benchmarks")
REFERENCES = Path(__file__).with_name("package_references.json")
DESIGNS, MOST_RUNS, SAMPLE = 3, 400, 4096
BLOCKS, CONTROL_PAIRS = 8, 2**13


class Package(NamedTuple):
    function: Callable
    d: int
    outputs: tuple[str, ...]
    pairs: int = 64  # in each block of the reference's pick-freeze
    vectorised: bool = False
    normal = False

    def points(self, n, seed, sets=1):
        return qmc.Sobol(sets * self.d, seed=seed).random(n) + 2.0**-31

    def many(self, x):
        return self.function(x) if self.vectorised else np.array([self.function(u) for u in x])


DEVELOPMENT = {
    "cantera": Package(models.ignition, 9, ("ignition delay",)),
    "spotpy": Package(models.runoff, 7, ("runoff efficiency", "runoff peak")),
    "tmm": Package(models.coating, 8, ("reflectance",)),
    "openseespy": Package(models.earthquake, 10, ("storey drift", "roof sway"), 32),
    "CoolProp": Package(models.heat_pump, 7, ("heat pump",), 256),
}
UNSEEN = {
    "pvlib": Package(models.solar_plant, 8, ("solar yield",), 256),
    "swmm-toolkit": Package(models.sewer, 11, ("sewer flood", "sewer peak"), 32),
    "floris": Package(models.wakes, 9, ("farm power", "weakest turbine"), vectorised=True),
    "libroadrunner": Package(models.pathway, 5, ("pathway swing",), 128),
    "scikit-fem": Package(models.circuit_board, 21, ("hot spot",), 32),
    "rebound": Package(models.planets, 7, ("eccentricity",), 128),
}
PACKAGES = DEVELOPMENT | UNSEEN
PACKAGE_OF = {output: name for name, package in PACKAGES.items() for output in package.outputs}


def outputs_of(half):
    return [output for package in half.values() for output in package.outputs]


@functools.cache
def _runs(name):
    """The points and results of each design of `sobol`, and then those of a sample."""
    path, package = CACHE / f"{name}.npz", PACKAGES[name]
    if not path.exists():
        import jax

        import jaxsurr as js

        with jax.enable_x64():
            keys, inputs = map(jax.random.key, range(DESIGNS)), [(0.0, 1.0)] * package.d
            designs = [js.plan(inputs, key=key, runs=MOST_RUNS).points for key in keys]
        x = np.concatenate([*designs, package.points(SAMPLE, 99)])
        CACHE.mkdir(parents=True, exist_ok=True)
        y = package.many(x)
        np.savez(path, x=x, y=y)
    with np.load(path) as stored:
        return stored["x"], stored["y"]


def _rows(output, rows):
    x, y = _runs(PACKAGE_OF[output])
    return x[rows], y[rows, PACKAGES[PACKAGE_OF[output]].outputs.index(output)].copy()


def design(output, runs, seed):
    """The points that `sobol` runs with the key of this seed, and their results."""
    return _rows(output, slice(seed * MOST_RUNS, seed * MOST_RUNS + runs))


def sample(output):
    """Other points, with their results."""
    return _rows(output, slice(-SAMPLE, None))


def reference(output):
    """The main and total indices, and their standard errors; each of shape `(2, d)`."""
    stored = json.loads(REFERENCES.read_text())[output]
    return np.array(stored["indices"]), np.array(stored["errors"])


def _variances(function, points):
    """The main, total and whole variances, `(3, d, outputs)`, from both swaps of each input."""
    first, second = np.hsplit(points, 2)
    swaps = np.eye(first.shape[1], dtype=bool)[:, None]
    x = [[first, second], np.where(swaps, second, first), np.where(swaps, first, second)]
    x = np.concatenate(x)
    y = function(x.reshape(-1, x.shape[2])).reshape(*x.shape[:2], -1)
    one, other = np.split(y[2:], 2)
    a, b = one - y[0], y[1] - other
    return np.mean([2 * a * b, a * a + b * b, (y[0] - y[1]) ** 2 + (one - other) ** 2], axis=2)


def _control(name):
    """A network that follows the simulator. Its errors add scatter to a reference, but no bias."""
    from sklearn.neural_network import MLPRegressor

    x, y = _runs(name)
    centre, scale = y.mean(axis=0), y.std(axis=0)

    def coded(x):
        return (2 * x - 1).astype(np.float32)

    network = MLPRegressor(
        hidden_layer_sizes=(32, 24), activation="tanh", solver="lbfgs", max_iter=1500, tol=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        network.set_params(random_state=0).fit(coded(x), np.float32((y - centre) / scale).squeeze())
    return lambda x: centre + scale * network.predict(coded(x)).reshape(len(x), -1)


def brute_force(name):
    """Each output's reference: pick-freeze on the simulator, with a control variate."""
    path, package = CACHE / f"{name}-reference.json", PACKAGES[name]
    if path.exists():
        return json.loads(path.read_text())
    control, blocks = _control(name), []
    for block in range(BLOCKS):
        few = package.points(package.pairs, block, 2)
        many = _variances(control, package.points(CONTROL_PAIRS, BLOCKS + block, 2))
        blocks.append(many + _variances(package.many, few) - _variances(control, few))
    blocks = np.array(blocks)
    blocks = blocks[:, :2] / blocks[:, 2:].mean(axis=2, keepdims=True)
    indices, errors = blocks.mean(axis=0), blocks.std(axis=0, ddof=1) / BLOCKS**0.5
    found = {
        output: {"indices": own.round(5).tolist(), "errors": error.round(5).tolist()}
        for output, own, error in zip(
            package.outputs, indices.transpose(2, 0, 1), errors.transpose(2, 0, 1), strict=True
        )
    }
    print(name, "largest standard errors", errors.max(axis=(0, 1)).round(4), flush=True)
    path.write_text(json.dumps(found))
    return found


if __name__ == "__main__":
    each = in_workers(brute_force, [(name,) for name in PACKAGES])
    lines = [f'"{name}": {json.dumps(entry)}' for found in each for name, entry in found.items()]
    REFERENCES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
