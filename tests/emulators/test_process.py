"""The process emulator as a whole: gradients, series, and JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import qmc

import jaxsurr as js

KEY, SQUARE = jax.random.key(0), js.Inputs([(0.0, 1.0)] * 2)
FRESH = qmc.Sobol(2, seed=0).random(512)


def bump(x):
    return jnp.tanh(3 * x[..., 0] - 2 * x[..., 1]) + x[..., 0] * x[..., 1] ** 2


def error_of(emulator, f):
    return np.std(emulator(FRESH) - f(FRESH), axis=0) / np.std(f(FRESH), axis=0)


def test_gradients_lower_the_error():
    plain = js.emulate(bump, SQUARE, key=KEY, runs=24, method="process")
    sloped = js.emulate(bump, SQUARE, key=KEY, runs=24, method="process", derivatives="autodiff")
    assert error_of(sloped, bump) < error_of(plain, bump) / 2


def test_wrong_gradients_do_little_harm():
    x = qmc.Sobol(2, seed=1).random(32)[:24]
    wrong = np.random.default_rng(0).normal(size=x.shape)
    assert error_of(js.fit(SQUARE, x, bump(x), wrong, method="process"), bump) < 0.1


def test_a_constant_output_is_reported():
    with pytest.warns(js.ResultWarning, match="constant"):
        emulator = js.emulate(lambda x: 0 * x[0] + 3, SQUARE, key=KEY, runs=24, method="process")
    assert_allclose(emulator(FRESH), 3)


def test_a_long_series_is_served_like_its_steps():
    times = np.linspace(0.5, 4, 1461)

    def decay(x):
        rate, pace = 0.2 + x[..., :1], 1 + x[..., 1:]
        return jnp.exp(-rate * times) * (2 + jnp.cos(pace * times))

    found = js.sobol(decay, SQUARE, key=KEY, runs=44, method="process")
    assert error_of(found.emulator, decay).max() < 0.02
    axis = (np.arange(200) + 0.5) / 200
    y = np.asarray(decay(np.stack(np.meshgrid(axis, axis, indexing="ij"), -1)))[..., ::100]
    assert_allclose(
        found.main[::100, 0], y.mean(axis=1).var(axis=0) / y.var(axis=(0, 1)), atol=5e-3
    )


def test_it_works_under_jit_vmap_and_grad_in_float32():
    def main_index(weight):
        def f(x):
            return weight * jnp.sin(2 * x[0]) + jnp.abs(x[1] - x[0] / 3)

        return js.sobol(f, SQUARE, key=KEY, runs=32).main[0]

    def expected(weight):
        a, b = np.meshgrid(*[(np.arange(400) + 0.5) / 400] * 2, indexing="ij")
        y = weight * np.sin(2 * a) + np.abs(b - a / 3)
        return y.mean(axis=1).var() / y.var()

    weights = np.array([0.8, 1.5])
    with jax.enable_x64(False):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(main_index)))(jnp.asarray(weights))
    assert values.dtype == np.float32
    assert_allclose(values, [expected(w) for w in weights], atol=0.02)
    assert_allclose(slopes, [(expected(w + 1e-4) - expected(w)) / 1e-4 for w in weights], rtol=0.1)


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [(SQUARE, {"order": 1}, "no order"), (js.Inputs([(0, 1)] * 101), {}, "up to 100")],
)
def test_what_a_process_cannot_do_is_refused_before_any_run(inputs, options, message):
    with pytest.raises(ValueError, match=message):
        js.emulate(js.blackbox(pytest.fail), inputs, key=KEY, runs=50, method="process", **options)
