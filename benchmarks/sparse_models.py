"""Models of many inputs, each uniform on (-1, 1). In most, a few matter far more than the rest."""

import jax
import jax.numpy as jnp
import numpy as np

PLACES = (np.arange(64) + 0.3) / 64


def _modes(d):
    """Decaying waves at 64 places along a rod, in random order."""
    order = np.random.default_rng(0).permutation(d)[:, None] + 1.0
    return (np.sin(np.pi * order * PLACES + order) / order).astype("f")


def field(d):
    """The flow through a rod whose log-conductivity is a sum of modes."""
    modes = _modes(d)
    return lambda x: 1 / jnp.mean(jnp.exp(-x @ modes) * (1 + np.float32(3 * PLACES**2)))


def misfit(d):
    """A loss: the distance of that rod's conductivity from measurements of it."""
    modes = _modes(d)
    measured = np.exp(np.random.default_rng(4).uniform(-1, 1, d) @ modes).astype("f")
    return lambda x: jnp.mean((jnp.exp(x @ modes) - measured) ** 2)


def retuning(d):
    """A loss that is curved in every parameter, although only a few are far from their best."""
    best = (3 * (np.random.default_rng(5).permutation(d) + 1.0) ** -1.0).astype("f")
    return lambda x: jnp.sum(jnp.log(jnp.cosh(x - best + 0.3 * jnp.roll(x - best, 1))))


def circuit(d):
    """The resistance across a ladder of `d` resistors, whose far rungs carry little current."""
    series, shunt = np.exp(np.random.default_rng(1).normal(size=(2, d // 2))).astype("f")

    def resistance(x):
        along, across = jnp.exp(0.5 * x.reshape(2, -1))

        def add_rung(rest, pair):
            return pair[0] + 1 / (1 / pair[1] + 1 / rest), None

        return jax.lax.scan(
            add_rung, jnp.ones((), x.dtype), (series * along, 300 * shunt * across)
        )[0]

    return resistance


def reactions(d):
    """The amount of one of 40 species after a time, with `d` reactions whose rates span decades."""
    rng = np.random.default_rng(2)
    source, partner, product = rng.integers(40, size=(3, d))
    rates = (20 / d * np.exp(1.5 * rng.normal(size=d))).astype("f")
    change = (np.eye(40)[product] - np.eye(40)[source]).astype("f")

    def amount(x):
        def advance(c, _):
            flux = rates * jnp.exp(0.5 * x) * c[source] * (0.5 + c[partner] / (1 + c[partner]))
            return c + 0.02 * flux @ change, None

        return jax.lax.scan(advance, jnp.ones(40, x.dtype), length=8)[0][:3].prod()

    return amount


def product(d):
    """Every input interacts with every other, and a third of them have no slope on average."""
    rng = np.random.default_rng(3)
    weights = ((rng.permutation(d) + 1.0) ** -0.9).astype("f")
    is_even = rng.random(d) < 1 / 3
    return lambda x: jnp.prod(1 + 0.6 * weights * jnp.where(is_even, x**2 - 1 / 3, x))


def valley(d):
    """Rosenbrock's function, in which all inputs matter alike."""
    return lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def average(d):
    """Every entry of the gradient has the same size."""
    return lambda x: jnp.exp(jnp.mean(x))


FEW_MATTER = {make.__name__: make for make in (field, circuit, reactions, product)}
ALL_MATTER = {make.__name__: make for make in (valley, average)}
