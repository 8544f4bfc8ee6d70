"""The paper's estimate of a gradient, shrunk under a law that is learned from the same runs.

Along `m` of `n` orthogonal directions, the paper's estimate is the gradient plus nearly normal
error of a known size. Empirical Bayes shrinks each entry under a mixture of normal laws, the
estimator is applied again to the differences that remain unexplained, and so on. This is orthogonal
approximate message passing (Ma and Ping, 2017). docs/methods/sparse.md derives it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxsurr._designs import walsh

_ROUNDS = 36  # the error has settled by then, unless the budget is at the edge of being enough
_DAMPING = 0.5  # of each round's change; without it, few directions can make the rounds swing
_REFITS = 4  # steps of expectation-maximisation on the mixture's weights, in each round
# The mixture's variances, as shares of the gradient's squared norm. A finer grid gains nothing.
_VARIANCES = np.append(4.0 ** -np.arange(16), 0)
_SHARED = np.array([0, 0.75, 0.97])  # the shares of an entry's variance that all points may share
_PRIOR_COUNT = 1.0  # entries, spread over the mixture, so that no size is ever ruled out
_CLASSES = 8  # of entries by their expected size, each with its own mixture and a quarter the last


class SignRows(NamedTuple):
    """Directions for one gradient at each of some points: rows of a Walsh-Hadamard matrix.

    Each input has a random column, and at each point a random sign. Column 0, which is all ones, is
    left free to take up what is the same along every direction: `f(x)` and the mean curvature.
    """

    rows: UInt32[Array, "points m"]
    columns: UInt32[Array, " d"]
    signs: Float[Array, "points d"]

    def direction(self, point: int, number: Array) -> Float[Array, " d"]:
        return self.signs[point] * walsh.entries(self.rows[point, number], self.columns)


def draw_rows(key: PRNGKeyArray, points: int, m: int, d: int) -> SignRows:
    """`m` distinct directions at each point."""
    size = 2 ** d.bit_length()
    for_rows, for_columns, for_signs = jax.random.split(key, 3)
    shuffled = jax.vmap(lambda key: jax.random.permutation(key, np.arange(size, dtype=np.uint32)))
    columns = jax.random.permutation(for_columns, np.arange(1, size, dtype=np.uint32))
    rows = shuffled(jax.random.split(for_rows, points))[:, :m]
    return SignRows(rows, columns[:d], walsh.random_signs(for_signs, (points, d)))


def size_classes(expected: Float[Array, " d"]) -> Int[Array, " d"]:
    """Sort entries by their expected squares. If these are all 0, there is one class."""
    below = jnp.log(expected.max() / expected) / np.log(4).item()
    return jnp.nan_to_num(below, nan=0).clip(0, _CLASSES - 1).astype(jnp.int32)


def _mixture(points: int) -> tuple[Array, Array]:
    """For each law, the variances of an entry's part that the points share, and of the rest."""
    shared = np.outer(_VARIANCES, _SHARED if points > 1 else [0])
    return jnp.asarray(shared.ravel()), jnp.asarray((_VARIANCES[:, None] - shared).ravel())


def _product(first: Array, second: Array) -> Array:
    return jnp.matmul(first, second, precision="highest")


def _shrink(
    raw: Float[Array, "points d"],
    error: Float[Array, ""],
    weights: Float[Array, "classes laws"],
    member: Float[Array, "d classes"],
) -> tuple[Array, Array, Array]:
    """The posterior means and variances of entries seen with this variance; and better weights."""
    points = len(raw)
    shared, own = _mixture(points)
    centre = raw.mean(axis=0)
    apart = raw - centre[None]
    of_apart = own + error
    of_centre = shared + of_apart / points
    cost = centre[:, None] ** 2 / of_centre + jnp.log(of_centre)
    if points > 1:
        cost += (apart**2).sum(axis=0)[:, None] / of_apart + (points - 1) * jnp.log(of_apart)
    likelihood = jnp.exp((cost.min(axis=1, keepdims=True) - cost) / 2)

    def posterior(weights: Array) -> Array:
        joint = likelihood * (weights if len(weights) == 1 else _product(member, weights))
        return joint / joint.sum(axis=1, keepdims=True)

    def refit(_: int, weights: Array) -> Array:
        counts = _product(member.T, posterior(weights)) + _PRIOR_COUNT / len(own)
        return counts / counts.sum(axis=1, keepdims=True)

    weights = jax.lax.fori_loop(0, _REFITS, refit, weights)
    # Each law takes `a * apart + b * centre` off the raw entry. Moments of that small correction
    # keep their digits, where those of the entry itself would not.
    a, b = error / of_apart, error / (points * of_centre)
    variance = error * (1 - a) + a * b * shared
    terms = jnp.stack([a, b, a * a, a * b, b * b, variance], axis=1)
    a, b, aa, ab, bb, variance = _product(posterior(weights), terms).T
    correction = a * apart + b * centre
    between = aa * apart**2 + 2 * ab * apart * centre + bb * centre**2 - correction**2
    return raw - correction, variance + jnp.maximum(between, 0), weights


