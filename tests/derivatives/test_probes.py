"""Each probe's reading of values whose noise and Taylor series are known."""

from dataclasses import replace

import numpy as np
import pytest

from jaxsurr._backend.arrays import as_numpy
from jaxsurr._derivatives.at_point import probes
from jaxsurr._derivatives.at_point.directions import Directions
from jaxsurr._derivatives.at_point.steps import Neighbourhood

EPS = np.finfo(float).eps
NOISE, AXES, LINES = range(3)


@pytest.fixture(autouse=True)
def in_numpy():
    with as_numpy(None):
        yield


def setup(probe, x, low=None, high=None):
    x = np.array(x, float)
    is_bounded, d = low is not None, len(x)
    if not is_bounded:
        low, high = np.full(d, -np.inf), np.full(d, np.inf)
    arrays = x, np.False_, x, np.full(d, EPS), low, high, None, None
    near = Neighbourhood(*arrays, None, is_bounded, EPS, np.finfo(float).tiny)
    return near, Directions(probes.probe_blocks(d)[probe], 1)


def run(f, lines, directions):
    """`f` at every node of every line, with an axis of outputs."""
    directions = np.array(directions, float)
    if lines.inward is not None:
        directions = directions * np.where(lines.inward < 0, -1, 1)
    nodes = lines.nodes[lines.sides()][:, :, None]
    values = np.apply_along_axis(f, -1, lines.x + nodes * (directions * lines.step)[:, None])
    return values.reshape(*values.shape[:2], -1)


def guess(f, x, scale):
    centre, unlimited = np.atleast_1d(f(x)), np.full(len(x), np.inf)
    noise, scale = EPS * np.abs(centre), np.full(len(x), scale, float)
    return probes.Calibration(centre, noise, scale, np.float64(EPS), None, unlimited, np.inf)


def probe_noise(f, outputs=1, before=0.0, declared=False):
    near, directions = setup(NOISE, [0.5])
    reading = probes.NoiseReading(np.full(outputs, before), np.float64(1e-6))
    lines = probes.noise_lines(replace(near, scale=np.ones(1)), directions, reading)
    return probes.read_noise(reading, lines, run(f, lines, [[1]]), f(near.x), declared)


def probe_axes(f, x, low=None, high=None):
    near, directions = setup(AXES, x, low, high)
    known = guess(f, near.x, near.scales.least)
    lines = probes.scale_lines(near, directions, known)
    return probes.read_axes(known, lines, run(f, lines, np.eye(len(x))), near), lines


def probe_lines(f, known=None):
    near, directions = setup(LINES, [0.0, 0.0])
    known = known or guess(f, near.x, 1)
    lines = probes.scale_lines(near, directions, known)
    values = run(f, lines, [[1, 1], [1, -1]])
    return probes.read_lines(known, lines, values, near, np.ones(2)), lines


def test_the_noise_probe_measures_the_variance_of_noise_on_a_steep_trend():
    rng, outputs = np.random.default_rng(0), 4000
    reading = probe_noise(lambda x: 1e4 * x**2 + 1e-6 * rng.normal(size=outputs), outputs)
    variances = (reading.noise / 1e-6) ** 2
    assert abs(variances.mean() - 1) < 4 * variances.std() / outputs**0.5


def test_a_cubic_leaves_only_rounding():
    assert probe_noise(lambda x: (1e5 * (x - 0.5) + 1) ** 3).noise < 100 * EPS


def test_rounds_of_the_noise_probe_pool_their_variances():
    def rough(x):
        return np.sin(1e9 * x)

    alone = probe_noise(rough).noise
    assert probe_noise(rough, before=3.0).noise ** 2 == pytest.approx((alone**2 + 9) / 2)


def test_equal_values_or_declared_noise_widen_the_next_round():
    plain, declared = (probe_noise(np.exp, declared=flag).spacing for flag in (False, True))
    rounded = probe_noise(lambda x: np.exp(x).round(3)).spacing
    assert 1e-6 == plain < declared < rounded


def test_a_failed_run_is_not_taken_for_noise():
    assert probe_noise(lambda x: np.where(x > 0.5, np.nan, 1e9 * x)).noise == 0


@pytest.mark.parametrize("radius", [3.0, 40.0])
def test_the_taylor_radius_of_a_geometric_series_is_its_radius_of_convergence(radius):
    sizes = radius ** -np.arange(1.0, 5)[None, :, None]
    found, bends = probes.taylor_radius(sizes, np.full_like(sizes, 1e-12))
    assert bends.all() and found.item() == pytest.approx(radius)
    found, bends = probes.taylor_radius(sizes, np.full_like(sizes, 1.5 * radius**-3))
    assert not bends.any() and found.item() < radius


def test_the_axes_probe_finds_the_distance_to_each_inputs_pole():
    poles = np.array([0.2, 1.0, 4.0])
    found, _ = probe_axes(lambda x: np.sum(1 / (1 - x / poles)), [0, 0, 0])
    np.testing.assert_allclose(found.scale, poles, rtol=0.02)
    assert np.isinf(found.limit).all()


def test_a_sine_has_the_stated_scale_and_the_roughest_output_decides():
    assert probe_axes(np.sin, [0])[0].scale == pytest.approx(probes.UNIT_WAVE, rel=0.03)
    both, _ = probe_axes(lambda x: np.sin(x * [1, 10]), [0])
    assert both.scale == pytest.approx(probes.UNIT_WAVE / 10, rel=0.03)


def test_an_ignored_input_keeps_a_finite_scale():
    assert probe_axes(lambda x: np.exp(x[0]), [0, 0])[0].scale[1] == probes.UNIT_WAVE


def test_a_root_or_a_logarithm_keeps_the_nodes_from_zero():
    x = np.array([0.01, -3.0, 2.0, 2.0])
    found, _ = probe_axes(lambda x: np.sqrt(x[0]) + np.log(-x[1]) + np.exp(x[2]) + x[3] ** 4, x)
    assert np.all(found.limit[:2] < np.abs(x[:2])) and np.isinf(found.limit[2:]).all()


def test_on_a_bound_the_axes_probe_looks_inward_and_reads_the_same_scale():
    def inside_only(x):
        assert x[0] >= 0 and x[1] <= 0
        return np.sum(1 / (1 - x))

    found, _ = probe_axes(inside_only, [0, 0], np.array([0, -9.0]), np.array([9.0, 0]))
    np.testing.assert_allclose(found.scale, 1, rtol=0.1)


def test_a_failed_run_shortens_the_scale_of_its_input_alone():
    found, lines = probe_axes(lambda x: np.nan if x[0] > 0 else np.sum(1 / (1 - x)), [0, 0])
    assert found.scale[0] < lines.step[0, 0] and found.scale[1] == pytest.approx(1, rel=0.02)


def test_the_lines_probe_scales_all_inputs_and_a_later_round_cannot_undo_it():
    first, _ = probe_lines(lambda x: 1 / (1 - 5 * x[0]))
    np.testing.assert_allclose(first.scale, 0.2, rtol=0.02)
    second, _ = probe_lines(lambda x: 1 + x[0], first)
    np.testing.assert_allclose(second.scale, probes.LEEWAY * first.scale)
    assert np.all(probe_lines(lambda x: 1 + x[0])[0].scale > 2)


def test_the_lines_probe_backs_away_from_a_failed_run():
    found, lines = probe_lines(lambda x: np.nan if x[0] > 0 else 1 + x[1])
    assert np.all(found.scale < lines.step[0])
