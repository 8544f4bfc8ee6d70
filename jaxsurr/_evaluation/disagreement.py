"""Whether the gradients that a model gives are those of its values, judged with no further run.

A small Gaussian process is fitted to the values alone. At each run, its slopes without that run
(leave-one-out, in closed form) are compared with the given ones. Slopes can be rough where values
are smooth, so only a difference that is systematic counts.
"""

import itertools

import numpy as np
from jaxtyping import Float

from jaxsurr._backend.arrays import one_lapack_thread
from jaxsurr._backend.types import EitherArray
from jaxsurr._core.diagnostics import name_some
from jaxsurr._evaluation.gradients import sloped_inputs
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.outputs import Outputs, split

CHECKED_RUNS = 256  # each trial of the process then takes milliseconds
_FEWEST_RUNS = 8
_CHECKED_NUMBERS = 4  # of a series, at even distances: an adjoint is seldom wrong at one step alone
# Inverse lengths in standard deviations, and shares of noise, among which held-out error chooses.
_RATES, _NUGGETS = (0.25, 1.0, 3.0), (1e-8, 1e-4, 1e-2)
# In standard errors. Right gradients scored up to 4.4 on 16 smooth, kinked and heavy-tailed models
# with 12 to 100 runs. Only a front too steep for the runs to show scored more.
_LIMIT = 4.5

Slopes = Float[np.ndarray, "n d"]


def _held_out_slopes(x: Slopes, y: Float[np.ndarray, " n"], given: Slopes) -> tuple[Slopes, float]:
    """The slopes of a Matérn 5/2 process at each run that it leaves out, and its error there."""
    n, d = x.shape
    sizes = np.abs(given).mean(axis=0)
    # The given slopes say which inputs matter, unless they are wrong.
    metrics = sizes / (sizes.sum() or 1) + 0.01 / d, np.full(d, 1 / d)
    best, slopes = np.inf, np.zeros_like(x)
    for metric, rate in itertools.product(metrics, _RATES):
        products = (x * metric) @ x.T
        squares = np.diag(products)
        r = rate * np.sqrt(np.maximum(squares[:, None] + squares - 2 * products, 0))
        covariance = 1 + (1 + r + r**2 / 3) * np.exp(-r)
        for nugget in _NUGGETS:
            precision = np.linalg.inv(covariance + nugget * np.eye(n))
            weights = precision @ y
            misses = weights / np.diag(precision)
            if (error := float(np.sqrt(np.mean(misses**2)))) < best:
                pulls = (weights - misses[:, None] * precision) * (1 + r) * np.exp(-r)
                best = error
                slopes = metric * rate**2 / 3 * (pulls @ x - x * pulls.sum(axis=1)[:, None])
    return slopes, best


def _scores(
    x: Slopes, y: Float[np.ndarray, " n"], given: Slopes, has_slope: np.ndarray
) -> tuple[np.ndarray, float]:
    """How far the given slopes are off, in standard errors: in each input, and in all together."""
    given = given * x.std(axis=0) / y.std()
    x, y = (x - x.mean(axis=0)) / x.std(axis=0), (y - y.mean()) / y.std()
    fitted, error = _held_out_slopes(x, y, given)
    root = np.sqrt(len(x))
    # The process is itself off, by chance and by smoothing, in proportion to its error. The last
    # term passes over differences that are too small to change an index.
    allowance = error * (1.5 / root + 0.1) + 0.002

    def score(pattern: np.ndarray, misfit: np.ndarray) -> np.ndarray:
        """The size of a pattern in the misfit. Both have axes of runs, inputs and trials."""
        pattern = pattern / np.sqrt(np.mean(np.sum(pattern**2, axis=1), axis=0) + 1e-300)
        size = np.mean(np.sum(pattern * misfit, axis=1), axis=0)
        scatter = np.std(np.sum(pattern * (misfit - size * pattern), axis=1), axis=0)
        return np.abs(size) / (scatter / root + allowance)

    fitted = fitted * has_slope
    misfit = given * has_slope - fitted
    scaled = score(fitted[:, None], misfit[:, None])
    shifted = score(np.ones_like(fitted)[:, None], misfit[:, None])
    return np.maximum(scaled, shifted), float(score(fitted[..., None], misfit[..., None])[0])


def disagreement_notes(
    inputs: JointLaw, outputs: Outputs, x: EitherArray, y: EitherArray, gradients: EitherArray
) -> tuple[str, ...]:
    """A sentence for each output whose gradients disagree with its values.

    The arrays are concrete, and have the shapes `(n, d)`, `(n, *output)` and `(n, *output, d)`.
    """
    x, y, gradients = (np.asarray(array, np.float64) for array in (x, y, gradients))
    finished = np.isfinite(gradients + y[..., None]).reshape(len(x), -1).all(axis=1)
    rows = np.flatnonzero(finished)[:CHECKED_RUNS]
    if len(rows) < _FEWEST_RUNS:
        return ()
    varying = np.flatnonzero(np.ptp(x[rows], axis=0) > 0)
    x, has_slope, notes = x[rows][:, varying], np.isin(varying, sloped_inputs(inputs)), []
    parts = zip(
        outputs.parts, split(outputs, y[rows]), split(outputs, gradients[rows]), strict=True
    )
    for name, values, slopes in parts:
        values, slopes = values.reshape(len(x), -1), slopes.reshape(len(x), -1, inputs.dim)
        # Where the values hardly vary, they show rounding and no slopes.
        changing = np.flatnonzero(np.ptp(values, axis=0) > 1e-5 * np.abs(values).max(axis=0))
        chunks = np.array_split(changing, _CHECKED_NUMBERS)
        worst, overall = np.zeros(len(varying)), 0.0
        with one_lapack_thread():
            for k in [chunk[-1] for chunk in chunks if len(chunk)]:
                each, together = _scores(x, values[:, k], slopes[:, k, varying], has_slope)
                worst, overall = np.maximum(worst, each), max(overall, together)
        if max(overall, worst.max()) > _LIMIT:
            order = [k for k in np.argsort(-worst) if worst[k] >= min(_LIMIT, worst.max())]
            notes.append(
                f"The gradients{f' of {name!r}' if name else ''} disagree with the values, most in "
                f"{name_some([inputs.names[varying[k]] for k in order])}, so the results may be "
                "wrong. Check their signs, units and order against js.gradient at one point. If "
                "they are right, the model jumps: leave out derivatives='given'."
            )
    return tuple(notes)