def recover(
    directions: SignRows,
    values: Float[Array, "points m"],
    noise: Float[Array, ""],
    classes: Int[Array, " d"] | None = None,
) -> tuple[Float[Array, "points d"], Float[Array, "points d"]]:
    """The posterior mean and standard deviation of each input's effect, `step * derivative`.

    `values` are the model's along the directions, and NaN where a run failed. `noise` is the
    standard deviation of their departure from a plane. `classes` are from `size_classes`.
    """
    rows, columns, signs = directions
    (points, d), works = signs.shape, jnp.isfinite(values)
    size, count = 2 ** d.bit_length(), works.sum(axis=1, keepdims=True, dtype=float)
    free = jnp.maximum(count - 1, 1)

    def centred(array: Array) -> Array:
        array = jnp.where(works, array, 0)
        return jnp.where(works, array - array.sum(axis=1, keepdims=True) / jnp.maximum(count, 1), 0)

    def in_columns(entries: Array) -> Array:
        return jnp.zeros((points, size)).at[:, columns].set(entries * signs)

    # Twice, since the first mean is rounded at the size of `f(x)`.
    values = centred(centred(values))
    largest = jnp.abs(values).max(axis=1, keepdims=True)
    values = values / jnp.where(largest > 0, largest, 1)
    norm = jnp.sqrt((values**2).sum(axis=1, keepdims=True) / free)
    values, norm = values / jnp.where(norm > 0, norm, 1), norm * largest
    noise_share = jnp.where(norm > 0, noise / norm, 0).clip(max=1) ** 2
    member = jnp.ones((d, 1)) if classes is None else jax.nn.one_hot(classes, _CLASSES, dtype=float)

    def one_round(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        guess, weights, _mean, _variance = state
        left = centred(values - size * jnp.take_along_axis(walsh.transform(guess), rows, axis=1))
        spread = jax.vmap(lambda row, part: jnp.zeros(size).at[row].set(part))(rows, left)
        raw = guess + size / free * walsh.transform(spread)  # the paper's estimator, on the rest
        # Orthogonal directions cancel part of the sampling error, and none of the noise.
        unexplained, sampled = (left**2).sum(axis=1, keepdims=True) / free, count / size
        error = unexplained * (1 - sampled) + jnp.minimum(noise_share, unexplained) * sampled
        error = (error / free).mean() + jnp.finfo(raw.dtype).eps ** 2
        mean, variance, weights = _shrink(raw[:, columns] * signs, error, weights, member)
        # Less its dependence on `raw`, the next guess has errors that are new to the directions.
        slope = jnp.minimum(variance.sum() / (points * size * error), 0.999)
        better = (in_columns(mean) - slope * raw) / (1 - slope)
        return guess + _DAMPING * (better - guess), weights, mean, variance

    laws, zeros = len(_mixture(points)[0]), jnp.zeros((points, d))
    start = jnp.zeros((points, size)), jnp.full((member.shape[1], laws), 1 / laws), zeros, zeros
    with jax.numpy_rank_promotion("allow"):
        _, _, mean, variance = jax.lax.fori_loop(0, _ROUNDS, one_round, start)
    return mean * norm, jnp.where(count > 2, jnp.sqrt(variance) * norm, jnp.inf)
