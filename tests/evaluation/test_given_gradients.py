"""`derivatives="given"`: a model that returns its gradient with its value."""

import functools
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import jaxsurr as js
from jaxsurr._emulators.running import run_model
from jaxsurr._evaluation.disagreement import disagreement_notes
from jaxsurr._evaluation.evaluator import evaluator
from jaxsurr._inputs.inputs import joint_law
from jaxsurr._names.outputs import SCALAR

KEY = jax.random.key(0)
AB = {"a": (0, 1), "b": (1, 2)}
TIMES = np.array([1.0, 2.0])  # as many as the inputs, so that a transposed gradient has their shape


class Pair(NamedTuple):
    b: object
    a: object


def run(f, inputs=AB, derivatives="given", on_failure="raise", runs=10):
    with evaluator(f).keeping_runs():
        return run_model(f, joint_law(inputs), KEY, runs, derivatives, on_failure, None)


def product(x):
    return x[0] * x[1] ** 2, np.array([x[1] ** 2, 2 * x[0] * x[1]])


def check_product(found, factors=1.0):
    a, b = np.asarray(found.x).T
    np.testing.assert_allclose(found.y, np.multiply.outer(a * b**2, factors))
    slopes = [np.multiply.outer(slope, factors) for slope in (b**2, 2 * a * b)]
    np.testing.assert_allclose(found.gradients, np.stack(slopes, axis=-1))


@pytest.mark.parametrize(
    "fn",
    [
        product,
        lambda a, b: (a * b**2, {"b": 2 * a * b, "a": b**2}),
        lambda a, b: [a * b**2, Pair(2 * a * b, b**2)],
        lambda a, b: (a * b**2, pd.Series({"b": 2 * a * b, "a": b**2})),
        lambda b, a: (a * b**2, (2 * a * b, b**2)),
        lambda b, a: (a * b**2, np.array([2 * a * b, b**2])),
        lambda *, b, a: (a * b**2, [2 * a * b, b**2]),
    ],
)
def test_a_gradient_is_matched_by_name_or_else_to_the_order_of_the_parameters(fn):
    check_product(run(js.blackbox(fn)))


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: (product(x)[0] * TIMES, np.outer(TIMES, product(x)[1])),
        lambda a, b: (a * b**2 * TIMES, (b**2 * TIMES, 2 * a * b * TIMES)),
        lambda a, b: (a * b**2 * TIMES, pd.DataFrame({"b": 2 * a * b * TIMES, "a": b**2 * TIMES})),
        lambda x: ({"p": product(x)[0], "q": 2 * product(x)[0]}, jacobian_by_name(x)),
        lambda x: (pd.Series(product(x)[0] * TIMES, ["p", "q"]), jacobian_as_frame(x)),
        lambda x: (Pair(*product(x)[0] * TIMES), np.outer(TIMES, product(x)[1])),
    ],
)
def test_series_and_named_outputs(fn):
    check_product(run(js.blackbox(fn)), TIMES)


def jacobian_by_name(x):
    return {"q": 2 * product(x)[1], "p": dict(zip("ab", product(x)[1], strict=True))}


def jacobian_as_frame(x):
    return pd.DataFrame(np.outer(TIMES, product(x)[1]), ["p", "q"], ["a", "b"]).iloc[::-1, ::-1]


@pytest.mark.parametrize("batch_size", [1, 2, None])
def test_vectorized_and_in_threads(batch_size):
    def columns(a, b):
        return a * b**2, (b**2, 2 * a * b)

    def rows(x):
        return {"y": product(x.T)[0]}, {"y": product(x.T)[1].T}

    with ThreadPoolExecutor(2) as pool:
        options = {"vectorized": True, "batch_size": batch_size, "executor": pool}
        check_product(run(js.blackbox(columns, **options)))
        check_product(run(js.blackbox(rows, **options)), np.ones(1))


