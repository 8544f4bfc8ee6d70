"""How an expansion changes when its runs do: the derivative through a fit.

The families, knots and weights are held, and the coefficients move by a regression with a Gaussian
prior. A change may need terms that the results did not, such as those of an idle input, so the
unused rows get spare terms with coefficients of 0.

Most parameters move a function in one of a few ways. They scale it or shift an input, by an amount
that may grow along another input: that turns a ridge, or wakes an idle input. Each such `shift`
moves many coefficients together, so a few runs can find it where they could not find each one.
"""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import (
    cho_solve,
    cholesky,
    solve_lower,
    stop_gradient,
    top_k,
)
from jaxsurr._backend.tangents import instead_if_differentiated
from jaxsurr._emulators.moments import joint_points
from jaxsurr._emulators.spectral.basis import (
    RunTables,
    make_basis,
    of_family,
    standardise,
    variables,
)
from jaxsurr._emulators.spectral.candidates import with_spare_terms
from jaxsurr._emulators.spectral.refit import Trial
from jaxsurr._emulators.spectral.rows import RESERVED
from jaxsurr._emulators.spectral.tuning import TUNING
from jaxsurr._inputs.joint import JointLaw


def _with_rows(trial: Trial, count: int) -> Trial:
    """The trial with `count` more unused rows."""
    rows = ((0, count), (0, 0))
    return trial._replace(
        terms=xp.pad(trial.terms, rows),
        active=xp.pad(trial.active, rows[0]),
        coefficients=xp.pad(trial.coefficients, rows),
    )


def _with_spares(trial: Trial) -> tuple[Trial, Float[Array, " k"]]:
    """The trial with spare terms in its unused rows, and the likely size of each term's change."""
    sizes = xp.sqrt(xp.mean(trial.coefficients**2, axis=1))
    terms, likely = with_spare_terms(trial.terms, trial.active, sizes, *trial.basis.mix.shape[:2])
    return trial._replace(terms=terms), likely


def _shifts(inputs: JointLaw, trial: Trial, likely: Array) -> Float[Array, "k shifts"]:
    """The coefficients of 1, the fit and each of its slopes, times 1 and each input."""
    x = joint_points(inputs, 2 ** (4 * len(likely) - 1).bit_length())  # four points for each term

    def coded(x: Array) -> Array:
        return of_family(variables(inputs, x), trial.basis.family)

    values, pull = jax.vjp(lambda x: trial.expansion()(coded(x)), x)
    slopes = inputs.narrow(pull(xp.ones_like(values))[0] * inputs.std[None]).T
    slopes = slopes / xp.sqrt(xp.sum(slopes**2) / len(x) + 1e-12)
    one = xp.ones_like(values)
    moved = xp.concatenate([one, values, slopes])
    amounts = xp.concatenate([one, standardise(inputs, x)])
    targets = (moved[:, None] * amounts[None]).reshape(-1, len(x))

    columns = trial.linearised(trial.basis(coded(x))[None])[0][:, 0] * (likely > 0)[:, None]
    gram = columns @ columns.T
    # The coupling's column is nearly a sum of others, and that of an empty row is 0.
    gram = gram + xp.diag(1e-4 * (xp.diag(gram) + 1))
    return xp.nan_to_num(cho_solve(cholesky(gram), columns @ targets.T))


def _follows_shifts(trial: Trial, y: Array) -> bool:
    """With many outputs no shift is shared, and runs with slopes need no help."""
    d = len(trial.basis.family)
    return y.shape[:2] == (1, 1) and trial.terms.shape[1] > 1 and d <= TUNING.most_shifted_inputs


def _prior(
    tables: RunTables, trial: Trial, y: Array
) -> tuple[Trial, Float[Array, " k"], Float[Array, "k shifts"]]:
    """The trial with spare terms, the likely change of each term alone, and the shifts."""
    if not _follows_shifts(trial, y):
        trial, likely = _with_spares(trial)
        return trial, likely, xp.zeros((len(likely), 0), likely.dtype)
    pool, likely = _with_spares(_with_rows(trial, TUNING.spare_rows_tried))
    shifts = _shifts(tables.inputs, pool, likely)
    stays = pool.active | (np.arange(len(likely)) < RESERVED)
    worth = xp.where(stays, xp.inf, likely**2 + xp.sum(shifts**2, axis=1))
    kept = top_k(worth, len(trial.terms))[1]
    return trial._replace(terms=pool.terms[kept]), likely[kept], shifts[kept]


def _following(trial: Trial, tables: RunTables, y: Float[Array, "q blocks n"]) -> Trial:
    """The same function, whose coefficients follow the data as in a Gauss-Newton step."""
    trial, likely, shifts = _prior(stop_gradient(tables), trial, y)
    family, knot = trial.basis.family, trial.basis.knot
    trial = trial._replace(basis=make_basis(tables.inputs, tables.recurrences, family, knot))
    columns, residual = trial.least_squares(tables, y, likely > 0)

    misfit = stop_gradient(xp.sum(residual**2)) / (trial.weights.effective * len(y))
    is_sure = trial.active & (misfit < TUNING.exact_misfit)
    alone = xp.diag(likely * xp.where(is_sure, TUNING.exact_trust, 1))
    root = xp.concatenate([alone, TUNING.shift_size * shifts], axis=1)  # of the prior covariance
    causes, noise = stop_gradient(columns).T @ root, misfit + TUNING.least_change_misfit
    # The shifts are sums of the terms, so the normal equations would lose all digits in float32.
    ridge = xp.sqrt(noise) * xp.eye(root.shape[1], dtype=root.dtype)
    q, r = xp.linalg.qr(xp.concatenate([causes, ridge]))
    change = residual - stop_gradient(residual)
    step = root @ solve_lower(r.T, (change @ q[: len(causes)]).T, transposed=True)
    return trial._replace(coefficients=trial.coefficients + step)


def differentiable(trial: Trial, tables: RunTables, y: Float[Array, "q blocks n"]) -> Trial:
    """The trial as a function of its data, with room for the terms that a change may need."""
    if _follows_shifts(trial, y):
        trial = _with_rows(trial, TUNING.spare_rows)
    return instead_if_differentiated(_following, trial, tables, y)
