import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurr as js
from jaxsurr._core import container
from jaxsurr._emulators.kernel.format import VERSION

KEY = jax.random.key(0)
ISHIGAMI = js.testfunctions.ishigami()
FIXTURE = Path(__file__).parents[1] / "fixtures" / "kernel_v1.emulator"


def kernel(f, inputs, key=KEY, **options):
    return js.emulate(f, inputs, key=key, method="kernel", **options)


def q2(predicted, true):
    return 1 - jnp.mean((predicted - true) ** 2, axis=0) / jnp.var(true, axis=0)


@pytest.mark.parametrize(
    ("f", "options"),
    [
        (js.testfunctions.g_function("B"), {"runs": 300, "order": 1}),
        (ISHIGAMI, {"runs": 1000, "order": 2}),
        (
            ISHIGAMI,
            {"runs": 1000, "order": 2, "sampling": [js.TruncatedNormal(0, 4, -np.pi, np.pi)] * 3},
        ),
    ],
    ids=["g B", "Ishigami", "another G"],
)
def test_q2_on_fresh_points(f, options):
    x = f.inputs.sample(jax.random.key(1), 2000)

    def scores(key):
        emulator = kernel(f, f.inputs, key, **options)
        assert emulator.runs <= options["runs"]
        return emulator.q2, q2(emulator(x), f(x))

    reported, fresh = jax.jit(jax.vmap(scores))(jax.random.split(KEY, 15))
    assert np.median(fresh) >= 0.95
    assert abs(np.median(reported - fresh)) < 0.01


def test_a_linear_model_is_reproduced_everywhere(dtype):
    weights = np.array([[1.0, 2, -3], [0, 5, 1]])
    inputs = {"a": js.Normal(1, 2), "fixed": 4.0, "c": js.LogNormal(0, 1)}
    emulator = kernel(lambda x: weights @ x, inputs, runs=60)
    x = np.array([[-20, 4, 50], [0.3, 4, 0.2]])
    with pytest.warns(js.ResultWarning, match="far from the usual values of 'a'"):
        assert emulator(x).dtype == dtype and emulator(x[0]).shape == (2,)
    tolerance = 1e-9 if dtype == "float64" else 1e-2
    np.testing.assert_allclose(jax.jit(emulator)(x), x @ weights.T, rtol=tolerance)
    np.testing.assert_allclose(jax.jacobian(emulator)(x[1]), weights * [1, 0, 1], rtol=tolerance)


def product(x):
    return jnp.prod(1 + x, axis=-1)


def test_components_are_the_papers_functionals():
    emulator = kernel(product, [(-1, 1)] * 3, runs=4096, order=3, derivatives="autodiff")
    x = np.asarray(emulator.inputs.sample(KEY, 200))
    a, b, c = x.T
    subsets = [u for k in (1, 2, 3) for u in itertools.combinations(range(3), k)]
    np.testing.assert_allclose(
        emulator.mean + sum(emulator.component(u)(x) for u in subsets), emulator(x)
    )
    for subset, kind, truth in [
        ((0,), "interaction", a),
        ((0, 1, 2), "interaction", a * b * c),
        ((0, 2), "first_order", a + c + a * c),
        ((0, 2), "total", product(x) - 1 - b),
        ((0, 2), "total_interaction", a * c * (1 + b)),
    ]:
        assert q2(jax.jit(emulator.component(subset, kind))(x), truth) > 0.995


def test_an_order_one_prediction_does_not_pass_over_the_training_points():
    def work(runs):
        emulator = jax.eval_shape(lambda: kernel(jnp.sum, [(0, 1)] * 2, runs=runs))
        compiled = jax.jit(lambda e, x: e(x)).lower(emulator, np.zeros((100, 2))).compile()
        return compiled.cost_analysis()["flops"]

    assert work(300_000) < 2 * work(300)


def test_a_missed_interaction_is_reported_and_the_indices_still_see_it():
    with pytest.warns(js.ResultWarning, match="fit is poor"):
        emulator = kernel(ISHIGAMI, ISHIGAMI.inputs, runs=800)
    assert emulator.q2 == pytest.approx(ISHIGAMI.main.sum(), abs=0.05)
    assert "fit is poor" in repr(emulator)
    with pytest.raises(ValueError, match="order=2"):
        emulator.component((0, 2))
    np.testing.assert_allclose(emulator.indices().total, ISHIGAMI.total, atol=0.005)


def test_failed_runs():
    def f(x):
        return jnp.where(x[0] > 0.9, jnp.inf, jnp.sin(3 * x).sum())

    with pytest.raises(js.FailedRunsError, match="of 300 runs failed") as caught:
        kernel(f, [(0, 1)] * 2, runs=300)
    np.testing.assert_allclose(caught.value.values, jax.vmap(f)(caught.value.points))
    x = np.array([[0.2, 0.3], [0.8, 0.95]])
    np.testing.assert_allclose(caught.value.result(x), np.sin(3 * x).sum(1), atol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 30}, "minimum is 40"),
        ({"order": 4}, "from 1 to 3"),
        ({"runs": 10**8}, "limit"),
        ({"sampling": [js.Normal(0, 1)] * 3}, "'x1'.*outside"),
        ({"sampling": [(0, 1), 0.0, (0, 1)]}, "'x2' must vary"),
        ({"method": "spectral", "directions": 2}, "for method='kernel'"),
    ],
)
def test_mistakes_name_their_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        js.emulate(
            ISHIGAMI, ISHIGAMI.inputs, key=KEY, **{"runs": 100, "method": "kernel", **options}
        )


def test_it_lowers_for_cuda(dtype, lowers_for_cuda):
    scheme = js.Scheme(perturbation="uniform", stencil=js.Stencil.minimal())
    for options in ({}, {"scheme": scheme}):
        lowers_for_cuda(
            lambda key, o=options: kernel(ISHIGAMI, ISHIGAMI.inputs, key, runs=900, order=2, **o)(
                jnp.ones(3)
            ),
            KEY,
        )


def test_a_file_of_format_one_opens_and_survives_another_save(tmp_path):
    emulator = js.load(FIXTURE)  # of a * b + g, from runs with a in [0, 1]
    assert emulator.inputs.names == ("a", "g", "b") and (emulator.order, emulator.runs) == (2, 400)
    x = np.array([[0.2, 2, 0.3], [0.7, 2, 0.5]])
    # What it predicted when it was stored; the model gives 2.06 and 2.35.
    np.testing.assert_allclose(emulator(x), [2.061036, 2.361636], atol=1e-6)
    emulator.save(tmp_path / "again")
    np.testing.assert_array_equal(js.load(tmp_path / "again")(x), emulator(x))


def test_files_that_cannot_be_read_say_why(tmp_path):
    stored, path = container.read(FIXTURE), tmp_path / "file"
    for changed, message in [
        (stored._replace(version=VERSION + 1), "upgrade"),
        (stored._replace(kind="other"), "upgrade"),
        (stored._replace(arrays=stored.arrays | {"rank": stored.arrays["rank"] + 1}), "damaged"),
    ]:
        container.write(path, *changed)
        with pytest.raises(ValueError, match=message):
            js.load(path)
    path.write_bytes(FIXTURE.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        js.load(path)