MIXED = {"c": 3.0, "n": js.Integer(1, 3), "soil": {"k": (0, 1), "w": js.Uniform(np.zeros(2), 1)}}


def nested(c, n, soil):
    return {"z": c * n * soil["k"] * soil["w"], "a": jnp.sin(soil["w"]).sum()}


@pytest.mark.parametrize(
    "jacobian",
    [
        jax.jacrev(nested, (0, 1, 2), allow_int=True),
        lambda *args: jax.jacfwd(lambda p: nested(*args[:2], **p))({"soil": args[2]}),
        jax.jacfwd(nested, (2,)),
    ],
)
def test_pytrees_with_fixed_and_discrete_inputs_agree_with_autodiff(jacobian):
    def model(c, n, soil):
        return nested(c, n, soil), jacobian(c, n, soil)

    expected = run(nested, MIXED, "autodiff")
    for f in (model, js.blackbox(model)):
        found = run(f, MIXED)
        assert found.outputs == expected.outputs
        np.testing.assert_allclose(found.y, expected.y)
        np.testing.assert_allclose(found.gradients[..., 1:], expected.gradients[..., 1:])


def test_value_and_grad_is_a_model_and_a_black_box_works_under_jit():
    check_product(run(jax.value_and_grad(lambda b, a: a * b**2, argnums=(0, 1))))
    check_product(eqx.filter_jit(run)(js.blackbox(product)))
    box = js.blackbox(
        lambda x: (product(x)[0] * TIMES, np.outer(TIMES, product(x)[1])), output_shape=2
    )
    check_product(eqx.filter_jit(run)(box), TIMES)


@pytest.mark.parametrize("gradient", [lambda x: [x[2], x[0]], lambda x: [x[2], np.nan, x[0]]])
def test_a_fixed_input_needs_no_slope(gradient):
    found = run(js.blackbox(lambda x: (x[0] * x[2], gradient(x))), [(0, 1), 5.0, (0, 1)])
    np.testing.assert_array_equal(found.gradients, found.x[:, ::-1] * [1, 0, 1])


@pytest.mark.parametrize("bad", [None, np.nan, (np.nan, None), (1.0, None), (1.0, [np.inf, 0])])
def test_a_run_fails_if_its_value_or_its_gradient_does(bad):
    found = run(js.blackbox(lambda x: bad if x[0] > 0.5 else product(x)), on_failure="drop")
    finished = np.isfinite(found.gradients).all(axis=1) & np.isfinite(found.y)
    np.testing.assert_array_equal(finished, found.x[:, 0] <= 0.5)


@pytest.mark.parametrize(
    "fn, match",
    [
        (lambda x: x, r"a pair \(value, gradient\)"),
        (lambda x: (x[0], None), "not None"),
        (lambda x: (x[0], jnp.ones(3)), r"shape \(3,\).*shape \(2,\)"),
        (lambda x: (jnp.ones(3), jnp.ones((2, 3))), r"shape \(3, 2\)"),
        (lambda x: (x[0], {"a": 1.0}), "for 'b'"),
        (lambda x: ({"p": x[0], "q": x[1]}, {"p": x}), "output.* 'q'"),
    ],
)
@pytest.mark.parametrize("wrap", [js.blackbox, lambda f: f])
def test_a_wrong_form_is_named(fn, match, wrap):
    with pytest.raises((TypeError, ValueError), match=match):
        run(wrap(fn), on_failure="drop")


def test_a_run_is_journaled_once_and_never_taken_for_one_without_a_gradient(tmp_path):
    calls = []

    def box(fn=product, **options):
        counted = functools.wraps(product)(lambda x: calls.append(x) or fn(x))
        return js.blackbox(counted, journal=tmp_path / "runs", **options)

    run(box())
    check_product(run(box(output_shape=()), runs=12))
    assert len(calls) == 12
    assert run(box(np.sum), derivatives=None).y.shape == (10,) and len(calls) == 22


