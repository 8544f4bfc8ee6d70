import json
import os
import shutil
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.stats

import jaxsurr as js
from jaxsurr._evaluation.blackbox import journal
from jaxsurr._evaluation.evaluator import evaluator
from jaxsurr._inputs.inputs import joint_law

POINTS = np.random.default_rng(0).random((6, 2))
VALUES = POINTS[:, 0] / POINTS[:, 1]


def run(estimator, model, *args, **options):
    return evaluator(model).run(estimator, *args, **options)


class Counted:
    def __init__(self, fn=lambda x: x[..., 0] / x[..., 1]):
        self.fn, self.calls = fn, 0

    def __call__(self, x, *args, **key):
        self.calls += 1
        return self.fn(x, *args, **key)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.jsonl"


def go(path, model=None, points=POINTS, inputs=None, drop=False, **options):
    """The values at `points` from a new black box on the journal, and the calls it made."""
    model = model or Counted()
    box = js.blackbox(model, journal=path, **options)
    values = run(lambda box, _: evaluator(box).at_points(points, drop=drop), box, inputs)
    return np.asarray(values), model.calls


def test_only_missing_runs_are_made_in_any_order(path):
    go(path, points=POINTS[[4, 1]])
    values, calls = go(path)
    assert calls == 4 and go(path)[1] == 0
    np.testing.assert_array_equal(values, VALUES)


def test_each_run_is_in_the_file_before_the_next_begins(path):
    seen = []
    go(path, Counted(lambda x: seen.append(path.read_text().count('"x"')) or 1.0))
    assert seen == [0, 1, 2, 3, 4, 5]


def test_slow_runs_are_synced_one_by_one_and_quick_ones_at_the_end(path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda _: synced.append(path.read_text().count('"x"')))
    monkeypatch.setattr(journal, "_SYNC_SECONDS", -1)
    go(path, points=POINTS[:3])
    monkeypatch.setattr(journal, "_SYNC_SECONDS", np.inf)
    go(path)
    assert sorted(set(synced)) == [0, 1, 2, 3, 6]


def test_a_file_cut_at_any_byte_is_survived(path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)

    def resume():
        model = Counted()
        box = js.blackbox(model, journal=path)
        assert [box(x) for x in POINTS[:2]] == list(VALUES[:2])
        return model.calls

    resume()
    whole = path.read_bytes()
    for cut in range(len(whole)):
        path.write_bytes(whole[:cut])
        assert resume() == 2 - whole[:cut].split(b"\n", 1)[-1].count(b"}") * (b"\n" in whole[:cut])
        assert resume() == 0


def test_a_changed_digit_or_a_hole_costs_only_that_run(path, caplog):
    go(path)
    lines = path.read_text().splitlines()
    lines[2] = lines[2].replace('"y": ', '"y": 1')
    lines[4] = "\0" * 40
    path.write_text("\ufeff" + "\r\n".join(lines), encoding="utf-8")
    values, calls = go(path)
    assert calls == 2 and "2 torn or damaged" in caplog.text
    np.testing.assert_array_equal(values, VALUES)


@pytest.mark.parametrize(
    "other",
    [
        {"a": (0, 1), "b": (0, 2)},
        {"a": (0, 1), "c": (0, 1)},
        {"b": (0, 1), "a": (0, 1)},
        {"a": (0, 1), "b": js.Normal(0, 1)},
        {"a": (0, 1), "b": scipy.stats.beta(2, 5)},
        {"a": (0, 1), "b": (0, 1), "c": 3.0},
    ],
)
def test_a_journal_of_other_inputs_is_refused_and_left_alone(path, other):
    inputs = joint_law({"a": (0, 1), "b": (0, 1)})
    go(path, inputs=inputs)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="other inputs"):
        go(path, inputs=joint_law(other))
    assert go(path, inputs=inputs)[1] == 0 and path.read_bytes() == before


def test_other_shapes_files_and_versions_are_refused(path):
    go(path)
    with pytest.raises(ValueError, match=r"2 of them, not 3"):
        go(path, points=np.ones((1, 3)))
    with pytest.raises(ValueError, match=r"outputs of shape \[\], not \[2\]"):
        go(path, output_shape=2)
    path.write_text(path.read_text().replace('"version": 2', '"version": 3'))
    with pytest.raises(ValueError, match="upgrade"):
        go(path)
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r"))
    with pytest.raises(ValueError, match="an editor"):
        go(path)
    path.write_text("run,y\n1,2.5\n")
    with pytest.raises(ValueError, match="some other file"):
        go(path)
    assert path.read_text() == "run,y\n1,2.5\n"
    with pytest.raises(FileNotFoundError, match="no folder"):
        go(path.parent / "missing" / "runs.jsonl")


