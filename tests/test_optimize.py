import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsurr as js

KEY = jax.random.key(5)


def bowl(x, centre=1.0):
    return ((x - centre) ** 2).sum()


def descend(optimizer, params, steps, **extra):
    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(None, state, params, **extra)
        return (optax.apply_updates(params, updates), state), None

    return jax.jit(lambda p: jax.lax.scan(step, (p, optimizer.init(p)), length=steps)[0])(params)


def test_value_and_grad_of_a_network_matches_filter_grad():
    network = eqx.nn.MLP(2, "scalar", 3, 1, jnp.tanh, key=KEY)
    data = np.linspace(-1, 1, 10).reshape(5, 2)

    def loss(network, data):
        return jnp.mean((jax.vmap(network)(data) - data[:, 0]) ** 2)

    found = js.value_and_grad(loss)(network, data, key=KEY)
    exact = eqx.filter_jit(eqx.filter_value_and_grad(loss))(network, data)
    assert eqx.tree_equal(found, exact, rtol=1e-8, atol=1e-11)


def test_the_budget_includes_the_value():
    seen = []
    box = js.blackbox(lambda p: seen.append(p) or bowl(p["a"]) + p["b"] ** 2)
    value, gradient = js.value_and_grad(box, runs=4)({"a": np.zeros(2), "b": 3.0}, key=KEY)
    assert len(seen) == 4 and value == 11
    np.testing.assert_allclose([*gradient["a"], gradient["b"]], [-2, -2, 6], rtol=1e-6)


def test_a_smoothing_step_sees_the_slope_of_a_staircase():
    stairs = js.value_and_grad(
        lambda x: jnp.floor(100 * x).sum() / 100, scheme=js.Scheme(noise=0.003)
    )
    np.testing.assert_allclose(stairs(np.array([0.123, 0.777]), key=KEY)[1], 1, atol=0.05)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_jax_grad_sees_through_a_black_box(transform, dtype):
    seen = []
    box = js.blackbox(lambda x, a: seen.append(x) or np.sin(a * x), output_shape=2)
    inner, x = js.differentiable(box, runs=5), jnp.array([0.3, 0.6])
    outer = lambda x: (inner(x**2, 2.0, key=KEY) ** 2).sum()  # noqa: E731
    np.testing.assert_allclose(transform(outer)(x), (np.sin(2 * x**2) ** 2).sum(), rtol=1e-6)
    assert len(seen) == 1
    found = transform(jax.grad(outer))(x)
    np.testing.assert_allclose(
        found, 4 * x * np.sin(4 * x**2), rtol=1e-3 if dtype == "float32" else 1e-8
    )
    assert len(seen) == 6


def test_differentiable_works_forward_on_a_pytree_and_keeps_a_stochastic_value(lowers_for_cuda):
    def f(p, *, key):
        return p["a"] * jax.random.normal(key) + p["b"] ** 2

    inner, point = js.differentiable(f, runs=5), {"a": 2.0, "b": 3.0}
    forward = lambda p: jax.jvp(lambda p: inner(p, key=KEY), (p,), ({"a": 1.0, "b": 1.0},))  # noqa: E731
    expected = f(point, key=KEY), jax.random.normal(KEY) + 6
    np.testing.assert_allclose(jax.jit(forward)(point), expected, rtol=1e-8)
    lowers_for_cuda(forward, point)


def test_differentiable_refuses_a_derivative_that_it_would_give_as_zero():
    inner = js.differentiable(bowl)
    with pytest.raises(TypeError, match="first argument only"):
        jax.grad(lambda centre: inner(jnp.ones(2), centre, key=KEY))(0.5)


@pytest.mark.parametrize(
    "inner",
    [
        js.differentiable(js.blackbox(bowl)),
        js.differentiable(lambda x: bowl(jnp.round(x, 2)), scheme=js.Scheme(step=0.1)),
    ],
    ids=["black_box", "staircase"],
)
def test_a_second_derivative_that_autodiff_cannot_give_points_to_hessian(inner):
    with pytest.raises(TypeError, match="js.hessian"):
        jax.hessian(lambda x: inner(x, key=KEY))(jnp.ones(2))


def test_a_smooth_model_has_a_second_derivative():
    inner = js.differentiable(bowl, runs=5)
    found = jax.jit(jax.hessian(lambda x: inner(x, key=KEY)))(jnp.zeros(2))
    np.testing.assert_allclose(found, 2 * np.eye(2), atol=1e-6)


def test_a_budget_far_below_d_converges_inside_scan_and_a_chain(dtype):
    optimizer = optax.chain(js.zeroth_order(optax.identity(), key=KEY, runs=9), optax.sgd(0.05))
    found, state = descend(optimizer, jnp.zeros(60), 200, value_fn=bowl, centre=2.0)
    np.testing.assert_allclose(found, 2, atol=1e-2)
    assert state[0].loss < 1e-3


def test_successive_steps_cancel_their_sampling_errors():
    slopes = np.linspace(1, 2, 15)
    optimizer = js.zeroth_order(optax.sgd(0.01), key=KEY, runs=9, scheme=js.Scheme(step=0.1))
    found, _ = descend(optimizer, jnp.zeros(15), 4, value_fn=lambda x: x @ slopes)
    np.testing.assert_allclose(found, -0.04 * slopes, rtol=1e-4)


def test_lbfgs_with_its_line_search_solves_rosenbrock():
    def rosenbrock(x, steepness):
        return steepness * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    optimizer = js.zeroth_order(optax.lbfgs(), key=KEY, runs=5)
    found, _ = descend(optimizer, jnp.array([-1.2, 1]), 50, value_fn=rosenbrock, args=(100.0,))
    np.testing.assert_allclose(found, 1, atol=1e-5)


def test_a_black_box_is_optimised_within_its_bounds_in_a_plain_loop():
    def f(x):
        assert np.all(np.abs(x) <= 0.3)
        return bowl(x, np.array([1, 0.1]))

    box, x = js.blackbox(f), jnp.zeros(2)
    optimizer = js.zeroth_order(optax.sgd(0.4), key=KEY, runs=5, bounds=(-0.3, 0.3))
    state = optimizer.init(x)
    for _ in range(12):
        updates, state = optimizer.update(None, state, x, value_fn=box)
        x = optax.apply_updates(x, updates)
    np.testing.assert_allclose(x, [0.3, 0.1], atol=1e-6)


def test_a_module_is_trained_on_a_stochastic_loss():
    def loss(layer, *, key):
        batch = jax.random.normal(key, (8, 2))
        return jnp.mean((jax.vmap(layer)(batch) - batch @ jnp.array([1.0, -2])) ** 2)

    layer = eqx.nn.Linear(2, "scalar", key=KEY)
    trained, _ = descend(
        js.zeroth_order(optax.sgd(0.1), key=KEY, runs=4), layer, 100, value_fn=loss
    )
    np.testing.assert_allclose(trained.weight, [[1, -2]], atol=1e-4)


def test_mistakes_name_their_remedy():
    optimizer = js.zeroth_order(optax.sgd(0.1), key=KEY)
    with pytest.raises(TypeError, match="value_fn=f"):
        optimizer.update(None, optimizer.init(np.ones(2)), np.ones(2))
    with pytest.raises(TypeError, match="optax.adam"):
        js.zeroth_order(optax.adam, key=KEY)
    with pytest.raises(TypeError, match="one number"):
        js.value_and_grad(js.blackbox(np.sin, output_shape=2))(np.ones(2), key=KEY)
