"""Derivatives through a fit, and of an emulator at its own runs, against the model's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurr as js
from jaxsurr._backend.tangents import plus_linear_in_zero

INPUTS = js.Inputs([(-1.0, 1.0)] * 4)
X, FRESH = np.split(np.random.default_rng(3).uniform(-1, 1, (280, 4)), [80])
# Each is differentiated at t = 0.
SMOOTH = {
    "turns a ridge": lambda t, a, b, c, d: jnp.arctan(2 * a + (1 + t) * b - c) + 0.1 * d,
    "tilts a ridge": lambda t, a, b, c, d: 1 / (2 + jnp.cos(2 * a - b + t * c)),
    "wakes an input": lambda t, a, b, c, d: jnp.sqrt(3 + a + b * c) + t * jnp.cos(2 * d + 1),
    "wakes a factor": lambda t, a, b, c, d: jnp.exp(a - b * b) * (1 + t * d) + c,
}
CLOSE = {
    "wakes an input": lambda t, a, b, c, d: a * b + c**3 + t * jnp.exp(d),
    "tilts a ridge": lambda t, a, b, c, d: (a - b + t * c) ** 2 + d,
    # The expansion is near exact, and has no term in the inputs that the change brings in.
    "tilts a wave": lambda t, a, b, c, d: jnp.sin(c - 2 * d + t * a),
    "tilts a step": lambda t, a, b, c, d: jnp.arctan(1.5 * c + t * a),
    "wakes an exponent": lambda t, a, b, c, d: jnp.exp(b * d + t * a),
}


def value_and_slope(model, x):
    return jax.jvp(lambda t: model(t, *x.T), (0.0,), (1.0,))


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@jax.jit(static_argnums=0)
def both_modes(method, y, change, weights):
    _, linear = jax.linearize(lambda y: js.fit(INPUTS, X, y, method=method)(FRESH), y)
    return linear(change), jax.linear_transpose(linear, y)(weights)[0] @ change


@pytest.mark.parametrize(
    ("method", "name"),
    [("process", name) for name in SMOOTH] + [("spectral", name) for name in CLOSE],
)
def test_predictions_follow_a_parameter_that_the_fit_has_not_seen(method, name):
    model = {"process": SMOOTH, "spectral": CLOSE}[method][name]
    true = value_and_slope(model, FRESH)[1]
    forward, reverse = both_modes(method, *value_and_slope(model, X), true)
    assert error(forward, true) < 0.08
    assert_allclose(reverse, forward @ true, rtol=1e-5)


def test_the_hessian_is_right_at_the_runs(dtype):
    def model(x):
        return jnp.exp(x[0] - x[1] * x[2] / 2) + jnp.sin(x[3] + x[0])

    x = X.astype(dtype)
    emulator = js.fit(INPUTS, x, jax.vmap(model)(x), method="process")
    hessians, true = jax.jit(jax.vmap(jax.hessian(emulator))), jax.vmap(jax.hessian(model))(x)
    assert error(hessians(x), true) < 0.2
    assert error(hessians(x), hessians(x * 0.999)) < 0.02


def test_a_term_in_zeros_reaches_an_outer_derivative():
    def f(t, x):
        zero = t - jax.lax.stop_gradient(t)
        return plus_linear_in_zero(lambda zero, x: zero * x**3, x**2, zero, x)

    assert "cond" not in str(jax.make_jaxpr(f)(1.0, 2.0))
    assert jax.grad(f, (0, 1))(1.0, 2.0) == (8, 4)
    for outer, inner in ((0, 1), (1, 0)):
        assert jax.grad(jax.grad(jax.jit(f), inner), outer)(1.0, 2.0) == 12
