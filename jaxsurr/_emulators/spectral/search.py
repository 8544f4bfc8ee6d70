"""The search for an expansion: refit in rounds, keep the best, and stop when that stops helping."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._emulators.spectral.refit import FitProblem, Iterate, Trial, first_iterate, refit
from jaxsurr._emulators.spectral.rows import COUPLING, linearise
from jaxsurr._emulators.spectral.stepwise import free_share
from jaxsurr._emulators.spectral.tuning import TUNING
from jaxsurr._emulators.spectral.weights import RowWeights, choose_weights


class _SearchState(NamedTuple):
    """What one round hands to the next, beside the iterate that it is to judge."""

    rounds: Int[Array, ""]  # the refits so far
    stalled: Int[Array, ""]  # the rounds in a row without progress
    relative: Bool[Array, ""]  # whether the error may be taken as relative, with uneven weights
    going: Bool[Array, ""]
    locked: Bool[Array, " d"]  # the inputs whose family may no longer change
    best: Iterate
    best_score: Float[Array, ""]


def _drop_uneven_weights_if_rough(
    state: _SearchState, trial: Trial, residual: Float[Array, "q blocks n"], used: Array
) -> tuple[_SearchState, Bool[Array, ""]]:
    """Go on with even weights if the fit stays rough, for then uneven ones bias it.

    Also returns whether that happened in this round, which restarts the comparison of scores.
    """
    is_uneven = trial.weights.rows[0].max() > 1
    is_rough = xp.sum(residual[:, 0] ** 2 @ used) > TUNING.rough_error * used.sum()
    is_late = (state.stalled > 0) | (state.rounds == TUNING.max_rounds - 2)
    restart = state.relative & is_uneven & is_rough & is_late
    return state._replace(relative=state.relative & ~restart), restart


def _score(trial: Trial, weights: RowWeights, rounds: Array) -> Float[Array, ""]:
    """The log of a generalised cross-validation error: lower is better.

    The first guess is no expansion yet, so it scores infinity.
    """
    freedom = free_share(trial.active.sum(), trial.weights.effective)
    return xp.where(rounds > 0, weights.log_error - 2 * xp.log(freedom), xp.inf)


def _count_stall(state: _SearchState, score: Array, restart: Array) -> _SearchState:
    """Count a round that brought no clear progress. The first round and a restart are excused."""
    progressed = score < state.best_score - TUNING.least_progress
    excused = restart | (state.rounds == 0)
    return state._replace(stalled=xp.where(excused | progressed, 0, state.stalled + 1))


def _keep_if_best(
    state: _SearchState, current: Iterate, score: Array, restart: Array
) -> _SearchState:
    """Remember the iterate if it is the best so far. A restart voids the earlier scores."""
    is_best = (score < state.best_score) | (restart & xp.isfinite(score))
    best, best_score = loops.cond(
        is_best, lambda: (current, score), lambda: (state.best, state.best_score)
    )
    return state._replace(best=best, best_score=best_score)


def _lock_harmful_changes(
    state: _SearchState, trial: Trial, score: Array
) -> tuple[_SearchState, Bool[Array, ""]]:
    """If the score rose after a change of family, forbid those inputs to change again.

    Also returns whether it did, in which case the search must go back to its best iterate.
    """
    changed = trial.basis.family != state.best.trial.basis.family
    undo = (score > state.best_score + TUNING.setback) & xp.any(changed & ~state.locked)
    # The next round judges the best iterate again and sees no progress, which brings -1 up to 0.
    stalled = xp.where(undo, -1, state.stalled)
    return state._replace(locked=state.locked | (undo & changed), stalled=stalled), undo


def _should_go_on(state: _SearchState, tolerance: Array) -> Bool[Array, ""]:
    """Whether rounds are left, the last ones helped, and the error is still too large."""
    has_rounds = state.rounds < TUNING.max_rounds
    is_improving = state.stalled < TUNING.patience
    return has_rounds & is_improving & (state.best_score > xp.log(tolerance))


def _one_round(
    problem: FitProblem, tolerance: Array, current: Iterate, state: _SearchState
) -> tuple[Iterate, _SearchState]:
    """Judge the current iterate, then do one of three things.

    - Stop, if it is good enough or the search has stalled or run out of rounds.
    - Go back to the best iterate, if a change of family did harm. That uses up no round.
    - Otherwise refit.
    """
    trial = current.trial
    product = linearise(current.effects[:, :, 0], trial.coefficients[COUPLING, 0])
    residual, fitted_product = current.remainder, None
    if problem.sizes.has_product:
        residual, fitted_product = residual - product.value[None], product

    state, restart = _drop_uneven_weights_if_rough(state, trial, residual, problem.used)
    weights = choose_weights(residual, problem.used, fitted_product, state.relative)
    score = _score(trial, weights, state.rounds)
    state = _count_stall(state, score, restart)
    state = _keep_if_best(state, current, score, restart)
    state, undo = _lock_harmful_changes(state, trial, score)

    going = _should_go_on(state, tolerance)
    following = loops.cond(
        going & ~undo,
        functools.partial(refit, problem, current, product, residual, weights, state.locked),
        lambda: state.best,
    )
    return following, state._replace(rounds=state.rounds + ~undo, going=going)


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


def search(problem: FitProblem, tolerance: Float[Array, ""]) -> Trial:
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
