"""The search for an expansion: refit in rounds, keep the best, and stop when that stops helping."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import cho_solve, cholesky, stop_gradient
from jaxsurr._emulators.spectral.basis import RunTables
from jaxsurr._emulators.spectral.expansion import Expansion
from jaxsurr._emulators.spectral.refit import FitProblem, Iterate, Trial, first_iterate, refit
from jaxsurr._emulators.spectral.rows import (
    COUPLING,
    choose_weights,
    linearise,
)
from jaxsurr._emulators.spectral.stepwise import free_share
from jaxsurr._emulators.spectral.tangent import differentiable
from jaxsurr._emulators.spectral.tuning import TUNING


class _SearchState(NamedTuple):
    """What one round hands to the next, beside the iterate that it is to judge."""

    rounds: Int[Array, ""]  # the refits so far
    stalled: Int[Array, ""]  # the rounds in a row without progress
    relative: Bool[Array, ""]  # whether the error may be taken as relative, with uneven weights
    going: Bool[Array, ""]
    locked: Bool[Array, " d"]  # the inputs whose family may no longer change
    best: Iterate
    best_score: Float[Array, ""]


def _one_round(
    problem: FitProblem, tolerance: Array, current: Iterate, state: _SearchState
) -> tuple[Iterate, _SearchState]:
    """Judge the current iterate. Then stop, go back to the best iterate, or refit."""
    trial, used, rounds = current.trial, problem.used, state.rounds
    product = linearise(current.effects[:, :, 0], trial.coefficients[COUPLING, 0])
    residual, fitted_product = current.remainder, None
    if problem.sizes.has_product:
        residual, fitted_product = residual - product.value[None], product

    # Uneven weights bias a fit that stays rough. Going on with even ones voids the earlier scores.
    is_uneven = trial.weights.rows[0].max() > 1
    is_rough = xp.sum(residual[:, 0] ** 2 @ used) > TUNING.rough_error * used.sum()
    is_late = (state.stalled > 0) | (rounds == TUNING.max_rounds - 2)
    restart = state.relative & is_uneven & is_rough & is_late
    relative = state.relative & ~restart
    weights = choose_weights(residual, used, fitted_product, relative)

    # The log of the generalised cross-validation error. The first guess is no expansion yet.
    freedom = free_share(trial.active.sum(), trial.weights.effective)
    score = xp.where(rounds > 0, weights.log_error - 2 * xp.log(freedom), xp.inf)
    progressed = (score < state.best_score - TUNING.least_progress) | restart | (rounds == 0)
    is_best = (score < state.best_score) | (restart & xp.isfinite(score))
    best, best_score = loops.cond(
        is_best, lambda: (current, score), lambda: (state.best, state.best_score)
    )

    # A change of family that did harm is undone, in no round, and those inputs change no more.
    changed = trial.basis.family != best.trial.basis.family
    undo = (score > best_score + TUNING.setback) & xp.any(changed & ~state.locked)
    locked = state.locked | (undo & changed)
    # The next round judges the best iterate again and sees no progress, which brings -1 up to 0.
    stalled = xp.where(undo, -1, xp.where(progressed, 0, state.stalled + 1))

    going = (rounds < TUNING.max_rounds) & (stalled < TUNING.patience)
    going = going & (best_score > xp.log(tolerance))
    step = functools.partial(refit, problem, current, product, residual, weights, locked)
    following = loops.cond(going & ~undo, step, lambda: best)
    rounds = xp.where(undo, rounds, rounds + 1)
    return following, _SearchState(rounds, stalled, relative, going, locked, best, best_score)


def _run_rounds(problem: FitProblem, tolerance: Array, first: Iterate) -> tuple[Trial, Array]:
    """The best trial that rounds from `first` reach, and its score."""
    state = _SearchState(
        rounds=xp.array(0),
        stalled=xp.array(0),
        relative=xp.array(True),
        going=xp.array(True),
        locked=xp.zeros(len(problem.tables.order), bool),
        best=first,
        best_score=xp.full((), np.inf, problem.y.dtype),
    )
    _, state = loops.while_loop(
        lambda pair: pair[1].going,
        lambda pair: _one_round(problem, tolerance, *pair),
        (first, state),
    )
    return state.best.trial, state.best_score


def _search(problem: FitProblem, tolerance: Float[Array, ""]) -> Trial:
    """The best expansion found. An error below `tolerance` of the variance is good enough.

    High polynomials of an input with tails can fit the runs and be far off beyond them, which no
    held-out run shows. So the first attempt goes without them. If any were left out, a second has
    them, and wins only if its error is far smaller. The two are one loop, which compiles once.
    """
    tables, first = problem.tables, first_iterate(problem)
    degree = tables.recurrences.shape[2]
    attempts = 1 + xp.any(tables.allowed < degree)

    def attempt(state: tuple[Array, Trial, Array]) -> tuple[Array, Trial, Array]:
        count, best, best_score = state
        limited = tables._replace(allowed=xp.where(count > 0, degree, tables.allowed))
        trial, score = _run_rounds(problem._replace(tables=limited), tolerance, first)
        wins = (count == 0) | (score < best_score - TUNING.tail_polynomial_gain)
        return count + 1, *loops.cond(wins, lambda: (trial, score), lambda: (best, best_score))

    def unfinished(state: tuple[Array, Trial, Array]) -> Array:
        count, _, best_score = state
        return (count < attempts) & (best_score > xp.log(tolerance))

    start = xp.array(0), first.trial, xp.full((), np.inf, problem.y.dtype)
    return loops.while_loop(unfinished, attempt, start)[1]


def _for_all_outputs(tables: RunTables, y: Float[Array, "q blocks n"], trial: Trial) -> Trial:
    """The least-squares coefficients of each output, on terms that were chosen for others."""
    trial = trial._replace(coefficients=xp.zeros((len(trial.terms), len(y))))
    columns, target = trial.least_squares(tables, y, trial.active)
    gram = columns @ columns.T
    gram = gram + xp.diag(10 * xp.finfo(y.dtype).eps * xp.diag(gram) + ~trial.active)
    return trial._replace(coefficients=cho_solve(cholesky(gram), columns @ target.T))


def fit_expansion(problem: FitProblem, tolerance: Float[Array, ""]) -> Expansion:
    """Search for an expansion, and make it differentiable in the data.

    With many outputs, random mixtures of them choose the terms, and one solve then fits them all.
    """
    tables, y = stop_gradient((problem.tables, problem.y))
    if len(y) > TUNING.output_mixtures:
        sketch = np.random.RandomState(0).standard_normal((TUNING.output_mixtures, len(y)))
        mixed = xp.tensordot(xp.asarray(sketch / np.sqrt(sketch.size), float), y, 1)
        trial = _search(problem._replace(tables=tables, y=mixed), tolerance)
        trial = _for_all_outputs(tables, y, trial)
    else:
        trial = _search(problem._replace(tables=tables, y=y), tolerance)
    return differentiable(trial, problem.tables, problem.y).expansion()
