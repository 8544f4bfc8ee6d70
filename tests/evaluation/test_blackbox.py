import dataclasses
import inspect
import math
import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurr as js
from jaxsurr._evaluation.evaluator import evaluator

POINTS = np.linspace(0.1, 2.0, 24).reshape(12, 2)
VALUES = np.sin(POINTS[:, 0]) * POINTS[:, 1]


def run(estimator, model, *args, **options):
    return evaluator(model).run(estimator, *args, **options)


def evaluate(model, points, **options):
    return evaluator(model).at_points(points, **options)


def model(x):
    assert type(x) is np.ndarray and x.dtype == np.float64 and x.shape == (2,)
    return math.sin(x[0]) * x[1]


class Diverged(Exception):
    def __init__(self, step, residual):
        super().__init__(f"step {step}, residual {residual}")


def fragile(x):
    if np.any(x[..., 0] == POINTS[7, 0]):
        raise Diverged(3, 1e9)
    return np.sin(x[..., 0]) * x[..., 1]


def test_outside_jit_is_float64_whatever_the_setting(dtype):
    values = run(evaluate, js.blackbox(model), POINTS)
    assert values.dtype == np.float64
    np.testing.assert_allclose(values, VALUES, rtol=1e-15)
    assert jnp.zeros(1).dtype == dtype


@pytest.mark.parametrize("vectorized", [False, True])
def test_inside_jit_keeps_the_precision_of_the_caller(dtype, vectorized):
    box = js.blackbox(lambda x: np.sin(x[..., 0]) * x[..., 1], vectorized=vectorized)
    values = jax.jit(lambda points: evaluator(box).at_points(points))(POINTS)
    assert values.dtype == dtype
    np.testing.assert_allclose(values, VALUES, rtol=8 * np.finfo(dtype).eps)


def test_a_callback_on_another_thread_is_not_rounded_to_float32():
    points = np.random.default_rng(0).random((100_000, 4))
    box = js.blackbox(lambda x: x[:, 0], vectorized=True)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            values = np.asarray(jax.jit(lambda p: evaluator(box).at_points(jnp.sort(p)))(points))
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_array_equal(values, points.min(axis=1))


ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np, jaxsurr as js
box = js.blackbox(lambda x: x[:, 0], vectorized=True)
points = np.random.default_rng(0).random((100_000, 4), np.float32)
assert np.array_equal(jax.jit(lambda p: jax.vmap(box)(p.sort()))(points), points.min(axis=1))
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_a_large_batch_inside_jit_does_not_hang_on_one_core():
    assert subprocess.run([sys.executable, "-c", ONE_CORE], timeout=300).returncode == 0


def test_the_callback_of_other_backends(monkeypatch, dtype):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    values = jax.jit(jax.vmap(js.blackbox(model)))(POINTS)
    np.testing.assert_allclose(values, VALUES, rtol=8 * np.finfo(dtype).eps)


@pytest.mark.parametrize("x", [[1, 2], np.array([1, 2]), jnp.array([1.0, 2.0], jnp.float32)])
def test_direct_call(x):
    assert js.blackbox(model)(x) == 2 * math.sin(1)


def test_vmap_reaches_a_vectorized_function_as_one_batch():
    shapes = []
    box = js.blackbox(lambda x: shapes.append(x.shape) or x[:, 0] - x[:, 1], vectorized=True)
    values = jax.vmap(jax.vmap(box))(POINTS.reshape(3, 4, 2))
    assert shapes == [(12, 2)]
    np.testing.assert_array_equal(values.ravel(), POINTS[:, 0] - POINTS[:, 1])


def test_vmap_over_arguments_and_keys():
    def noisy(x, scale, mode, *, key):
        assert mode == "fast"
        return scale * x + np.random.default_rng(key).random()

    box = js.blackbox(noisy, output_shape=2)
    assert "key" in inspect.signature(box).parameters
    keys, scales = jax.random.split(jax.random.key(0), 3), jnp.array([1.0, 5.0])

    def each(scale):
        return jax.vmap(lambda x, key: box(x, scale, "fast", key=key))(POINTS[:3], keys)

    expected = [[box(POINTS[k], s, "fast", key=keys[k]) for k in range(3)] for s in scales]
    np.testing.assert_array_equal(jax.jit(jax.vmap(each))(scales), expected)
    assert len(np.unique(np.round(expected[0] - POINTS[:3], 9))) == 3


@pytest.mark.parametrize("wrap", [lambda f: f, eqx.filter_jit])
def test_pytree_points(wrap):
    def total(p):
        assert type(p["w"]) is np.ndarray and p["count"].dtype.kind == "i"
        return p["act"](p["w"].sum()) + p["b"] * p["count"]

    point = {"w": jnp.ones((2, 3)), "b": jnp.array(0.5), "count": jnp.array(4), "act": math.sqrt}
    assert wrap(lambda p: js.blackbox(total)(p))(point) == math.sqrt(6) + 2


