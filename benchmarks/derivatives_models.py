"""Smooth models for the benchmarks of derivatives, behind one function that compiles once."""

import jax
import jax.numpy as jnp
import numpy as np


def _weights(x, seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, x.size))


def waves(x):
    return jnp.sum(jnp.sin(np.linspace(0.5, 2, x.size) * x)) + jnp.exp(jnp.mean(x))


def ridge(x):
    return jnp.sin(_weights(x, 0) @ x / x.size**0.5) + jnp.cos(jnp.mean(x)) * x[0]


def softmax(x):
    return jax.nn.logsumexp(_weights(x, 1, 6) @ x / x.size**0.5)


def network(x):
    return jnp.tanh(_weights(x, 2, 8) @ x * 2 / x.size**0.5) @ np.linspace(-1, 2, 8)


def rational(x):
    return jnp.sum(1 / (1 + (x + jnp.roll(x, 1) / 2) ** 2)) + jnp.log1p(x @ x)


def product(x):
    return 50 + jnp.prod(1 + jnp.sin(x) / 3) * jnp.sqrt(2 + x[-1] ** 2)


def fast(x):
    return 1e-2 * jnp.sum(jnp.cos(8 * x + jnp.roll(x, 1)))


def slow(x):
    return 100 * jnp.exp(_weights(x, 3) @ x / 20) + jnp.sum(jnp.cosh(x / 5))


MODELS = (waves, ridge, softmax, network, rational, product, fast, slow)
NAMES = tuple(model.__name__ for model in MODELS)


def jitter(x, seed):
    """Noise of unit variance that is a function of the point, as a solver's is."""
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), jnp.uint32).ravel()
    mixed = (bits + jnp.arange(bits.size, dtype=jnp.uint32)) * np.uint32(0x9E3779B1)
    word = jnp.sum((mixed ^ mixed >> 15) * np.uint32(0x85EBCA6B), dtype=jnp.uint32)
    word += jnp.asarray(seed, jnp.uint32)
    for factor in (0x7FEB352D, 0x846CA68B):
        word = (word ^ word >> 16) * np.uint32(factor)
    return 2**0.5 * jax.scipy.special.erfinv(((word >> 9) + 0.5) / 2**22 - 1).astype(x.dtype)


def model(x, which, noise=0.0, seed=0):
    """Model number `which`, with noise of this standard deviation."""
    branches = [lambda x, f=f: f(x).astype(x.dtype) for f in MODELS]
    return jax.lax.switch(which, branches, x) + noise * jitter(x, seed)


def points(d, count):
    return np.random.default_rng(d).uniform(-1.5, 1.5, (count, d))
