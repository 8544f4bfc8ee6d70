"""The structure of outputs: read, learnt, journaled and restored. Nothing here is fitted."""

import dataclasses
import json
import math
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurr as js
from jaxsurr._evaluation.evaluator import evaluator
from jaxsurr._evaluation.given import read_results, read_slopes
from jaxsurr._formats.plan_results import read_plan_results
from jaxsurr._inputs.inputs import joint_law
from jaxsurr._names.labels import axis_of
from jaxsurr._names.outputs import Part
from jaxsurr._names.outputs_format import outputs_from_record, outputs_to_record

INPUTS = joint_law({"a": (0, 1), "b": (0, 1)})
POINTS = np.column_stack([np.linspace(0, 1, 30), np.linspace(1, 2, 30)])
DAYS = pd.date_range("2024-03-30", periods=3, tz="Europe/Paris", name="day")


class Pair(NamedTuple):
    z: float
    a: float


@dataclasses.dataclass
class Plain:
    z: float
    a: np.ndarray


class Module(eqx.Module):
    z: float
    unit: str = eqx.field(static=True)


def run(fn, **options):
    box = js.blackbox(fn, **options)
    with box.analysis(INPUTS):
        bound = evaluator(box).bind(INPUTS, lambda outputs: None)
        return bound.model.batch(POINTS, (), None, True), bound.outputs()


@pytest.mark.parametrize(
    "output, names, shape",
    [
        ([1, 2.0], [""], (2,)),
        (np.ones((1, 1)), [""], ()),
        ({"z": 1, "a": {"k": [2, 3]}}, ["z", "a.k"], (3,)),
        (Pair(1, 2), ["z", "a"], (2,)),
        (Plain(1, np.ones(2)), ["z", "a"], (3,)),
        (Module(1.0, "m"), ["z"], (1,)),
        ((1.0, np.ones(2)), ["0", "1"], (3,)),
        (pd.Series({"z": 1.5, "a": True}), ["z", "a"], (2,)),
        (pd.Series(1.0, list("abcdefghijklm")), [""], (13,)),
        (pd.DataFrame({"z": 1.0, "a": 2.0}, DAYS), ["z", "a"], (2, 3)),
    ],
)
def test_the_names_and_the_shape_are_learnt(output, names, shape):
    values, outputs = run(lambda x: output)
    assert (list(outputs.parts), values.shape[1:]) == (names, shape)
    assert outputs_from_record(json.loads(json.dumps(outputs_to_record(outputs)))).parts == (
        outputs.parts
    )


def test_a_direct_call_gives_the_models_own_structure():
    assert js.blackbox(lambda x: Module(x[0], "m"))([2.0]) == Module(np.float64(2), "m")
    assert js.blackbox(lambda x: Plain(1, x))([2.0, 3.0]).a.tolist() == [2, 3]
    np.testing.assert_array_equal(js.blackbox(np.cumsum)([1.0, 2.0]), [1, 3])
    both = js.blackbox(lambda x: Pair(*x))([1.0, 2.0])
    assert (both.a, both["z"], both[1], both.shape, (1 - both).tolist()) == (2, 1, 2, (2,), [0, -1])


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.tz_localize(None),
        pd.to_timedelta([1, 2], "h"),
        pd.Index([0.5, 2], name="depth"),
        pd.Index(["a", "a"]),
    ],
)
def test_an_index_survives_a_file(index):
    record = json.dumps(outputs_to_record(Part((len(index),), axis_of(index))))
    found = outputs_from_record(json.loads(record)).axis.to_pandas()
    assert found.equals(index) and (found.name, found.dtype) == (index.name, index.dtype)


def test_periods_and_plain_dates_are_dates():
    for index in (pd.period_range("2024-01", periods=2, freq="M"), pd.Index(DAYS.date)):
        assert axis_of(index).kind == "date"


@pytest.mark.parametrize("threads", [False, True])
@pytest.mark.parametrize(
    "whole, bad",
    [
        (lambda x: [*x, 1], None),
        (lambda x: [*x, 1], math.nan),
        (lambda x: [*x, 1], 0.0),
        (lambda x: [*x, 1], [1.0, 2.0]),
        (lambda x: [*x, 1], [[1.0], [1.0, 2.0]]),
        (lambda x: {"x": x, "c": 1}, {"x": [1.0], "c": 1}),
        (lambda x: {"x": x, "c": 1}, {"x": None, "c": 1}),
        (lambda x: {"x": x, "c": 1}, {"error": math.nan}),
        (lambda x: pd.Series([*x, 1], DAYS), pd.Series(1.0, DAYS[:2])),
        (lambda x: pd.Series([*x, 1], list("abc")), pd.Series(1.0, list("ab"))),
    ],
)
def test_short_results_are_failed_runs_even_if_they_come_first(whole, bad, threads, tmp_path):
    fails, calls = (POINTS[:, 0] < 0.1) | (POINTS[:, 0] > 0.9), []

    def fn(x):
        calls.append(x)
        return whole(x) if 0.1 <= x[0] <= 0.9 else bad

    expected = np.where(fails[:, None], np.nan, np.column_stack([POINTS, np.ones(30)]))
    with ThreadPoolExecutor(2) as pool:
        options = {"executor": pool if threads else None, "journal": tmp_path / "runs"}
        values, outputs = run(fn, **options)
        again, resumed = run(fn, retry_failed=False, **options)
    assert len(calls) == 30 and resumed == outputs
    np.testing.assert_array_equal(values, expected)
    np.testing.assert_array_equal(again, expected)


