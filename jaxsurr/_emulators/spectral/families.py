"""Choosing each input's family: the one that describes its main effect in the fewest terms."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._emulators.spectral.basis import JUMP, KINK, VARIABLES, layered_breaks, orderings
from jaxsurr._emulators.spectral.expansion import take
from jaxsurr._emulators.spectral.rows import resolution

# In units of twice a log likelihood. Plain polynomials win unless another family is clearly better.
_FAMILY_PRICES = (0, 6, 6, 6, 14, 14)
_CAUTIOUS_PRICES = (6, 0, 6, 4, 14, 14)  # where plain polynomials are cut short
_CHANGE_PRICE, _TERM_PRICE = 4, 3
_SMOOTH = 6  # polynomials that are fitted beside a break while its place is sought


def _factor(gram: Float[Array, "*batch k k"]) -> Float[Array, "*batch k k"]:
    identity = np.broadcast_to(np.eye(gram.shape[-1], dtype=bool), gram.shape)
    raised = jnp.where(identity, gram * (1 + 100 * jnp.finfo(gram.dtype).eps) + 1e-25, gram)
    return jax.lax.linalg.cholesky(raised, symmetrize_input=False)


def _knots(
    t: Float[Array, "layers n"],
    order: Int[Array, " n"],
    probes: Float[Array, "smooth+q layers n"],
    weight: Float[Array, "layers n"],
) -> Float[Array, " 2"]:
    """Where a hinge, and where a step, best matches the residual of a low polynomial.

    `probes` are that polynomial's orthonormal columns, then the residuals. Running sums over the
    runs in the `order` of `t` give the gain in every gap, and its best hinge in closed form.
    """
    n, line, eps = t.shape[1], t * weight, jnp.finfo(t.dtype).eps
    with_step = jnp.concatenate([probes[:, 0], weight[:1], line[:1]]) * weight[:1]
    with_line = jnp.sum(jnp.concatenate([probes, line[None]]) * line[None], axis=1)
    rows = take(jnp.concatenate([t[:1], with_step, with_line]).T, order)
    sums = jax.lax.scan(lambda s, row: (s + row, s + row), jnp.zeros_like(rows[0]), rows)[1]
    edge = min(max(5, n // 50), n // 4)
    low, high, sums = rows[edge : -edge - 1, 0], rows[edge + 1 : -edge, 0], sums[edge : -edge - 1]
    step, line = sums[:, 1 : len(probes) + 3], sums[:, len(probes) + 3 :]

    def product(a: Array, b: Array, part: range) -> Array:
        return sum((a[:, k] * b[:, k] for k in part), jnp.zeros(()))

    # A hinge is `line - knot * step`. Its gain is a ratio of two quadratics in the knot.
    pairs, smooth = ((step, step), (step, line), (line, line)), range(_SMOOTH)
    a0, a1, a2 = (product(a, b, range(_SMOOTH, len(probes))) for a, b in pairs)
    norms = step[:, -2] * (1 + 100 * eps), step[:, -1], line[:, -1] * (1 + 100 * eps)
    b0, b1, b2 = (norm - product(a, b, smooth) for norm, (a, b) in zip(norms, pairs, strict=True))
    best = (a0 * b2 - a1 * b1) / (a0 * b1 - a1 * b0)
    middle = (low + high) / 2
    best = jnp.where(jnp.isnan(best), middle, jnp.clip(best, low, high))
    kink = (a2 - 2 * best * a1 + best**2 * a0) / (b2 - 2 * best * b1 + best**2 * b0)
    gains = jnp.stack([kink, a0 / b0])
    found = jnp.argmax(jnp.where(jnp.isfinite(gains) & (high > low)[None], gains, 0), axis=1)
    return jnp.take_along_axis(jnp.stack([best, middle]), found[:, None], 1, mode="clip")[:, 0]


def choose_family(
    t: Float[Array, "layers n"],
    order: Int[Array, " n"],
    polynomials: Float[Array, "4 degree+1 layers n"],
    y: Float[Array, "q layers n"],
    weight: Float[Array, "layers n"],
    allowed: Int[Array, " 6"],
    current: Int[Array, ""],
    locked: Bool[Array, ""],
    count: Float[Array, ""],
) -> tuple[Int[Array, ""], Float[Array, ""], Int[Array, ""]]:
    """The family, knot and number of terms that best fit `y` as `weight` times a function of `t`.

    Each family may use `allowed` functions, and `count` rows are in use. If `locked`, the
    `current` family stays.
    """
    size, y = polynomials.shape[1], y.reshape(len(y), -1)
    smooth = (polynomials * weight[None, None]).reshape(VARIABLES, size, -1)
    grams, crosses = smooth @ smooth.mT, smooth @ y.T
    identity = jnp.eye(_SMOOTH, dtype=y.dtype)
    inverse = solve_triangular(_factor(grams[0, :_SMOOTH, :_SMOOTH]), identity, lower=True)
    low = inverse @ smooth[0, :_SMOOTH]
    probes = jnp.concatenate([low, y - (inverse @ crosses[0, :_SMOOTH]).T @ low])
    knots = _knots(t, order, probes.reshape(-1, *t.shape), weight)

    # Extend the plain polynomials by the hinge and the step at each knot.
    extra = (jax.vmap(layered_breaks, (None, 0))(t, knots) * weight[None, None]).reshape(4, -1)
    border = extra @ jnp.concatenate([smooth[0], extra, y]).T
    whole = jnp.block([[grams[0], border[:, :size].T, crosses[0]], [border]])
    used = orderings(size - 1)[KINK:]
    used[1] += 2 * (used[1] >= size)
    grams = jnp.concatenate([grams, whole[used[:, :, None], used[:, None]]])
    factor = _factor(grams)
    parts = solve_triangular(
        factor, jnp.concatenate([crosses, whole[used, size + 4 :]]), lower=True
    )

    sums, total = np.triu(np.ones((size, size), y.dtype)), jnp.sum(y**2)
    errors = jnp.maximum(total - jnp.sum(parts**2, axis=-1) @ sums, 0)
    errors += 1000 * jnp.finfo(y.dtype).eps * total + resolution() * count
    # A function that is large only where there are no runs costs more.
    plain = np.array([0, 1, 2, 3, 0, 0])[:, None]
    degrees = orderings(size - 1) * (orderings(size - 1) < size)
    doubt = (factor[0, 0, 0] / factor[plain, degrees, degrees]) ** 2
    prices = (_TERM_PRICE + jnp.where(doubt < 1e9, doubt, 1e9)) @ sums
    own = jnp.where(allowed[0] < size - 1, np.array(_CAUTIOUS_PRICES), np.array(_FAMILY_PRICES))
    own = (own + jnp.where(locked, 1e12, _CHANGE_PRICE) * (jnp.arange(JUMP + 1) != current)).astype(
        y.dtype
    )
    scores = (count - np.arange(size, dtype=y.dtype))[None] * jnp.log(errors / errors[0, 0])
    scores += prices + own[:, None]
    barred = jnp.isnan(scores) | (np.arange(size)[None] > allowed[:, None])
    best = jnp.argmin(jnp.where(barred, jnp.inf, scores)).astype(jnp.int32)
    family, terms = jax.lax.div(best, np.int32(size)), jax.lax.rem(best, np.int32(size))
    return family, jnp.where(family == JUMP, knots[1], knots[0]), terms
