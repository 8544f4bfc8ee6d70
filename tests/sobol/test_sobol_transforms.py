"""Other shapes of inputs and outputs, gradients, and JAX's transformations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurr as js
from jaxsurr._emulators.public import surrogate_of

KEY = jax.random.key(0)
CUBE = js.Inputs([(0.0, 1.0)] * 3)
sobol = functools.partial(js.sobol, method="spectral")


def test_one_input_and_a_constant_output_beside_another():
    with pytest.warns(js.ResultWarning, match="1 of 2 outputs are constant"):
        result = sobol(lambda x: jnp.array([jnp.exp(x[0]), 5.0]), [(0, 1)], key=KEY, runs=20)
    assert_allclose([result.main, result.total, result.shapley], [[[1], [0]]] * 3, atol=1e-12)
    assert_allclose(result.variance, [(np.e**2 - 1) / 2 - (np.e - 1) ** 2, 0], rtol=1e-5)
    assert_allclose(result.aggregate.main, 1)
    assert_array_equal(result.constant, [False, True])


def test_a_series_shares_its_terms():
    times = np.linspace(0, 2, 200).reshape(100, 2)

    def f(x):
        return times * (x[0] - 0.5) + times**2 * jnp.abs(x[1] - 0.3)

    with pytest.warns(js.ResultWarning, match="1 of 200 outputs are constant"):
        result = sobol(f, CUBE, key=KEY, runs=100)
    parts = np.stack([times**2 / 12, times**4 * (0.37 / 3 - 0.29**2), 0 * times], axis=-1)
    assert surrogate_of(result.emulator).training.fits.terms.shape[1] == 1
    assert_allclose(result.main * result.variance[..., None], parts, atol=1e-6)
    assert result.main_interval.shape == (100, 2, 3, 2) and result.pairs.shape == (100, 2, 3, 3)
    whole = parts.sum(axis=(0, 1)) / parts.sum()
    assert_allclose(result.aggregate.total, whole, atol=1e-6)
    assert_allclose(result.aggregate.group("x2").main, whole[1], atol=1e-6)
    assert "Aggregated" in repr(result)
    x = np.array([0.1, 0.9, 0.4])
    assert_allclose(result.emulator(x), f(x), atol=1e-6)
    assert result.emulator.interval(x[None]).shape == (1, 100, 2, 2)


def test_gradients_stand_in_for_runs():
    """There are fewer runs than inputs, a product, a further interaction, and a fixed input."""
    weights = np.linspace(0.1, 0.4, 8)

    def f(x):
        return jnp.prod(1 + weights * x[:8]) + 0.3 * x[8] * x[9] + x[30]

    inputs = js.Inputs([js.Normal(0.0, 1.0)] * 30 + [1.0])
    result = sobol(f, inputs, key=KEY, runs=25, derivatives="autodiff")
    variance = np.prod(1 + weights**2) - 1 + 0.09
    assert result.runs == 25
    assert_allclose(result.main, np.pad(weights**2, (0, 23)) / variance, atol=1e-5)
    assert_allclose(result.pairs[8, 9], 0.09 / variance, atol=1e-5)


def test_jit_and_vmap_over_keys_and_parameters():
    def main(key, a):
        return sobol(lambda x: jnp.log(a) * x[0] + x[1], CUBE, key=key, runs=30).main

    found = jax.jit(jax.vmap(main))(jax.random.split(KEY, 3), jnp.array([np.e, np.e**2, -1.0]))
    assert_allclose(found[:2], [[0.5, 0.5, 0], [0.8, 0.2, 0]], atol=1e-9)
    assert np.isnan(found[2]).all()  # nothing can be raised under jit


def test_grad_reaches_the_parameters_of_the_model_and_of_an_input():
    def index(parameters):
        a, b, high = parameters
        inputs = js.Inputs([(0.0, high), (0.0, 1.0), (0.0, 1.0)])
        f = lambda x: (a + x[0]) * (1 + b * x[1]) * (1 + x[2])  # noqa: E731
        return sobol(f, inputs, key=KEY, runs=40).total[0]

    def exact(parameters):
        a, b, high = parameters
        parts = jnp.array([high / (a + high / 2), b / (1 + b / 2), 1 / 1.5]) ** 2 / 12
        return parts[0] * jnp.prod(1 + parts[1:]) / (jnp.prod(1 + parts) - 1)

    parameters = jnp.array([0.4, 2.0, 1.5])
    assert_allclose(jax.jit(jax.grad(index))(parameters), jax.grad(exact)(parameters), atol=1e-5)


def test_it_lowers_for_cuda(lowers_for_cuda):
    def indices(key):
        result = sobol(jnp.prod, CUBE, key=key, runs=30, derivatives="autodiff")
        return result.total_interval, result.emulator(jnp.ones(3))

    lowers_for_cuda(indices, KEY)
