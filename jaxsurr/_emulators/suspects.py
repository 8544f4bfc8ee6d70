"""Warnings about an output's results: a wild one, a code for failure, or a span of decades."""

import numpy as np

from jaxsurr._core.diagnostics import describe_point
from jaxsurr._emulators.runs import FOLDS, MIN_RUNS, CrossFit
from jaxsurr._inputs.joint import JointLaw

OPENING = "The results "  # of each of these warnings, which are of one output and not of all
_CODE_GAP = 2  # a code lies this many times the range of the other results away from them
# A wild result is missed by this many times the most in its fold, and it makes the other folds'
# typical errors this many times larger. Either alone happens at a kink or in a heavy tail.
_WILD_MISS, _WILD_HARM = 15, 2.5
_HARMLESS = 1e-3  # of the interquartile range; a fit that is closer has not been spoilt
_DECADES = 2


def _code(y: np.ndarray) -> tuple[int, int] | None:
    """A run and a column with a value that several runs share, far from all the others."""
    for signed in (y, -y):
        tied = signed == signed.max(axis=0)
        rest = np.where(tied, signed.min(axis=0), signed).max(axis=0)
        far = signed.max(axis=0) - rest > _CODE_GAP * (rest - signed.min(axis=0))
        for column in np.flatnonzero(far & (tied.sum(axis=0) > 1) & (tied.mean(axis=0) < 0.5)):
            if len(np.unique(y[:, column])) > MIN_RUNS:  # unlike an outcome of 0 or 1
                return int(tied[:, column].argmax()), int(column)
    return None


def _wild(values: np.ndarray, misses: np.ndarray, folds: np.ndarray) -> tuple[int, int] | None:
    """A run and a column that no fit predicts, and that spoils the fits which have seen it.

    A true extreme of the model is missed too, but the fits that have seen it are no worse.
    """
    run, column = np.unravel_index(misses.argmax(), misses.shape)
    misses, beside = misses[:, column], (folds == folds[run]) & (np.arange(len(folds)) != run)
    if beside.sum() < FOLDS or not misses[run] > max(0.5, _WILD_MISS * misses[beside].max()):
        return None
    spread = np.ptp(np.quantile(values[:, column], [0.25, 0.75]))
    without = max(np.median(misses[beside]), _HARMLESS * spread)
    harm = np.median(misses[folds != folds[run]]) > _WILD_HARM * without
    return (int(run), int(column)) if harm else None


def result_notes(
    inputs: JointLaw, x: np.ndarray, y: np.ndarray, cross: CrossFit, is_poor: bool
) -> tuple[str, ...]:
    """A sentence on what is odd about the results `y`, from the fit that gave `cross`."""
    rows = np.flatnonzero(cross.folds[: len(y)] > 0)
    if len(rows) < MIN_RUNS or not np.any(cross.scale > 0):
        return ()
    y = y.reshape(len(y), -1)[rows].astype(float)
    misses = np.abs(np.asarray(cross.residuals)[:, rows].T) * (np.asarray(cross.scale) > 0)
    code = _code(y)
    if found := code or _wild(
        np.asarray(cross.values)[:, rows].T, misses, np.asarray(cross.folds)[rows]
    ):
        run, value = rows[found[0]], y[found]
        what = "one that the other runs do not explain"
        if code:
            what = f"what may be a code for failure, in {np.sum(y[:, code[1]] == value)} runs"
        return (
            f"{OPENING}include {what}: run {run} (counted from 0) gave {value:.6g}, at "
            f"{describe_point(x[run], inputs)}. It bears heavily on the fit. If it is no true "
            "result, make it NaN and pass on_failure='drop'.",
        )
    if is_poor and y.min() > 0 and (span := np.ptp(np.log10(y), axis=0).max()) > _DECADES:
        return (f"{OPENING}span {span:.1f} decades: their logarithm may be fitted far better.",)
    return ()
