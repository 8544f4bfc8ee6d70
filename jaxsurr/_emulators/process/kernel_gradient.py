"""The likelihood of given features with its derivatives: the costly part of `gradient.py`.

Each `by_x` is the derivative of the loss with respect to `x`.
"""

from typing import NamedTuple

import numpy as np

from jaxsurr._backend.primitives import blas, lapack
from jaxsurr._emulators.process.covariance import MATERN, distance_shift
from jaxsurr._emulators.process.likelihood import profiled

_SMALL_TRIANGLE = 128  # LAPACK inverts a larger one at a third of the speed of its products
_POWERS = np.arange(-3, 5)  # of the distance, in the kernel and its first three derivatives


class Given(NamedTuple):
    """What the likelihood takes besides the features."""

    y: np.ndarray
    noise: np.ndarray  # the variance of each row's
    shares: np.ndarray  # of the rows of `MATERN`


class Likelihood(NamedTuple):
    """`profiled` for some rows, with its derivatives."""

    value: float
    weights: np.ndarray
    by_y: np.ndarray
    by_noise: np.ndarray  # of each row


class KernelGradient(NamedTuple):
    """The derivatives with respect to what the prior covariance is made of."""

    by_positions: np.ndarray
    by_shares: np.ndarray  # up to a constant, since they sum to 1
    by_directions: np.ndarray


def _invert_triangle(lower: np.ndarray) -> None:
    """Invert a lower triangular matrix in place, by halves."""
    if len(lower) <= _SMALL_TRIANGLE:
        lower[:] = lapack().dtrtri(lower, lower=True)[0]
        return
    half = len(lower) // 2
    first, corner, second = lower[:half, :half], lower[half:, :half], lower[half:, half:]
    _invert_triangle(first)
    _invert_triangle(second)
    left = blas().dtrmm(-1, second, corner, lower=True)
    corner[:] = blas().dtrmm(1, first, left, side=1, lower=True, overwrite_b=True)


def _likelihood(
    prior: np.ndarray, noise: np.ndarray, y: np.ndarray
) -> tuple[Likelihood, np.ndarray]:
    """Overwrites `prior`, whose upper half is read, with the second result.

    That is a triangle which, added to its transpose, is the derivative by the covariance.
    """
    count = len(y)
    prior.ravel()[:: count + 1] += noise
    factor, failed = lapack().dpotrf(prior.T, lower=True, overwrite_a=True)
    weights = lapack().dpotrs(factor, y, lower=True)[0]
    quadratic = np.sum(weights * y, axis=0)
    value = np.nan if failed else profiled(quadratic, 2 * np.log(factor.diagonal()).sum(), count)

    live = quadratic != 0
    precisions = count / np.where(live, quadratic, 1)
    _invert_triangle(factor)
    inverse = lapack().dlauum(factor, lower=True, overwrite_c=True)[0]
    scaled = weights * np.sqrt(precisions)
    half = blas().dsyrk(-1 / 2, scaled, live.sum() / 2, inverse, lower=True, overwrite_c=True).T
    by_noise = half.diagonal().copy()
    half.ravel()[:: count + 1] /= 2
    return Likelihood(float(value), weights, weights * precisions, by_noise), half


