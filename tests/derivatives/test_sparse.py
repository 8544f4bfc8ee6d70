"""`Scheme(sparse=True)`: gradients and rankings from fewer runs than inputs, against autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxsurr as js
from jaxsurr._derivatives.sparse.recovery import draw_rows, recover, size_classes

KEY, SPARSE = jax.random.key(2), js.Scheme(sparse=True)
D, RUNS = 250, 101
WEIGHTS = (np.random.default_rng(0).permutation(D) + 1.0) ** -1.5
X = np.random.default_rng(1).uniform(-1, 1, D)


def ridge(x, weights=WEIGHTS):
    return jnp.exp(0.5 * jnp.sin(x) @ weights.astype(x.dtype))


def relative_error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def coverage(estimate, truth):
    return np.mean(np.abs(estimate.value - truth) <= 3 * estimate.error)


def test_it_is_far_nearer_than_the_plain_estimate_and_its_errors_hold(dtype):
    found = js.gradient(ridge, X, key=KEY, runs=RUNS, scheme=SPARSE)
    truth = jax.grad(ridge)(jnp.asarray(X))
    assert found.runs == RUNS and found.value.dtype == dtype
    assert relative_error(found.value, truth) < 0.05 and coverage(found, truth) >= 0.93
    assert np.linalg.norm(found.error) < 3 * np.linalg.norm(found.value - truth)


def test_a_plain_call_that_is_mostly_error_points_to_the_option():
    with pytest.warns(js.ResultWarning, match="sparse=True"):
        found = js.gradient(ridge, X, key=KEY, runs=RUNS)
    assert relative_error(found.value, jax.grad(ridge)(X)) > 1


def test_where_all_inputs_matter_it_says_so_and_beats_guessing_zero():
    even = np.full(D, 1 / D)
    with pytest.warns(js.ResultWarning, match="not sparse enough"):
        found = js.gradient(ridge, X, key=KEY, runs=RUNS, scheme=SPARSE, args=(even,))
    truth = jax.grad(ridge)(X, even)
    assert relative_error(found.value, truth) < 1 and coverage(found, truth) >= 0.93


def test_a_noisy_black_box_of_a_tree_stays_in_its_bounds_and_its_budget():
    seen, rng = [], np.random.default_rng(2)

    def outputs(x):
        seen.append(np.concatenate([x["a"], x["b"]]))
        exact = np.array([np.exp(0.5 * np.sin(seen[-1]) @ WEIGHTS), seen[-1] @ WEIGHTS[::-1]])
        return exact + 1e-5 * rng.normal(size=2)

    x = X.clip(-0.8, 0.8)
    point = {"a": x[:50], "b": x[50:]}
    found = js.gradient(
        js.blackbox(outputs), point, key=KEY, runs=RUNS, scheme=SPARSE, bounds=(-0.8, 0.8)
    )
    assert len(seen) == RUNS and np.abs(seen).max() <= 0.8
    value, error = (np.concatenate([a["a"], a["b"]], axis=1) for a in (found.value, found.error))
    truth = np.stack([jax.grad(ridge)(x), WEIGHTS[::-1]])
    assert relative_error(value, truth) < 0.1 and np.mean(np.abs(value - truth) < 3 * error) >= 0.93


def test_failed_runs_raise_with_their_points_or_are_dropped():
    def failing(x):
        return jnp.where((x[:4] > X[:4]).all(), jnp.nan, ridge(x))

    with pytest.raises(js.FailedRunsError) as caught:
        js.gradient(failing, X, key=KEY, runs=RUNS, scheme=SPARSE)
    error = caught.value
    assert_allclose(jax.vmap(failing)(error.points), error.values)
    assert error.result.failed == np.isnan(error.values).sum()
    assert np.isnan(failing(error.result.failed_point))
    assert relative_error(error.result.value, jax.grad(ridge)(X)) < 0.05


def test_a_stochastic_model_gives_the_gradient_of_its_mean():
    def drawn(x, key):
        return x @ (WEIGHTS * (1 + 0.3 * jax.random.normal(key)))

    found = js.gradient(drawn, X, key=KEY, runs=2 * RUNS, scheme=SPARSE)
    assert relative_error(found.value, WEIGHTS) < 0.2 and coverage(found, WEIGHTS) >= 0.93


def test_jax_grad_goes_through_it_under_vmap(lowers_for_cuda):
    inner = js.differentiable(ridge, runs=RUNS, scheme=SPARSE)
    gradients = jax.vmap(lambda key: jax.grad(lambda x: inner(x, key=key) ** 2)(X))
    keys, truth = jax.random.split(KEY, 2), jax.grad(lambda x: ridge(x) ** 2)(X)
    assert all(0 < relative_error(found, truth) < 0.05 for found in jax.jit(gradients)(keys))
    lowers_for_cuda(gradients, keys)


def test_the_right_sizes_as_a_prior_lower_the_error():
    @jax.jit
    def errors(key):
        directions = draw_rows(key, 1, 24, D)
        values = jax.vmap(lambda k: directions.direction(0, k) @ WEIGHTS)(jnp.arange(24))
        priors = size_classes(jnp.zeros(D)), size_classes(WEIGHTS**2)
        found = jax.vmap(lambda own: recover(directions, values[None], 0.0, own)[0])(
            jnp.stack(priors)
        )
        return jnp.linalg.norm(found[:, 0] - WEIGHTS, axis=1)

    without, informed = np.mean([errors(key) for key in jax.random.split(KEY, 8)], axis=0)
    assert informed < 0.7 * without


def test_a_descent_keeps_the_sizes_of_its_gradients():
    def loss(x):
        return jnp.sum(WEIGHTS**2 * (x - X) ** 2)

    optimizer = js.zeroth_order(optax.sgd(0.4), key=KEY, runs=25, scheme=SPARSE)

    def advance(carry, _):
        updates, state = optimizer.update(None, carry[1], carry[0], value_fn=loss)
        return (carry[0] + updates, state), None

    x = exact = jnp.zeros(D)
    found, state = jax.lax.scan(advance, (x, optimizer.init(x)), length=30)[0]
    exact = X + (exact - X) * (1 - 0.8 * WEIGHTS**2) ** 30
    assert loss(found) < 1.5 * loss(exact)
    assert np.argmax(state.memory) in np.argsort(-WEIGHTS)[:5]


def test_screen_ranks_inputs_from_fewer_runs_than_there_are_inputs():
    inputs = js.Inputs({f"x{j}": (-1, 1) if j % 2 else js.Normal(0, 3**-0.5) for j in range(D)})
    found = js.screen(lambda x: x @ WEIGHTS, inputs, key=KEY, runs=240, scheme=SPARSE)
    assert found.runs == 240
    assert set(np.argsort(-found.total_bound)[:6]) == set(np.argsort(-WEIGHTS)[:6])
    low, high = found.total_bound_interval.T
    truth = WEIGHTS**2 / np.sum(WEIGHTS**2)
    assert np.mean((low <= truth) & (truth <= high)) >= 0.9


def test_with_runs_to_spare_it_is_the_ordinary_gradient():
    plain, sparse = (js.gradient(jnp.prod, X[:3], key=KEY, scheme=s) for s in (None, SPARSE))
    assert np.array_equal(plain.value, sparse.value)


BOX = js.Inputs({"a": (0, 1), "b": (0, 1)})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.Scheme(sparse=True, perturbation="normal"), "leave out"),
        (lambda: js.hessian(jnp.sum, X[:3], key=KEY, scheme=SPARSE), "gradients only"),
        (lambda: js.gradient(jnp.sum, X, key=KEY, runs=5, scheme=SPARSE), "minimum is 12"),
        (lambda: js.screen(jnp.sum, BOX, key=KEY, runs=99, scheme=SPARSE, order=2), "default"),
        (lambda: js.screen(jnp.sum, BOX, key=KEY, runs=9, scheme=SPARSE), "minimum is 24"),
    ],
)
def test_what_it_cannot_do_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
