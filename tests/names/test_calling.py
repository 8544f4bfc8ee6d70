"""How a model is called, and with which keys. Nothing here is fitted."""

import functools
import pickle
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurr as js
from jaxsurr._emulators.running import run_model
from jaxsurr._evaluation.calling import calling_of, key_parameter
from jaxsurr._evaluation.evaluator import evaluator
from jaxsurr._inputs.inputs import joint_law

KEY = jax.random.key(0)
AB = js.Inputs({"a": (0, 1), "b": (1, 2)})
MIXED = js.Inputs(
    {
        "n": js.Integer(2, 5),
        "kind": js.Categorical(["p", "q"]),
        "soil": {"k": (0, 1), "wet": js.Categorical([False, True]), "layers": 3},
        "w": js.Uniform(np.zeros(2), 1),
    }
)


class Pendulum(eqx.Module):
    length: jax.Array
    mass: jax.Array
    force: object


def run(f, inputs=AB, runs=10, derivatives=None):
    with evaluator(f).keeping_runs():
        return run_model(f, joint_law(inputs), KEY, runs, derivatives, "raise", None)


def keywords(a, b): ...


@functools.wraps(keywords)
def unpacks(x): ...


@functools.wraps(keywords)
def passes_on(*args, **kwargs): ...


@pytest.mark.parametrize(
    "f, expected",
    [
        (lambda x: 0, None),
        (lambda a: 0, None),
        (lambda x, b=1, **options: 0, None),
        (lambda x, key: 0, None),
        (np.sum, None),
        (unpacks, None),
        (passes_on, ("a", "b")),
        (jax.jit(keywords), ("a", "b")),
        (lambda b, a, c=3, *, key: 0, ("a", "b")),
        (lambda **inputs: 0, ("a", "b")),
        (lambda a, /, b: 0, ("b",)),
        (functools.partial(lambda a, b, c: 0, c=1), ("a", "b")),
    ],
)
def test_the_rule_for_calling_by_name(f, expected):
    assert getattr(calling_of(f, joint_law(AB)), "keywords", None) == expected


def test_one_input_goes_as_an_array_unless_it_cannot():
    one = js.Inputs({"a": (0, 1)})
    assert calling_of(lambda a: 0, joint_law(one)) is None
    assert calling_of(lambda *, a: 0, joint_law(one)) is not None


@pytest.mark.parametrize("wrap", [js.blackbox, lambda f: f])
@pytest.mark.parametrize(
    "f, match",
    [
        (lambda a, b, c, d: 1 / 0, "No input fills .*'d'"),
        (lambda a, b: 1 / 0, "no parameter for .*'c'"),
        (lambda a, b=1, see=2: 1 / 0, "no parameter for .*'c'"),
    ],
)
def test_a_mismatch_is_named_before_any_run(f, match, wrap):
    with pytest.raises(TypeError, match=match):
        js.sobol(wrap(f), dict.fromkeys("abc", (0, 1)), key=KEY, runs=10)


def test_jax_models_and_black_boxes_get_the_same_point_in_their_own_types():
    def on_host(n, kind, soil, w):
        types = [type(v) for v in (n, kind, *soil.values(), w)]
        assert types == [int, str, float, bool, int, np.ndarray]
        return [n, kind == "q", *soil.values(), *w]

    def columns(n, kind, soil, w):
        assert (n.dtype.kind, soil["wet"].dtype, w.shape) == ("i", bool, (10, 2))
        return np.column_stack([n, kind == "q", *soil.values(), w])

    def traced(n, kind, soil, w):
        assert (n.dtype, soil["wet"].dtype) == (jnp.int32, bool)
        return jnp.array([n, kind, *soil.values(), *w])

    for f in (js.blackbox(on_host), js.blackbox(columns, vectorized=True), traced):
        found = run(f, MIXED)
        np.testing.assert_array_equal(found.y, found.x)


def test_a_task_can_be_sent_to_a_worker_without_jaxsurr():
    arguments = calling_of(lambda **kw: 0, joint_law(MIXED)).for_host(
        np.array([2, 1, 0.5, 0, 3, 0.1, 0.2])
    )
    assert b"jax" not in pickle.dumps(arguments)


def test_a_module_is_passed_whole_and_compiles_once(count_compiles):
    def period(p):
        assert isinstance(p, Pendulum)
        return {"z": p.force(p.length), "a": p.mass**2}

    def inputs():
        return js.Inputs(Pendulum(js.Uniform(1, 2), js.Uniform(0, 1), jnp.sqrt))

    found = run(period, inputs(), derivatives="autodiff")
    assert list(found.outputs.parts) == ["z", "a"]
    np.testing.assert_allclose(found.gradients[:, 1, 1], 2 * found.x[:, 1])
    with count_compiles() as seen:
        run(period, inputs(), derivatives="autodiff")
    assert not seen


def test_an_integer_has_no_slope():
    inputs = js.Inputs({"n": js.Integer(1, 4), "b": (0, 1)})
    found = run(lambda n, b: n * b, inputs, derivatives="autodiff")
    np.testing.assert_array_equal(found.gradients, found.x[:, :1] * np.array([[0, 1]]))


def test_each_run_has_its_own_key_which_a_larger_budget_and_the_journal_keep(tmp_path):
    calls = []

    def simulate(a, b, key):
        calls.append(key)
        return key[0]

    few = run(js.blackbox(simulate, journal=tmp_path / "runs"))
    more = run(js.blackbox(simulate, journal=tmp_path / "runs"), runs=12)
    assert few.stochastic and len(calls) == len(set(np.asarray(more.y))) == 12
    np.testing.assert_array_equal(few.y, more.y[:10])
    np.testing.assert_array_equal(run(lambda x, key: jax.random.key_data(key)[0]).y, few.y)


def test_which_models_are_stochastic():
    assert not run(eqx.nn.Linear(2, "scalar", key=KEY)).stochastic
    assert run(lambda x, key=None: jax.random.key_data(key)[0]).stochastic
    assert key_parameter(functools.partial(lambda x, key: 0, key=KEY), None) is None
    lock = js.Inputs({"key": (0, 1), "b": (0, 1)})
    assert not run(js.blackbox(lambda key, b: key), lock).stochastic
    with pytest.raises(TypeError, match="screening cannot take .*`key`"):
        js.screen(js.blackbox(lambda x, key: 1 / 0), AB, key=KEY, runs=100)


def test_a_journal_knows_a_constant_by_its_content(tmp_path):
    def go(force):
        inputs = js.Inputs(Pendulum(js.Uniform(1, 2), js.Uniform(0, 1), force))
        calls = []
        box = js.blackbox(lambda p: calls.append(p) or p.force(1), journal=tmp_path / "runs")
        return float(run(box, inputs).y[0]), len(calls)

    def times(factor):
        return lambda x: factor * x

    assert [go(times(2)), go(times(3)), go(times(2))] == [(2, 10), (3, 10), (2, 0)]
    with pytest.raises(TypeError, match="cannot tell"):
        go(times(threading.Lock()))


def test_a_black_box_is_called_by_name_under_jit_too():
    def simulate(n, kind, soil, w, key):
        return {"y": n + len(kind) + soil["k"] + np.random.default_rng(key).random(), "w": w}

    box = js.blackbox(simulate, output_shape={"y": (), "w": 2})
    inside = eqx.filter_jit(run_model)(box, joint_law(MIXED), KEY, 10, None, "raise", None)
    assert list(inside.outputs.parts) == ["y", "w"]
    np.testing.assert_allclose(inside.y, run(box, MIXED).y)