def _distances(positions: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    shift, norms = distance_shift(positions.dtype), np.sum(positions**2, axis=1, keepdims=True)
    ones = np.ones_like(norms)
    left, right = np.hstack([-2 * positions, norms, ones]), np.hstack([positions, ones, norms])
    right[:, -1] += shift
    r = np.empty((len(left), len(left))) if out is None else out
    np.matmul(left, right.T, out=r)
    return np.sqrt(np.maximum(r, shift, out=r), out=r)


def _by_positions(pulls: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """From `pulls`, the derivatives by the squared distances, which need not be symmetric."""
    with_ones = np.hstack([positions, np.ones((len(positions), 1))])
    sums = pulls @ with_ones + pulls.T @ with_ones
    return 2 * (sums[:, -1:] * positions - sums[:, :-1])


def _polynomial(r: np.ndarray, coefficients: tuple[float, ...], out: np.ndarray) -> np.ndarray:
    """Horner's rule in place, for coefficients from the constant up."""
    np.multiply(r, coefficients[-1], out=out)
    for coefficient in coefficients[-2:0:-1]:
        out += coefficient
        out *= r
    out += coefficients[0]
    return out


def of_values(positions: np.ndarray, given: Given) -> tuple[Likelihood, KernelGradient]:
    """For a value at each position."""
    y, noise, shares = given
    c2, c3, c4 = shares @ MATERN
    # The matrices share one allocation and are changed in place, which halves the time.
    r, decay, prior = np.empty((3, len(y), len(y)))
    np.exp(np.negative(_distances(positions, r), out=decay), out=decay)
    _polynomial(r, (1, 1, c2, c3, c4), prior)
    prior *= decay
    found, half = _likelihood(prior, noise, y)

    half *= decay
    pulls = _polynomial(r, (2 * c2 - 1, 3 * c3 - c2, 4 * c4 - c3, -c4), decay)
    pulls *= half
    by_coefficients = [2 * np.vdot(np.multiply(half, r, out=half), r) for _ in range(3)]
    by_positions = _by_positions(pulls, positions)
    return found, KernelGradient(by_positions, MATERN @ by_coefficients, by_positions[:0])


def _derivative_table() -> np.ndarray:
    """The factors of `r ** _POWERS * exp(-r)`, as `(derivative, row of MATERN, power)`.

    The derivatives are by the squared distance, which is `1 / (2 r)` times that by `r`.
    """
    table = [np.hstack([np.zeros((3, 3)), np.ones((3, 2)), MATERN])]
    for _ in range(3):
        by_r = np.roll(table[-1] * _POWERS, -1, axis=1) - table[-1]
        table.append(np.roll(by_r, -1, axis=1).round(15) / 2)  # what cancels must be exactly 0
    return np.array(table)


_DERIVATIVES = _derivative_table()


def of_values_and_slopes(
    positions: np.ndarray, directions: np.ndarray, owners: np.ndarray, given: Given
) -> tuple[Likelihood, KernelGradient]:
    """For a value at each position, then slopes along `directions` at the positions `owners`."""
    (y, noise, shares), n, r = given, len(positions), _distances(positions)
    terms = np.empty((len(_POWERS), n, n))
    terms[0] = np.exp(-r) / (r * r * r)
    for k in range(1, len(terms)):
        np.multiply(terms[k - 1], r, out=terms[k])
    derivatives = np.tensordot(shares @ _DERIVATIVES, terms, 1)
    first, second = derivatives[1][owners], derivatives[2][owners]

    # The difference between a slope's position and each other one, along its direction.
    along = np.sum(directions * positions[owners], axis=1, keepdims=True) - directions @ positions.T
    along_back, inner = along.T[owners], directions @ directions.T
    both = along_back * along_back.T
    first_of_pair, second_of_pair = first.T[owners], second.T[owners]
    prior = np.zeros((len(y), len(y)))
    prior[:n, :n], prior[:n, n:] = derivatives[0], 2 * (first * along).T
    prior[n:, n:] = 4 * second_of_pair * both - 2 * first_of_pair * inner
    found, half = _likelihood(prior, noise, y)

    by_mixed, by_pair = 4 * half[:n, n:].T, half[n:, n:] + half[n:, n:].T
    to_owner = np.eye(n)[owners]  # a product with it sums over the slopes at each position
    by_derivatives = [
        2 * half[:n, :n],
        to_owner.T @ (by_mixed * along - 2 * (by_pair * inner) @ to_owner),
        4 * to_owner.T @ ((by_pair * both) @ to_owner),
    ]
    moments = np.reshape(by_derivatives, (3, -1)) @ terms.reshape(len(terms), -1).T
    pulls = np.sum(by_derivatives * derivatives[1:], axis=0)
    np.fill_diagonal(pulls, 0)  # the third derivative has a pole there

    by_along = by_mixed * first + 8 * (by_pair * second_of_pair * along_back) @ to_owner
    by_own = by_along.sum(axis=1, keepdims=True)
    by_directions = by_own * positions[owners] - by_along @ positions
    by_directions -= 4 * (by_pair * first_of_pair) @ directions
    by_positions = _by_positions(pulls, positions) + (by_own * to_owner - by_along).T @ directions
    by_shares = np.einsum("dsp,dp->s", _DERIVATIVES[:3], moments)
    return found, KernelGradient(by_positions, by_shares, by_directions)