@pytest.mark.parametrize(
    "late, match",
    [
        ({"y": 1}, "no 'm'"),
        ({"y": 1, "m": pd.Series(1.0, DAYS), "more": 2}, "also 'more'"),
        ({"y": 1, "m": np.ones(4)}, r"\(4,\) for 'm'.*output_shape=\{'y': \(\), 'm': \(4,\)\}"),
        ({"y": 1, "m": pd.Series(1.0, DAYS[::-1])}, "another index for 'm'"),
        (1.0, "in place of the outputs 'y', 'm'"),
    ],
)
def test_a_change_of_structure_names_the_part_and_keeps_the_runs(late, match):
    with pytest.raises(ValueError, match="changes between runs.*" + match) as caught:
        run(lambda x: late if x[0] == 1 else {"y": x[0], "m": pd.Series(1.0, DAYS)})
    np.testing.assert_array_equal(caught.value.values[:, 0], POINTS[:29, 0])


def test_outputs_are_matched_by_name_and_not_by_order():
    values, _ = run(lambda a, b: {"a": a, "b": b} if a < 0.5 else {"b": b, "a": a})
    np.testing.assert_array_equal(values, POINTS)


def test_with_output_shape_a_series_keeps_its_labels_while_they_agree():
    assert run(lambda x: pd.Series(1.0, DAYS), output_shape=3)[1].axis == axis_of(DAYS)
    values, outputs = run(lambda x: pd.Series(x, x), output_shape=2)
    assert outputs == Part((2,))
    np.testing.assert_array_equal(values, POINTS)


@pytest.mark.parametrize(
    "fn",
    [
        lambda a, b: {"p": a, "q": b},
        lambda a, b: pd.DataFrame({"p": a, "q": b}),
        lambda x: [{"p": a, "q": b} for a, b in x],
    ],
)
def test_vectorized_outputs(fn):
    values, outputs = run(fn, vectorized=True, batch_size=7)
    assert list(outputs.parts) == ["p", "q"]
    np.testing.assert_array_equal(values, POINTS)


def test_learning_does_not_hold_back_the_other_workers():
    both = threading.Barrier(2, timeout=20)
    with ThreadPoolExecutor(2) as pool:
        values, _ = run(lambda x: (both.wait(), x)[1], executor=pool)
    np.testing.assert_array_equal(values, POINTS)


def test_under_jit_the_shape_is_given():
    def fn(x):
        return {"m": x, "y": x[0]}

    found = jax.jit(jax.vmap(js.blackbox(fn, output_shape={"y": (), "m": 2})))(POINTS)
    np.testing.assert_array_equal(np.column_stack([found["y"], found["m"][:, 1]]), POINTS)
    with pytest.raises(Exception, match=r"output_shape=\(2,\)"):
        jax.jit(js.blackbox(np.sin))(POINTS[0]).block_until_ready()


def test_a_derivative_learns_the_shape():
    found = js.gradient(js.blackbox(np.cumsum), jnp.ones(2), key=jax.random.key(0))
    np.testing.assert_allclose(found.value, [[1, 0], [1, 1]], atol=1e-6)


def test_given_results_in_every_form():
    frame = pd.DataFrame(POINTS, columns=["z", "a"])
    rows = frame.to_dict("records")
    shuffled = {"z": frame["z"], "a": frame["a"][::-1]}
    for y in (frame, dict(frame), shuffled, rows, [Pair(*p) for p in POINTS], Pair(*POINTS.T)):
        outputs, values = read_results(y)
        assert list(outputs.parts) == ["z", "a"]
        np.testing.assert_array_equal(values, POINTS)
    assert np.isnan(read_results([None, *rows])[1][0]).all()
    slopes = read_slopes({"a": np.ones((30, 5)), "z": np.zeros((30, 5))}, outputs)
    assert slopes.shape == (30, 2, 5) and slopes[0, :, 0].tolist() == [0, 1]
    with pytest.raises(ValueError, match="row 30 has no 'a'"):
        read_results([*rows, {"z": 1.0}])
    with pytest.raises(ValueError, match="'z' has 30, 'a' has 2"):
        read_results({"z": POINTS[:, 0], "a": [1, 2]})


def test_a_plan_gives_categories_and_checks_them_when_they_come_back():
    inputs = js.Inputs({"a": (0, 1), "kind": ["p", "q"], "size": js.Categorical([10, 20])})
    plan = js.plan(inputs, key=jax.random.key(0), runs=10)
    frame = plan.to_pandas()
    assert set(frame["kind"]) == {"p", "q"} and set(frame["size"]) == {10, 20}
    frame = frame.assign(y=frame["a"], z=frame["size"] * 1.0)[::-1]
    for y in (frame, frame.reset_index().to_dict("records"), dict(frame)):
        outputs, values = read_plan_results(joint_law(inputs), plan.points, y)
        assert list(outputs.parts) == ["y", "z"]
        np.testing.assert_array_equal(values, plan.points[:, [0, 2]])
    with pytest.raises(ValueError, match="Column 'kind'"):
        plan.analyze(frame.assign(kind="p"))