def test_a_function_of_another_name_is_reported(path, caplog):
    go(path)
    assert not caplog.text
    js.blackbox(np.sum, journal=path)(POINTS[0])
    assert "'Counted'" in caplog.text and "'sum'" in caplog.text


def test_float32_points_are_other_points_and_values_keep_their_digits(path):
    box = js.blackbox(model := Counted(), journal=path)
    with jax.enable_x64(False):
        jax.jit(jax.vmap(box))(POINTS).block_until_ready()
        jax.jit(jax.vmap(box))(POINTS).block_until_ready()
    assert model.calls == 6
    rounded = POINTS.astype(np.float32).astype(float)
    np.testing.assert_array_equal(go(path)[0], VALUES)
    values, calls = go(path, points=rounded)
    assert calls == 0
    np.testing.assert_array_equal(values, rounded[:, 0] / rounded[:, 1])


def test_arguments_keys_and_layout_tell_runs_apart(path):
    box = js.blackbox(model := Counted(lambda *args, **key: model.calls), journal=path)
    x, keys = np.ones(2), jax.random.split(jax.random.key(0))

    def calls():
        yield from (box(x), box(x, 1), box(x, 2), box(x, "1"), box(x, x), box(x, 2 * x))
        yield from (box(x, key=keys[0]), box(x, key=keys[1]), box(x, {1, 2}), box(x, {1, 3}))
        yield from (box({"a": x}), box({"b": x}), box({"a": x, "n": np.array(1)}), box(x[None]))

    assert list(calls()) == list(calls()) == list(range(1, 15))
    with pytest.raises(TypeError, match="close over it"):
        box(x, threading.Lock())


def test_repeated_points_of_a_noisy_model_stay_separate_runs(path):
    rng = np.random.default_rng(1)

    def twice(box):
        return np.concatenate([evaluator(box).at_points(np.ones((3, 2))) for _ in range(2)])

    first = run(twice, js.blackbox(Counted(lambda x: rng.random()), journal=path))
    again = run(twice, js.blackbox(Counted(lambda x: rng.random()), journal=path))
    assert len(set(first)) == 6
    np.testing.assert_array_equal(first, again)


def test_failed_runs_are_retried_unless_told_otherwise(path):
    def failing(x):
        index = list(POINTS[:, 0]).index(x[0])
        return [np.nan, np.inf][index] if index < 2 else 1 / (index - 2) * 0 + x[0] / x[1]

    go(path, Counted(failing), drop=True)
    values, calls = go(path, retry_failed=False)
    assert calls == 0
    np.testing.assert_array_equal(values, [np.nan, np.inf, np.nan, *VALUES[3:]])
    values, calls = go(path)
    assert calls == 3 and go(path, retry_failed=False)[0].tolist() == values.tolist()
    np.testing.assert_array_equal(values, VALUES)


def test_a_vectorized_model_is_journaled_in_pieces(path):
    points = np.random.default_rng(2).random((64, 2))

    def interrupted(x):
        if model.calls == 11:
            raise KeyboardInterrupt
        return x

    with pytest.raises(KeyboardInterrupt, match="20 finished"):
        go(path, model := Counted(interrupted), points, vectorized=True, output_shape=2)
    sizes = []
    model = Counted(lambda x: sizes.append(len(x)) or x)
    values, _ = go(path, model, points, vectorized=True, output_shape=2)
    assert sum(sizes) == 44
    np.testing.assert_array_equal(values, points)


def test_a_living_box_follows_the_file(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    box = js.blackbox(model := Counted(), journal=path.name)
    monkeypatch.chdir(path.parent.parent)
    box(POINTS[0])
    go(path)
    box(POINTS[1])
    assert model.calls == 1
    path.unlink()
    go(path, points=POINTS[2:].repeat(2, axis=0))
    box(POINTS[1])
    assert model.calls == 2


def test_a_journal_deleted_while_the_model_runs_is_begun_again(path):
    go(path, model := Counted(lambda x: (model.calls == 3 and path.unlink()) or 1.0))
    assert go(path)[1] == 2


def test_the_stored_file_of_version_1_opens(path):
    shutil.copy(Path(__file__).parents[1] / "fixtures" / "journal_v1.jsonl", path)
    assert json.loads(path.read_text().splitlines()[0])["version"] == 1
    inputs = joint_law({"a": (0, 1), "b": js.Normal(1, 2)})
    points = np.array([[0.1, 0.3], [0.1, 0.3], [0.5, 0.0]])
    values, calls = go(path, points=points, inputs=inputs, retry_failed=False)
    assert calls == 0 and values.tolist() == [1.0, 2.0, np.inf]
    box = js.blackbox(Counted(None), journal=path)
    assert box({"w": points[0]}, 2.5, "fast", points[2], key=np.array([0, 7], np.uint32)) == 4.0
