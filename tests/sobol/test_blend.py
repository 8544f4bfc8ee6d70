"""`sobol` with its default method. Most tests share one shape, and so one compilation."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import qmc

import jaxsurr as js

INPUTS = js.Inputs({"a": (0.0, 1.0), "b": (0.0, 1.0), "c": (0.0, 1.0)})
RUNS = 88
FRESH = qmc.Sobol(3, seed=0).random(2048)


def ridge(x):
    """Skewed, and varying along a mixture of the inputs: no sparse polynomial."""
    a, b, c = np.moveaxis(x, -1, 0)
    return np.exp(np.tanh(4 * (a + 0.6 * b - 0.4 * c - 0.6))) + 0.2 * c


def shortage(x):
    return np.maximum(x[..., 0] * (1 + x[..., 1]) - np.sqrt(0.2 + x[..., 2]), 0)


def jump(x):
    return (x[..., 0] + 0.5 * x[..., 1] > 0.8) + 0.5 * x[..., 2]


def truth(f):
    """Main and total indices, and the values, on a grid of midpoints."""
    axis = (np.arange(120) + 0.5) / 120
    y = f(np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1))
    main = [y.mean(axis=tuple({0, 1, 2} - {j})).var() for j in range(3)]
    return np.array([main, [y.var(axis=j).mean() for j in range(3)]]) / y.var(), y


def study(f, seed=0, **options):
    box = js.blackbox(f, vectorized=True)
    return js.sobol(box, INPUTS, key=jax.random.key(seed), runs=RUNS, **options)


def quietly(work, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.ResultWarning)
        return work(*args, **options)


def error_of(emulator, f):
    return np.std(emulator(FRESH) - f(FRESH)) / np.std(f(FRESH))


@pytest.fixture(scope="module")
def result():
    return study(ridge)


def test_it_beats_the_spectral_emulator_on_a_ridge(result):
    assert_allclose([result.main, result.total], truth(ridge)[0], atol=2e-3)
    spectral = study(ridge, method="spectral").emulator
    assert error_of(result.emulator, ridge) < error_of(spectral, ridge) / 5
    assert result.noise == 0 and result.runs == RUNS


def test_the_indices_are_coherent(result):
    main, total, shapley = result.main, result.total, result.shapley
    assert np.all((main <= shapley + 1e-4) & (shapley <= (main + total) / 2 + 1e-4))
    assert_allclose(shapley.sum(), 1)
    low, high = result.shapley_interval.T
    assert np.all((low <= shapley) & (shapley <= high))


def test_pairs_groups_orders_and_moments(result):
    (main, total), y = truth(ridge)
    closed = y.mean(axis=2).var() / y.var()
    assert_allclose(result.pairs[0, 1], closed - main[0] - main[1], atol=2e-3)
    assert_allclose(tuple(result.group(["a", "b"])), [closed, 1 - main[2]], atol=2e-3)
    assert_allclose(tuple(result.group("a")), [result.main[0], result.total[0]], atol=1e-9)
    triple = total.sum() + main.sum() - 2
    assert_allclose(result.order_shares, [main.sum(), 1 - main.sum() - triple, triple], atol=4e-3)
    assert_allclose([result.emulator.mean, result.variance], [y.mean(), y.var()], rtol=5e-3)


def test_the_components_add_up(result):
    emulator, x = result.emulator, np.array([0.3, 0.6, 0.8])
    subsets = [u for k in (1, 2, 3) for u in itertools.combinations(range(3), k)]
    parts = [emulator.component(u)(x) for u in subsets]
    assert_allclose(emulator.mean + sum(parts), emulator(x), rtol=1e-8)
    given_a = ridge(np.where([True, False, False], x, FRESH)).mean()
    assert_allclose(parts[0], given_a - ridge(FRESH).mean(), atol=2e-3)


@pytest.mark.parametrize("f", [ridge, shortage, jump])
def test_the_intervals_hold(f):
    expected, covered, predicted = truth(f)[0], [], []
    for seed in range(4):
        found = quietly(study, f, seed)
        low, high = np.moveaxis([found.main_interval, found.total_interval], -1, 0)
        covered.append((low - 2e-4 <= expected) & (expected <= high + 2e-4))  # the grid's error
        low, high = found.emulator.interval(FRESH).T
        predicted.append(np.mean((low <= f(FRESH)) & (f(FRESH) <= high)))
    assert np.mean(covered) >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / 24)
    assert np.mean(predicted) >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / (4 * RUNS))


def test_a_steep_smooth_model_gets_no_step_and_a_true_step_is_kept():
    def largest_step(f, seed):
        emulator = quietly(js.emulate, js.blackbox(f), INPUTS, key=jax.random.key(seed), runs=RUNS)
        lines = 0.5 + np.eye(3)[:, None] * np.linspace(-0.49, 0.49, 2001)[:, None]
        return np.abs(np.diff(emulator(lines), 2)).max()

    def steep(x):
        return np.tanh(12 * (x[0] - 0.4 * x[1] - 0.3))

    assert max(largest_step(steep, seed) for seed in range(3)) < 1e-3
    assert largest_step(lambda x: (x[0] > 0.4) + np.sin(3 * x[1] * x[2]), 0) > 0.5


def test_exact_zeros_are_a_cut_off():
    emulator = study(shortage).emulator
    assert error_of(emulator, shortage) < 0.02


def test_prediction_intervals_widen_where_runs_are_sparse():
    x = qmc.Sobol(3, seed=1).random(256)
    x = x[x[:, 0] + x[:, 1] < 1.2][:RUNS]
    emulator = quietly(js.fit, INPUTS, x, ridge(x))
    widths = np.diff(emulator.interval(FRESH))[:, 0]
    sparse = FRESH[:, 0] + FRESH[:, 1] > 1.6
    assert widths[sparse].mean() > 2 * widths[~sparse].mean()


@pytest.mark.parametrize("method", ["auto", "spectral"])
def test_noise_is_no_inputs_share(method):
    random = np.random.default_rng(0)

    def noisy(x):
        return 2 * x[:, 0] + x[:, 1] + np.sqrt(5 / 12) * random.standard_normal(len(x))

    found = [quietly(study, noisy, seed, method=method) for seed in range(4)]
    # Each share has a standard error of about 0.07 from one study.
    assert_allclose(np.mean([r.total for r in found], axis=0), [0.4, 0.1, 0], atol=0.105)
    assert_allclose(np.mean([r.noise for r in found]), 0.5, atol=0.105)
    assert_allclose([r.shapley.sum() + r.noise for r in found], 1)
    assert "noise 0." in repr(found[0])


def test_repeats_that_differ_prove_noise():
    x = np.repeat(qmc.Sobol(3, seed=2).random(64)[: RUNS // 2], 2, axis=0)
    y = ridge(x) + 0.4 * np.random.default_rng(0).standard_normal(RUNS)
    found = quietly(js.fit, INPUTS, x, y).indices()
    share = 0.16 / (0.16 + truth(ridge)[1].var())
    assert_allclose(found.noise, share, rtol=3 * np.sqrt(2 / 44))
    assert found.total_interval[2, 1] < share + found.total[2]


@pytest.mark.parametrize("gap", [0.0, 1e-12, 1e-7])
def test_repeated_points_give_a_sound_fit(gap):
    x = np.repeat(qmc.Sobol(3, seed=2).random(64)[: RUNS // 2], 2, axis=0)
    x[::2] += gap
    assert error_of(quietly(js.fit, INPUTS, x, ridge(x)), ridge) < 0.1


def test_the_units_of_the_output_do_not_matter(result):
    for changed in (lambda x: 1e8 + ridge(x), lambda x: -1e-12 * ridge(x)):
        assert_allclose(study(changed).total, result.total, atol=2e-3)


def test_a_near_exact_spectral_fit_needs_no_process():
    found = study(lambda x: x[:, 0] + 2 * x[:, 1] ** 2)
    assert repr(found.emulator).startswith("Spectral")
    assert_allclose(found.main, np.array([15, 64, 0]) / 79, atol=1e-9)


def test_failed_runs_are_left_out_and_located():
    with pytest.warns(js.ResultWarning):
        found = study(lambda x: np.where(x[:, 1] > 0.85, np.nan, ridge(x)), on_failure="drop")
    assert 10 <= found.failed <= 16 and "cluster where b >" in found.warnings[0]
    assert_allclose(found.total, truth(ridge)[0][1], atol=0.01)


def test_doubts_about_given_data_stay_in_the_result_and_its_file(tmp_path):
    x = np.array(list(itertools.product([0, 0.5, 1], [0, 0.3, 0.7, 1], np.linspace(0, 1, 7))))
    with pytest.warns(js.ResultWarning):
        js.fit(INPUTS, x, x[:, 0] / (0.05 + x[:, 0]) + x[:, 1]).save(tmp_path / "grid")
    found, a = js.load(tmp_path / "grid").indices(), (np.arange(10**5) + 0.5) / 10**5
    assert "few distinct values" in repr(found)
    variance = np.var(a / (0.05 + a))
    assert found.main_interval[0, 0] < variance / (variance + 1 / 12) < found.main_interval[0, 1]


def test_it_is_saved_whole(result, tmp_path):
    result.emulator.save(tmp_path / "blend")
    loaded = js.load(tmp_path / "blend")
    assert_array_equal(loaded.interval(FRESH), result.emulator.interval(FRESH))
    assert_array_equal(loaded.indices().total_interval, result.total_interval)


def test_a_float64_fit_serves_in_float32(result):
    emulator = jax.tree.map(np.asarray, result.emulator)
    with jax.enable_x64(False):
        predicted = jax.jit(emulator)(jnp.asarray(FRESH, jnp.float32))
    assert np.std(predicted - ridge(FRESH)) < 0.01 * np.std(ridge(FRESH))


def test_it_warns_outside_the_inputs(result):
    outside = jnp.array([0.5, 1.2, 0.5])
    for use in (result.emulator, jax.grad(result.emulator)):
        with pytest.warns(js.ResultWarning, match="outside the range of 'b'"):
            use(outside)
