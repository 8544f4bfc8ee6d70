"""`sobol(..., tolerance=)` adds runs in rounds until the intervals are narrow enough."""

import logging
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxsurr as js
from jaxsurr._analyses.sobol.model_runs import design_size
from jaxsurr._inputs.inputs import joint_law
from jaxsurr._studies import rounds

KEY = jax.random.key(1)
CUBE = js.Inputs([(0.0, 1.0)] * 3)


def ridge(x):
    return 1 / (1 + np.exp(-6 * (x[0] + x[1] / 2 - x[2] / 4 - 0.6)))


class Counted:
    def __init__(self, model):
        self.model, self.points = model, []

    def __call__(self, x):
        self.points.append(tuple(x))
        return self.model(x)


def half_width(result):
    return np.diff([result.main_interval, result.total_interval]).max() / 2


def test_it_stops_at_the_study_of_that_budget_and_makes_each_run_once(tmp_path, caplog):
    model = Counted(ridge)
    with ThreadPoolExecutor(2) as pool, caplog.at_level(logging.INFO, "jaxsurr"):
        box = js.blackbox(model, executor=pool, journal=tmp_path / "journal")
        result = js.sobol(box, CUBE, key=KEY, runs=5000, tolerance=0.001)
        fixed = js.sobol(box, CUBE, key=KEY, runs=result.runs)
    assert result.converged is True and fixed.converged is None
    assert half_width(result) <= 0.001 and "within the tolerance" in repr(result)
    assert 32 < result.runs == len(model.points) == len(set(model.points)) < 500
    assert_array_equal(result.total_interval, fixed.total_interval)
    widths = [float(m.split()[6]) for m in caplog.messages]
    assert caplog.messages[0].startswith("32 runs") and min(widths[:-1]) > 0.001 >= widths[-1]


def test_a_spent_budget_is_said_for_the_output_that_needs_more():
    def model(x):
        return {"easy": x[0] + x[1], "hard": jnp.abs(x[0] - x[1]) + x[2]}

    with pytest.warns(js.ResultWarning, match="'hard': The tolerance of 0.001 was not .* 50 runs"):
        result = js.sobol(model, CUBE, key=KEY, runs=50, tolerance=0.001)
    assert (result.converged, result["easy"].converged, result["hard"].converged) == (0, 1, 0)
    assert result.runs == 50 and len(result.warnings) == 1 and not result["easy"].warnings


def test_runs_that_are_all_alike_are_not_taken_for_convergence():
    with pytest.warns(js.ResultWarning, match="constant"):
        result = js.sobol(lambda x: 0 * x[0], CUBE, key=KEY, runs=1000, tolerance=0.05)
    assert result.converged and 60 <= result.runs < 80


def test_a_stochastic_model_gets_the_keys_of_a_fixed_budget():
    def model(x, key):
        return 2 * x[0] + x[1] + 0.05 * jax.random.normal(key)

    with pytest.warns(js.ResultWarning, match="not reached"):
        result = js.sobol(model, CUBE, key=KEY, runs=48, tolerance=1e-4)
    np.testing.assert_allclose(result.main, js.sobol(model, CUBE, key=KEY, runs=48).main, 0, 1e-4)


def test_a_failed_run_ends_the_rounds_unless_it_may_be_dropped():
    model = Counted(lambda x: np.nan if x[0] > 0.9 else ridge(x))
    box = js.blackbox(model, retry_failed=False)
    with pytest.raises(js.FailedRunsError) as caught:
        js.sobol(box, CUBE, key=KEY, runs=60, tolerance=1e-5)
    assert len(caught.value.points) == len(model.points) == 32
    with pytest.warns(js.ResultWarning):
        result = js.sobol(box, CUBE, key=KEY, runs=60, tolerance=1e-5, on_failure="drop")
    assert result.runs == len(model.points) == 60 and result.failed > 0


def test_an_interruption_keeps_the_earlier_rounds():
    def model(x):
        if len(counted.points) == 40:
            raise KeyboardInterrupt
        return ridge(x)

    counted = Counted(model)
    with pytest.raises(KeyboardInterrupt) as caught:
        js.sobol(js.blackbox(counted), CUBE, key=KEY, runs=500, tolerance=1e-5)
    assert len(caught.value.points) == 39


@pytest.mark.parametrize("tolerance", [0, -0.1, np.nan, np.inf, 5, "0.1", True, [0.1]])
def test_a_bad_tolerance_is_refused_before_any_run(tolerance):
    with pytest.raises((ValueError, TypeError), match="tolerance must be"):
        js.sobol(js.blackbox(pytest.fail), CUBE, key=KEY, runs=100, tolerance=tolerance)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_it_is_refused_under_a_transformation(transform):
    def index(a):
        return js.sobol(lambda x: a * x[0] + x[1], CUBE, key=KEY, runs=99, tolerance=0.1).main[0]

    with pytest.raises(ValueError, match="number of runs would depend on their results"):
        transform(index)(2.0)


def test_rounds_grow_by_bounded_factors_and_stop_at_the_emulators_limit():
    assert rounds.next_round(joint_law(CUBE), 100, 0.0101, 0.01, 10**6) == 120
    assert rounds.next_round(joint_law(CUBE), 100, np.inf, 0.01, 10**6) == 200
    assert rounds.next_round(joint_law(CUBE), 100, np.inf, 0.01, 205) == 205
    assert rounds.next_round(joint_law(CUBE), 15_000, 1.0, 0.01, 10**6) == 20_000
    assert (
        design_size(joint_law(CUBE), 20_500)
        == 20_000
        < design_size(joint_law(CUBE), 40_000)
        <= 40_000
    )