def test_the_stored_journal_with_gradients_opens(tmp_path):
    stored = Path(__file__).parents[1] / "fixtures" / "journal_v2_gradients.jsonl"
    check_product(run(js.blackbox(lambda x: 1 / 0, journal=shutil.copy(stored, tmp_path))))


def test_an_exception_keeps_the_gradients_of_the_finished_runs():
    calls = []
    with pytest.raises(ZeroDivisionError) as caught:
        run(js.blackbox(lambda x: calls.append(x) or 1 / (4 - len(calls)) and product(x)))
    values, gradients = product(caught.value.points.T)
    np.testing.assert_array_equal(caught.value.values, values)
    np.testing.assert_array_equal(caught.value.gradients, gradients.T)


MODELS = {
    "wave": lambda x: np.sin(5 * x[0]) * x[1] + x[2] ** 2,
    "ratio": lambda x: np.exp(2 * x[0]) / (0.3 + x[1] + x[2]),
    "product": lambda x: (x[0] - 0.5) * (x[1] - 0.5) + 1e3,
    "ripples": lambda x: x[0] + x[1] * x[2] + 0.003 * np.sin(300 * x[0]),
}


@pytest.mark.parametrize("name", MODELS)
def test_only_wrong_gradients_are_said_to_disagree(name):
    def notes(gradients):
        return disagreement_notes(joint_law([(0, 1)] * 3), SCALAR, x, f(x.T), gradients)

    f = MODELS[name]
    for seed in range(5):
        x = qmc.Sobol(3, seed=seed).random(64)
        right = np.stack([f((x + 1e-20j * step).T).imag / 1e-20 for step in np.eye(3)], axis=1)
        assert notes(right) == ()
    assert all(notes(wrong) for wrong in (-right, 2 * right, 0 * right, right[:, ::-1]))
    assert "most in 'x2'," in notes(right * [1, -1, 1])[0]


def test_sobol_runs_each_point_once_to_a_tolerance_and_warns_of_a_wrong_gradient():
    def model(x, sign):
        calls.append(x)
        return product(x)[0], sign * product(x)[1]

    calls, options = [], {"key": KEY, "derivatives": "given", "method": "spectral"}
    box = js.blackbox(functools.partial(model, sign=1))
    found = js.sobol(box, AB, runs=100, tolerance=0.02, **options)
    assert found.converged and found.runs == len(calls) == 32
    np.testing.assert_allclose(found.main, np.array([245, 102]) / 381, atol=2e-3)
    with pytest.warns(js.ResultWarning) as caught:
        emulator = js.emulate(
            js.blackbox(functools.partial(model, sign=-1)), AB, runs=32, **options
        )
    assert "disagree" in emulator.warnings[0] and str(caught[0].message) == emulator.warnings[0]


def test_screening_and_the_kernel_emulator_equal_those_by_autodiff():
    def f(x):
        return x[0] * x[2] ** 2

    inputs, options = [(0, 1), 2.0, (1, 2)], {"key": KEY, "runs": 64}
    wrong = js.blackbox(lambda x: (f(x), [x[2] ** 2, 0, -2 * x[0] * x[2]]))
    kernel = functools.partial(js.emulate, method="kernel")
    for estimator, field in ((js.screen, "total_bound"), (kernel, "q2")):
        expected = estimator(f, inputs, derivatives="autodiff", **options)
        found = estimator(jax.value_and_grad(f), inputs, derivatives="given", **options)
        np.testing.assert_allclose(getattr(found, field), getattr(expected, field))
        with pytest.warns(js.ResultWarning):
            found = estimator(wrong, inputs, derivatives="given", **options)
        assert "disagree with the values, most in 'x3'," in found.warnings[0]
    with pytest.raises(ValueError, match="order 1"):
        js.screen(wrong, inputs, derivatives="given", order=2, **options)
