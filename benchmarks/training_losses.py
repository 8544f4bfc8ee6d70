"""Losses to train, in float32: one half to develop the self-tuning step on, and one to report on.

Each is about 0 at best. `unit` is the size of the parameters, on which the grids of learning rates
and of the peers' steps are centred.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree


class Problem(NamedTuple):
    """`observed(params, key)` is what an optimiser sees, where that is not the `loss` itself."""

    loss: Callable
    start: object
    unit: float = 1.0
    observed: Callable | None = None


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def with_noise(loss, level):
    """Noise that differs at every point, which a shared key does not cancel."""

    def observed(params, key):
        words = jax.lax.bitcast_convert_type(ravel_pytree(params)[0], jnp.uint32)
        words = (words ^ words >> 15) * (2 * jnp.arange(words.size, dtype=jnp.uint32) + 747796405)
        return loss(params) + level * jax.random.normal(jax.random.fold_in(key, words.sum()))

    return observed


def layers(seed, *sizes):
    pairs = enumerate(zip(sizes, sizes[1:], strict=False))
    return [
        {"w": normal(seed + k, a, b) / np.float32(a**0.5), "b": np.zeros(b, np.float32)}
        for k, (a, b) in pairs
    ]


def network(params, x, activation=jnp.tanh):
    for layer in params[:-1]:
        x = activation(x @ layer["w"] + layer["b"])
    return x @ params[-1]["w"] + params[-1]["b"]


def noisy_bowl():
    centre = normal(0, 200)

    def loss(x):
        return jnp.mean((x - centre) ** 2)

    return Problem(loss, np.zeros(200, np.float32), observed=with_noise(loss, 0.05))


def mistakes():
    data = normal(1, 400, 100)
    labels = data @ normal(2, 100) > 0
    return Problem(lambda w: jnp.mean((data @ w > 0) != labels), normal(3, 100))


def steering():
    """A policy picks one of five pushes, to bring a point mass to rest at the origin."""
    pushes = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]], np.float32)

    def loss(params):
        def advance(state, _):
            push = jnp.asarray(pushes)[network(params, state).argmax(axis=1)]
            speed = 0.9 * state[:, 2:] + 0.4 * push
            place = state[:, :2] + 0.3 * speed
            return jnp.concatenate([place, speed], axis=1), jnp.mean(place**2)

        return jax.lax.scan(advance, normal(4, 6, 4), length=12)[1].mean()

    return Problem(loss, layers(5, 4, 12, 5))


def rosenbrock():
    def loss(x):
        return jnp.mean(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return Problem(loss, 0.5 * normal(7, 60))


def ripples():
    centre = normal(8, 100)

    def loss(x):
        return jnp.mean((x - centre) ** 2 + 0.2 * (1 - jnp.cos(15 * (x - centre))))

    return Problem(loss, normal(9, 100))


def minibatches():
    teacher, data = layers(10, 8, 4, 1), normal(12, 256, 8)

    def on(params, x):
        return jnp.mean((network(params, x) - network(teacher, 2 * x)) ** 2)

    def observed(params, key):
        return on(params, jax.random.normal(key, (16, 8)))

    return Problem(lambda params: on(params, data), layers(13, 8, 16, 1), observed=observed)


def unlike_leaves():
    sizes = {"gain": 0.1, "offset": 3.0}
    start = {name: size * normal(15, 60) for name, size in sizes.items()}

    def loss(params):
        misses = (params[name] / size - normal(16, 60) for name, size in sizes.items())
        return sum(jnp.mean(jnp.log1p(jnp.round(4 * miss) ** 2 / 16)) for miss in misses)

    return Problem(loss, start)


def noisy_slope():
    """Steep on one side of its minimum, so that a long step moves the minimum."""
    centre = 0.7 * normal(17, 300)

    def loss(x):
        return jnp.mean(jnp.exp(x - centre) - (x - centre) - 1)

    return Problem(loss, np.zeros(300, np.float32), observed=with_noise(loss, 0.003))


def threshold_network():
    data = normal(20, 128, 6)
    labels = (data[:, 0] * data[:, 1] + data[:, 2] > 0).astype(int)

    def loss(params):
        return jnp.mean(network(params, data, jnp.sign).argmax(axis=1) != labels)

    return Problem(loss, layers(21, 6, 16, 2))


def ranking():
    """The share of pairs in the wrong order, from a start at 0."""
    first, second = normal(23, 2, 300, 50) * np.geomspace(0.3, 3, 50, dtype=np.float32)
    gaps = (first - second) * np.sign((first - second) @ normal(24, 50))[:, None]
    return Problem(lambda w: jnp.mean(gaps @ w <= 0), np.zeros(50, np.float32))


def quantised():
    """Least squares with weights that are rounded to quarters."""
    data = normal(25, 200, 120) / np.float32(120**0.5)
    targets = data @ normal(26, 120)
    return Problem(
        lambda w: jnp.mean((data @ (jnp.round(4 * w) / 4) - targets) ** 2), 0.3 * normal(27, 120)
    )


def stock():
    """Whole numbers of 80 goods are ordered, against a random demand. Shortage costs the more."""
    usual = 20 + 5 * normal(28, 80)

    def cost(orders, draws):
        left = jnp.round(orders) - jnp.round(usual + 2 * draws)
        return jnp.mean(jnp.maximum(left, -4 * left))

    def observed(orders, key):
        return cost(orders, jax.random.normal(key, (4, 80)))

    draws = normal(29, 500, 80)
    least = cost(np.quantile(np.round(usual + 2 * draws), 0.8, axis=0, method="nearest"), draws)
    return Problem(lambda x: cost(x, draws) - least, np.full(80, 15, np.float32), 10.0, observed)


def timetable():
    """Whole minutes for 70 legs of a journey. Running late costs more than waiting."""
    needed = 40 + 6 * normal(42, 70)

    def loss(minutes):
        spare = jnp.round(minutes) - np.round(needed)
        late = jnp.maximum(-spare, 0)
        return (
            jnp.mean(jnp.maximum(spare, 0) + 2 * late + jnp.minimum(late, jnp.roll(late, 1))) + 0.1
        )

    return Problem(loss, 45 + 3 * normal(43, 70), 10.0)


def absolute_errors():
    centre = normal(30, 500)
    return Problem(lambda x: jnp.mean(jnp.abs(x - centre + 0.5 * jnp.roll(x, 1))), normal(31, 500))


def wide_bowl():
    centre, weights = normal(32, 2000), np.geomspace(0.01, 1, 2000, dtype=np.float32)
    return Problem(lambda x: jnp.mean(weights * (x - centre) ** 2), np.zeros(2000, np.float32))


def small_units():
    """Parameters of about 0.001, from a start at 0, and a loss that is printed to three places."""
    centre = normal(33, 100)

    def loss(x):
        return jnp.mean(jnp.sqrt(1 + (1000 * x - centre) ** 2) - 1)

    return Problem(loss, np.zeros(100, np.float32), 1e-3, lambda x, key: jnp.round(loss(x), 3))


def noisy_network():
    data = normal(34, 64, 5)
    targets = np.sin(data[:, :1]) + data[:, 1:2] * data[:, 2:3] / 2

    def loss(params):
        return jnp.mean((network(params, data) - targets) ** 2)

    return Problem(loss, layers(35, 5, 12, 1), observed=with_noise(loss, 0.02))


def unlike_noisy():
    """Three leaves of sizes 0.03, 1 and 10, whose effects are mixed."""
    sizes, mixing = {"a": 0.03, "b": 1.0, "c": 10.0}, normal(37, 120, 90) / np.float32(90**0.5)
    start = {name: size * normal(38 + k, 30) for k, (name, size) in enumerate(sizes.items())}

    def loss(params):
        scaled = jnp.concatenate([params[name] / size for name, size in sizes.items()])
        return jnp.mean(jnp.log1p((mixing @ (scaled - normal(41, 90))) ** 2))

    return Problem(loss, start, observed=with_noise(loss, 0.01))


def _by_name(*makers):
    return {make.__name__: make for make in makers}


DEVELOPED_ON = _by_name(
    noisy_bowl,
    mistakes,
    steering,
    rosenbrock,
    ripples,
    minibatches,
    unlike_leaves,
    noisy_slope,
    stock,
)
HELD_OUT = _by_name(
    threshold_network,
    ranking,
    quantised,
    timetable,
    absolute_errors,
    wide_bowl,
    small_units,
    noisy_network,
    unlike_noisy,
)
