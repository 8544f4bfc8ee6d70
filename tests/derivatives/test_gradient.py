import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurr as js

KEY = jax.random.key(0)
X = np.linspace(-1, 1.3, 6)


def smooth(x):
    return jnp.sum(jnp.sin(x)) + jnp.exp(jnp.mean(x)) * jnp.log1p(x @ x)


exact = jax.jit(jax.grad(smooth))


def relative(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("scheme", [None, js.Scheme(perturbation="orthogonal")])
def test_fifty_inputs_from_128_runs(scheme):
    x = np.linspace(-1, 1.3, 50)
    estimate = js.gradient(smooth, x, key=KEY, runs=128, scheme=scheme)
    assert estimate.runs <= 128 and relative(estimate.value, exact(x)) < 1e-8


def test_defaults_suit_the_precision(dtype):
    estimate = js.gradient(smooth, X, key=KEY)
    assert isinstance(estimate.value, jax.Array) and estimate.value.dtype == dtype
    assert relative(estimate.value, exact(X)) < (1e-4 if dtype == "float32" else 1e-11)


def test_float32_inputs_among_64_bit_floats():
    estimate = js.gradient(smooth, X.astype(np.float32), key=KEY, runs=12)
    assert estimate.value.dtype == np.float32 and relative(estimate.value, exact(X)) < 1e-3


def test_more_runs_buy_more_digits():
    """From 12 to 65 runs the measured gain is 8.1 to 10.5 over 32 keys.

    65 runs leave no probe along lines that move every input, so the step is about twice the best
    and truncation dominates. The next test holds the stencil itself to a gain of 30.
    """
    found = [js.gradient(smooth, X, key=KEY, runs=runs).value for runs in (12, 65, 200)]
    errors = [relative(value, exact(X)) for value in found]
    assert errors[0] < 1e-9 and errors[1] < errors[0] / 5 and errors[2] < 3e-14


def test_fourth_order_gains_thirtyfold_at_half_the_chosen_step():
    second_order = js.gradient(smooth, X, key=KEY, runs=12)
    step = js.gradient(smooth, X, key=KEY, runs=65).step / 2
    scheme = js.Scheme(stencil=js.Stencil.central(4), perturbation="orthogonal", step=step)
    fourth_order = js.gradient(smooth, X, key=KEY, runs=33, scheme=scheme)
    assert relative(fourth_order.value, exact(X)) < relative(second_order.value, exact(X)) / 30


def test_a_pytree_with_array_output_has_the_shape_of_the_jacobian():
    def f(p, power):
        return jnp.outer(jnp.sin(p["w"]).sum(0), p["b"] ** power * jnp.arange(1.0, 3))

    point = {"w": jnp.arange(6.0).reshape(2, 3) / 5, "b": 0.7}
    estimate, truth = js.gradient(f, point, key=KEY, args=(3,)), jax.jit(jax.jacobian(f))(point, 3)
    for name in point:
        assert estimate.error[name].shape == truth[name].shape
        np.testing.assert_allclose(estimate.value[name], truth[name], atol=1e-10, strict=True)


def test_a_layer_that_ignores_its_key_is_not_stochastic():
    layer = eqx.nn.Linear(6, 2, key=KEY)
    estimate = js.gradient(layer, X, key=KEY, runs=12)
    np.testing.assert_allclose(estimate.value, layer.weight, atol=1e-9)
    assert np.all(estimate.error < 1e-8)


def test_the_runs_are_counted_and_a_given_step_is_kept():
    seen = []
    box = js.blackbox(lambda x: seen.append(x) or float(x @ x))
    scheme = js.Scheme(stencil=js.Stencil.central(), step=[0.5, 0.25], perturbation="signs")
    estimate = js.gradient(box, [1, 2], key=KEY, runs=21, scheme=scheme)
    assert estimate.runs == len(seen) <= 21
    assert {tuple(np.abs(x - [1, 2])) for x in seen} <= {(0.5, 0.25), (0, 0)}


def test_the_papers_literal_estimator():
    """One run a direction, uniform entries of the dimension-free width, nothing subtracted."""
    seen = []
    box = js.blackbox(lambda x: seen.append(x) or np.exp(x).sum())
    scheme = js.Scheme(stencil=js.Stencil.single(centre=False), perturbation="uniform", step=0.5)
    estimate = js.gradient(box, np.zeros(4), key=KEY, runs=40, scheme=scheme)
    v = np.array(seen) / 0.5
    assert len(v) == 40 and 0.2 < np.abs(v).max() <= 1 / 4
    expected = np.exp(seen).sum(axis=1) @ v / (40 * 0.5 * (1 / 4) ** 2 / 3)
    np.testing.assert_allclose(estimate.value, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "kind, runs", [(None, 5), ("orthogonal", 10), ("signs", 20), ("uniform", 20), ("normal", 20)]
)
def test_sampled_directions_are_unbiased_even_on_a_bound(kind, runs):
    scheme, bounds = js.Scheme(perturbation=kind), (X[0], X[-1])
    found = js.theory.measure(
        smooth, X, key=KEY, runs=runs, scheme=scheme, trials=600, bounds=bounds
    )
    assert np.all(np.abs(found.bias) < 4 * found.bias_error)
    assert found.coverage.mean() > 0.9


def test_a_repeated_call_does_not_compile(count_compiles):
    js.gradient(smooth, X, key=KEY, scheme=js.Scheme(noise=1e-9))
    other = jax.random.key(1)
    with count_compiles() as compiles:
        js.gradient(smooth, X + 1, key=other, scheme=js.Scheme(noise=1e-6))
    assert not compiles


def test_an_estimate_prints_its_numbers():
    text = repr(js.gradient(smooth, X, key=KEY))
    assert "65 runs" in text and f"{exact(X)[0]:.6f}"[:-1] in text and "error:" in text


def test_cross_partials_print_their_subsets():
    one = np.ones(3)
    estimate = js.Estimate(one, one, 5, ((0,), (1,), (0, 1)), one, 0.0, False, 0, one)
    assert str(estimate).splitlines()[1:3] == ["subsets: (0,), (1,), (0, 1)", "value: [1. 1. 1.]"]


def test_an_estimate_is_built_from_the_nine_fields_of_the_first_release():
    one = np.ones(2)
    estimate = js.Estimate(one, one / 10, 5, None, one, 0.0, False, 1, np.array([3.0, 4.0]))
    assert estimate.failed == 1 and not estimate.unresolved
    assert len(estimate.warnings) == 1 and "x = [3.0, 4.0]" in estimate.warnings[0]
