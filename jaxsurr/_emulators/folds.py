"""Folds for a table of runs, such that the held-out error is the error at new points.

A run that has a neighbour among the fitted runs is predicted too well. So neighbours are held out
together, as in blocked cross-validation (Roberts and others, 2017). Distances are between the
inputs' distribution functions, and are judged against those from new points to the runs.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxsurr._backend.arrays import as_numpy
from jaxsurr._emulators.moments import joint_points
from jaxsurr._emulators.runs import FOLDS, assign_folds
from jaxsurr._inputs.joint import JointLaw

_COMPARED = 512  # new points, and as many runs: a share of them is known to about 0.02
# Runs are neighbours if they are nearer than this share of new points are to any run. The first
# radius within which the runs crowd is taken. Random points form no long chains within either.
_RADII = 0.25, 0.05
_MOST_LINKS = 16  # of one run, which bounds the memory for a table of near copies
_STANDARD_ERRORS = 3.5  # fewer than 1 in 100 random tables are taken for crowded
_FLATTERING = 0.25  # with this share of held-out runs too near, the error is understated by as much


class Neighbours:
    """The runs of a table, in groups that are too alike to count apart."""

    def __init__(self, inputs: JointLaw, x: Float[np.ndarray, "n d"]) -> None:
        from scipy.spatial.distance import cdist

        points, self._first, point = np.unique(x, axis=0, return_index=True, return_inverse=True)
        with as_numpy(inputs) as law:
            both = points, joint_points(law, _COMPARED)
            u, new = (law.narrow(np.asarray(law.cdf(each))) for each in both)
        self._from_new = cdist(new, u).min(axis=1)
        self._some = np.random.default_rng(0).permutation(len(u))[:_COMPARED]
        self._between = cdist(u[self._some], u)
        self._between[np.arange(len(self._some)), self._some] = np.inf

        groups = _joined(np.arange(len(u)), _one_input_apart(inputs, points))
        groups = _joined(groups, _crowded(u, self._between.min(axis=1), self._from_new))
        self._groups = groups[point.ravel()]
        self._repeats_by_chance = inputs.free == inputs.tied

    def sample(self) -> Int[np.ndarray, " k"]:
        """One row of each group, for tests that take rows to be independent."""
        if self._repeats_by_chance:
            return np.arange(len(self._groups))
        return np.unique(self._groups, return_index=True)[1]

    def folds(self) -> tuple[Int[np.ndarray, " n"], tuple[str, ...]]:
        """Each run's fold, and a warning if the held-out runs are still too near the fitted ones.

        Points that are spread like a sample get the folds that `assign_folds` gives them.
        """
        folds = assign_folds(self._groups[:, None])
        own = folds[self._first]
        held_out = np.where(own[self._some, None] == own[None], np.inf, self._between).min(axis=1)
        if _excess(held_out, self._from_new, np.median(self._from_new) / 2) < _FLATTERING:
            return folds, ()
        return folds, (
            "The runs lie far closer to each other than new points lie to them, as in a sweep. So "
            "q2 and the intervals are too good: add runs that are spread over the inputs.",
        )


def _excess(from_runs: np.ndarray, from_new: np.ndarray, radius: float) -> float:
    """How much more often a run than a new point has a run within `radius`; 0 if it is chance."""
    seen, expected = np.mean(from_runs < radius), np.mean(from_new < radius)
    # Near runs come in pairs, which doubles the variance.
    variance = 2 * max(expected * (1 - expected), 1 / len(from_runs)) / len(from_runs)
    return float(seen - expected) if seen - expected > _STANDARD_ERRORS * variance**0.5 else 0.0


def _crowded(u: np.ndarray, from_runs: np.ndarray, from_new: np.ndarray) -> Int[np.ndarray, "2 k"]:
    """Pairs of near repeats, if there are more than a sample would have."""
    from scipy.spatial import KDTree

    for radius in np.quantile(from_new, _RADII):
        if _excess(from_runs, from_new, radius):
            _, near = KDTree(u).query(u, 1 + _MOST_LINKS, distance_upper_bound=radius)
            run, rank = np.nonzero(near < len(u))
            return np.stack([run, np.asarray(near)[run, rank]])
    return np.zeros((2, 0), int)


def _one_input_apart(inputs: JointLaw, points: np.ndarray) -> Int[np.ndarray, "2 k"]:
    """Pairs that differ in one input only, as in the designs of Saltelli and Morris.

    They share the value of a continuous input, which no new point would.
    """
    continuous, links = set(inputs.free) - set(inputs.tied), [np.zeros((2, 0), int)]
    # A row's hash is the sum of its cells', so that leaving out a cell is one subtraction.
    codes = np.stack([np.unique(column, return_inverse=True)[1] for column in points.T], axis=1)
    table = np.random.default_rng(0).integers(2**52, size=points.shape)
    cells = np.take_along_axis(table, codes, axis=0)
    rows = cells.sum(axis=1)
    for j in inputs.free:
        if continuous - {j}:
            _, first, same = np.unique(rows - cells[:, j], return_index=True, return_inverse=True)
            links.append(np.stack([np.arange(len(points)), first[same]]))
    return np.concatenate(links, axis=1)


def _joined(groups: Int[np.ndarray, " n"], links: Int[np.ndarray, "2 k"]) -> np.ndarray:
    """The groups after joining those that are linked. Each is known by a number.

    No group grows beyond a fold: in a grid or a sweep, every run is linked to every other.
    """
    from scipy import sparse

    n = len(groups)
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(groups[links])), shape=(n, n))
    merged = sparse.csgraph.connected_components(graph, directed=False)[1][groups]
    fits = np.bincount(merged)[merged] <= n / FOLDS
    return np.unique(np.where(fits, merged, n + groups), return_inverse=True)[1]
