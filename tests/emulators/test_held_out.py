"""Held-out error must be the error at new points, and what no run has seen must be said."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import jaxsurr as js
from jaxsurr._emulators.fitting import provenance_of
from jaxsurr._emulators.folds import Neighbours
from jaxsurr._emulators.runs import assign_folds
from jaxsurr._inputs.doubts import doubts_about, far_out, values_never_run
from jaxsurr._inputs.inputs import joint_law

KEY = jax.random.key(0)
CUBE = joint_law([(0, 1)] * 4)
A, B = np.random.default_rng(0).random((2, 20, 4))
OFFSETS = np.random.default_rng(1).normal(size=(5, 20, 4))
DESIGNS = {
    "differences": [A, *(A + 1e-4 * e for e in np.eye(4))],
    "near repeats": A + 1e-3 * OFFSETS,
    "loose clusters": A + 0.02 * OFFSETS,
    "saltelli": [A, *(np.where(e, B, A) for e in np.eye(4))],
    "morris": [np.where(np.arange(4) < k, B, A) for k in range(5)],
}


def table_folds(inputs, x):
    return Neighbours(inputs, x).folds()


@pytest.mark.parametrize("name", DESIGNS)
def test_neighbours_are_held_out_together(name):
    folds, doubts = table_folds(CUBE, np.concatenate(DESIGNS[name]))
    by_block = folds.reshape(5, 20)
    assert np.all(by_block == by_block[0]) and doubts == ()
    assert np.bincount(folds)[1:].min() >= 10


def test_neighbours_count_once_in_the_tests_of_the_stated_law():
    x = np.concatenate([A + 1e-5 * k for k in range(30)])
    assert any("do not follow" in doubt for doubt in doubts_about(CUBE, x))
    assert provenance_of(CUBE, x, x[:, 0]).doubts == ()


def test_spread_points_and_grids_keep_their_folds():
    grid = np.array(list(itertools.product(np.linspace(0, 1, 4), repeat=4)))
    for x in [np.concatenate([A, B]), js.plan(CUBE, key=KEY, runs=100).points, grid]:
        folds, doubts = table_folds(CUBE, x)
        assert_array_equal(folds, assign_folds(x))
        assert doubts == ()


def test_a_sweep_around_one_point_is_doubted():
    x = np.concatenate([0.5 + np.linspace(-0.5, 0.5, 12)[:, None] * e for e in np.eye(4)])
    assert "q2 and the intervals are too good" in table_folds(CUBE, x)[1][0]


@pytest.mark.filterwarnings("ignore::jaxsurr.ResultWarning")
def test_near_repeats_do_not_flatter_q2_or_the_intervals():
    def f(x):
        return np.cos(6 * x[:, 0] * x[:, 1]) + np.sin(5 * x[:, 2]) + x[:, 3]

    x = np.concatenate(DESIGNS["differences"][:3]).clip(0, 1)
    emulator, new = (
        js.fit(CUBE, x, f(x), method="process"),
        np.random.default_rng(2).random((500, 4)),
    )
    true = 1 - np.mean((emulator(new) - f(new)) ** 2) / f(new).var()
    low, high = emulator.interval(new).T
    assert emulator.q2 < true + 0.15
    assert np.mean((low <= f(new)) & (f(new) <= high)) > 0.85  # 20 points hold 0.95 +- 0.05


@pytest.mark.parametrize(
    ("law", "column", "message"),
    [
        (js.Categorical({"dry": 0.6, "wet": 0.39, "ice": 0.01}), [0, 1], "'v' at 'ice' (prob"),
        (stats.bernoulli(0.004), [0], "'v' at 1 (probability 0.004)"),
        (stats.rv_discrete(values=([0, 1, 90], [0.5, 0.499, 0.001])), [0, 1], "'v' at 90"),
        (js.Integer(1, 100), range(2, 100, 3), None),
        (stats.poisson(3), range(9), None),
    ],
)
def test_values_that_no_run_had_are_named(law, column, message):
    found = values_never_run(joint_law({"v": law}), np.array(column, float)[:, None])
    assert message in found[0] if message else found == ()


def test_a_value_whose_runs_all_failed_was_never_run():
    x = np.column_stack([A[:, 0], np.arange(20) % 3])
    inputs, y = (
        js.Inputs({"a": (0, 1), "v": ["p", "q", "r"]}),
        np.where(x[:, 1] < 2, x[:, 0], np.nan),
    )
    with pytest.warns(js.ResultWarning):
        emulator = js.fit(inputs, x, y, on_failure="drop")
    assert any("No finished run has 'v' at 'r'" in warning for warning in emulator.warnings)
    with pytest.warns(js.ResultWarning, match="outside the range of 'a'"):
        emulator(np.array([2.0, 0]))


def test_points_far_from_any_likely_run_are_told_from_samples():
    laws = {"a": js.Normal(20, 2), "b": js.Normal(0, 1), "c": stats.beta(60, 60), "u": (0, 1)}
    inputs = joint_law(js.Inputs(laws, correlation={("a", "b"): 0.9, ("b", "u"): 0.2}))
    assert far_out(inputs, inputs.sample(KEY, 50_000)) == []
    assert far_out(inputs, np.array([24, 2, 0.6, 0.0])) == []
    assert far_out(inputs, np.array([20, 0, 0.1, 0.5])) == ["c"]
    assert far_out(inputs, np.array([24, -2, 0.5, 0.5]))[:2] == ["a", "b"]