def test_the_function_may_overwrite_its_point():
    def careless(x):
        x *= 2
        return x[0]

    points = POINTS.copy()
    np.testing.assert_array_equal(run(evaluate, js.blackbox(careless), points), 2 * POINTS[:, 0])
    np.testing.assert_array_equal(points, POINTS)


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_exception_arrives_as_itself_with_its_point_and_the_finished_runs(vectorized):
    with pytest.raises(Diverged, match=repr(float(POINTS[7, 0]))) as caught:
        run(evaluate, js.blackbox(fragile, vectorized=vectorized), POINTS)
    np.testing.assert_array_equal(caught.value.point, POINTS[7])
    np.testing.assert_array_equal(caught.value.points, POINTS[:7])
    np.testing.assert_allclose(caught.value.values, VALUES[:7])
    assert caught.traceback[-1].name == "fragile"


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    point: str


@pytest.mark.parametrize("error", [StopIteration(), Frozen("mine")])
def test_awkward_exceptions_arrive_unchanged(error):
    def failing(x):
        raise error

    with pytest.raises(type(error)) as caught:
        js.blackbox(failing)([1.0])
    assert caught.value is error and "x = [1.0]" in error.__notes__[0]
    assert not isinstance(error, Frozen) or error.point == "mine"


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("how", ["drop", "jit"])
def test_only_the_run_that_raised_becomes_nan(vectorized, how, caplog):
    box = js.blackbox(fragile, vectorized=vectorized)
    if how == "drop":
        values = run(evaluate, box, POINTS, drop=True)
    else:
        values = jax.jit(lambda points: evaluator(box).at_points(points))(POINTS)
    np.testing.assert_allclose(values, np.where(np.arange(12) == 7, np.nan, VALUES))
    assert "Diverged('step 3" in caplog.text


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_without_a_journal_the_same_box_resumes_once_and_says_so(error, caplog):
    calls = []

    def counting(x):
        calls.append(x)
        if len(calls) == 9:
            raise error
        return model(x)

    def two_batches(box):
        return jnp.concatenate(
            [evaluator(box).at_points(POINTS[:6]), evaluator(box).at_points(POINTS[6:])]
        )

    box = js.blackbox(counting)
    with pytest.raises(error, match="8 finished") as caught:
        run(two_batches, box)
    np.testing.assert_array_equal(caught.value.points, POINTS[:8])
    np.testing.assert_allclose(run(two_batches, box), VALUES)
    assert len(calls) == 13 and "Reusing" in caplog.text
    run(two_batches, box)
    assert len(calls) == 25


def test_a_bare_nan_or_a_mask_marks_a_failed_run_of_an_array_output():
    assert np.isnan(js.blackbox(lambda x: math.nan, output_shape=(3,))([1.0])).all()
    masked = js.blackbox(lambda x: np.ma.masked_less(x, 2), output_shape=(2,))([1.0, 3.0])
    np.testing.assert_array_equal(masked, [np.nan, 3])


@pytest.mark.parametrize(
    "fn, options, error, match",
    [
        (lambda x: x, {"output_shape": ()}, ValueError, r"output_shape=\(2,\)"),
        (lambda x: 1.0, {"output_shape": 2}, ValueError, r"output_shape=\(\)"),
        (lambda x: x.sum(), {"vectorized": True}, ValueError, "one row a point"),
        (lambda x: x.T, {"vectorized": True, "output_shape": 2}, ValueError, r"\(2, 12\)"),
        (lambda x: None, {}, TypeError, "not None"),
        (lambda x: "1.5", {}, TypeError, "not '1.5'"),
        (lambda x: (1.0, x), {}, TypeError, "one array"),
        (lambda x: 1j, {}, TypeError, "complex"),
    ],
)
def test_a_wrong_output_is_a_mistake_even_when_dropping(fn, options, error, match):
    with pytest.raises(error, match=match):
        run(evaluate, js.blackbox(fn, **options), POINTS, drop=True)


@pytest.mark.parametrize(
    "options, match",
    [
        ({"fn": 3}, "takes a function"),
        ({"fn": js.blackbox(model)}, "already"),
        ({"output_shape": (0,)}, "positive integers"),
        ({"output_shape": 2.5}, "positive integers"),
        ({"batch_size": 4}, "vectorized=True"),
        ({"executor": 4}, "ThreadPoolExecutor"),
    ],
)
def test_bad_options(options, match):
    with pytest.raises((TypeError, ValueError), match=match):
        js.blackbox(**{"fn": model} | options)


def test_batch_size():
    sizes = []
    box = js.blackbox(lambda x: sizes.append(len(x)) or x[:, :1], vectorized=True, batch_size=5)
    np.testing.assert_array_equal(run(evaluate, box, POINTS), POINTS[:, 0])
    assert sizes == [5, 5, 2]


def test_autodiff_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match="js.differentiable"):
        jax.grad(js.blackbox(model))(jnp.ones(2))
