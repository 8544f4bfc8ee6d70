"""`Estimate.error` against the true error, and the steps that noise calls for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurr as js

KEY = jax.random.key(2)
W = np.array([1.5, -0.7, 0.3, 2.0, -1.1])
POINTS = np.random.default_rng(0).uniform(-1, 1, (20, 5))


def model(x):
    return np.arctan(x @ W / 2) + np.cos(W * x).sum(axis=-1)


def exact(x):
    return W / 2 / (1 + (x @ W / 2) ** 2) - W * np.sin(W * x)


def trials(level, runs, scheme):
    """The true and the stated errors at every point, with noise of this level."""
    rng = np.random.default_rng(1)
    box = js.blackbox(lambda x: model(x) + level * rng.normal(size=len(x)), vectorized=True)
    keys = jax.random.split(KEY, len(POINTS))
    found = [
        js.gradient(box, x, key=k, runs=runs, scheme=scheme)
        for x, k in zip(POINTS, keys, strict=True)
    ]
    true = np.abs([np.asarray(e.value) - exact(x) for e, x in zip(found, POINTS, strict=True)])
    return true, np.array([e.error for e in found]), np.array([e.noise for e in found])


@pytest.mark.parametrize(
    "level, runs, scheme",
    [
        (0, None, None),
        (0, 10, None),
        (0, 150, None),
        (0, 10, js.Scheme(step=0.05, perturbation="coordinate")),
        (0, 16, js.Scheme(step=0.05)),
        (0, 100, js.Scheme(step=0.2)),
        (0, 60, js.Scheme(stencil=js.Stencil.central(4), step=0.1)),
        (0, 100, js.Scheme(perturbation="normal")),
        (1e-6, 10, None),
        (1e-6, None, None),
        (1e-6, 16, js.Scheme(noise=1e-6)),
        (1e-3, 150, js.Scheme(noise="auto")),
        (1e-3, 1000, js.Scheme(noise=1e-3)),
    ],
    ids=str,
)
def test_the_error_covers_the_truth_without_being_idle(level, runs, scheme):
    true, stated, _ = trials(level, runs, scheme)
    assert np.mean(true <= 3 * stated) >= 0.9
    assert np.median(stated) < 30 * np.median(true)


@pytest.mark.parametrize("level", [1e-6, 1e-3])
def test_measured_noise_gives_nearly_the_best_step(level):
    def size(errors):
        return np.median(np.linalg.norm(errors, axis=1))

    true, _, noise = trials(level, 150, js.Scheme(noise="auto"))
    assert 0.7 < np.median(noise) / level < 1.3
    fixed = [
        trials(level, 150, js.Scheme(step=h, noise=level))[0] for h in (0.01, 0.03, 0.1, 0.3, 1)
    ]
    assert size(true) < 2 * min(map(size, fixed))


def test_a_rounded_output_counts_as_noise():
    box = js.blackbox(lambda x: np.round(model(x), 4), vectorized=True)
    estimate = js.gradient(box, POINTS[0], key=KEY, runs=150, scheme=js.Scheme(noise="auto"))
    np.testing.assert_allclose(estimate.value, exact(POINTS[0]), atol=2e-3)
    assert 1e-5 < estimate.noise < 1e-4


def test_single_precision_inside_a_black_box_is_noticed():
    box = js.blackbox(lambda x: model(x.astype(np.float32)).astype(np.float32), vectorized=True)
    estimate = js.gradient(box, POINTS[0], key=KEY)
    assert np.all(np.abs(estimate.value - exact(POINTS[0])) < np.minimum(5 * estimate.error, 1e-4))


@pytest.mark.parametrize("runs", [2, 6])
def test_a_budget_that_cannot_judge_itself_says_so(runs):
    with pytest.warns(js.ResultWarning, match="allow more runs"):
        estimate = js.gradient(js.blackbox(model), POINTS[0], key=KEY, runs=runs)
    assert np.isinf(estimate.error).all() and np.isfinite(estimate.value).all()


def stochastic(x, *, key):
    shift, gain = jax.random.normal(key, (2,))
    return 100 * shift + (1 + gain / 5) * jnp.sin(W @ x)


def test_common_random_numbers_cancel_additive_noise():
    def additive(x, key):
        return jnp.sin(W @ x) + jax.random.normal(key)

    x = POINTS[0]
    np.testing.assert_allclose(
        js.gradient(additive, x, key=KEY, runs=16).value, W * np.cos(W @ x), atol=1e-7
    )
    value = js.cross_partial(additive, x, (0, 3), key=KEY).value
    np.testing.assert_allclose(value, -W[0] * W[3] * np.sin(W @ x), atol=1e-5)


@pytest.mark.parametrize("which, runs", [(1, 64), ((0, 3), 64)])
def test_a_stochastic_model_gives_the_derivative_of_its_mean(which, runs):
    found = js.theory.measure(
        stochastic, POINTS[0], which, key=KEY, runs=runs, trials=400, exact=lambda x: jnp.sin(W @ x)
    )
    assert np.all(np.abs(found.bias) < 4 * found.bias_error) and found.coverage.mean() > 0.9
    # One key for all the runs would leave a fifth of the derivative as error.
    assert np.linalg.norm(found.mse**0.5) < 0.1 * np.linalg.norm(found.truth)


def test_a_black_box_gets_one_key_a_stencil():
    seen = {}

    def f(x, key):
        seen.setdefault(tuple(key), []).append(x)
        return model(x) + np.random.default_rng(key).normal()

    estimate = js.gradient(js.blackbox(f), POINTS[0], key=KEY, runs=16)
    np.testing.assert_allclose(estimate.value, exact(POINTS[0]), atol=1e-7)
    assert len(seen) == 8
    np.testing.assert_allclose(np.mean(list(seen.values()), axis=1), np.tile(POINTS[0], (8, 1)))
