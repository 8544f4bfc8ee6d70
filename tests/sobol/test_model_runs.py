"""Budgets past the most runs that an emulator takes, which is made small here."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurr as js
from jaxsurr._emulators import limits

KEY, INPUTS = jax.random.key(0), js.Inputs([(0.0, 1.0)] * 3)


@pytest.fixture(autouse=True)
def small_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_RUNS", 88)


def test_a_larger_budget_only_adds_points():
    few, some, many = (js.plan(INPUTS, key=KEY, runs=n).points for n in (101, 2001, 3001))
    assert len(few) == 88 and 1900 < len(some) <= 2001
    assert_array_equal(some[:88], few)
    assert_array_equal(many[: len(some)], some)


def test_pick_freeze_mends_a_poor_emulator():
    def waves(x):
        return np.sin(14 * np.pi * (x[:, 0] + x[:, 1])) + np.sqrt(6) * x[:, 2]

    with pytest.warns(js.ResultWarning, match="poor"):
        found = js.sobol(
            js.blackbox(waves, vectorized=True), INPUTS, key=KEY, runs=65_712, method="spectral"
        )
    assert found.runs == 65_712 and found.noise == 0
    assert_allclose([found.main, found.total], [[0, 0, 0.5], [0.5, 0.5, 0.5]], atol=0.02)
    low, high = found.total_interval.T
    assert np.all((low <= 0.5) & (high >= 0.5) & (high - low < 0.1))


def test_pick_freeze_gives_no_input_the_noise():
    random = np.random.default_rng(0)

    def noisy(x):
        return 2 * x[:, 0] + x[:, 1] + np.sqrt(5 / 12) * random.standard_normal(len(x))

    with pytest.warns(js.ResultWarning, match="poor"):
        found = js.sobol(
            js.blackbox(noisy, vectorized=True), INPUTS, key=KEY, runs=65_712, method="spectral"
        )
    error = 0.5 * np.sqrt(2 / 88)  # of the share of noise, from 88 repeats
    assert_allclose([found.noise, *found.total], [0.5, 0.4, 0.1, 0], atol=3 * error)
    assert_allclose(found.main, [0.4, 0.1, 0], atol=0.03)
