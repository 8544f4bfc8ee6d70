"""Distributions, effects, importance and what-ifs, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxsurr as js

pytestmark = pytest.mark.usefixtures("every_figure_renders")

KEY = jax.random.key(0)
NORMALS = js.Inputs({"a": js.Normal(0, 1), "b": js.Normal(10, 2), "idle": (0, 1), "fixed": 3.0})
GAINS = {"mono": 3.0, "poly": 1.0, "thin": 2.0}
DAYS = pd.date_range("2024-01-01", periods=5, name="day")


def fitted(f, inputs, runs=64, **options):
    return js.emulate(js.blackbox(f), inputs, key=KEY, runs=runs, **options)


def assert_within(interval, truth, widest):
    low, high = np.moveaxis(np.asarray(interval), -1, 0)
    assert np.all((low <= truth) & (truth <= high)), (interval, truth)
    assert np.all(high - low < widest)


@pytest.fixture(scope="module")
def linear():
    """Its output is Normal(20, 5)."""
    return fitted(lambda a, b, idle, fixed: fixed * a + 2 * b, NORMALS)


@pytest.fixture(scope="module")
def mixed():
    """A category, a count, and named outputs of which one is a dated series."""

    def model(x, module, n):
        return {"y": GAINS[module] * x + n, "daily": pd.Series(x * np.arange(5.0), DAYS)}

    laws = {"x": (0, 1), "module": list(GAINS), "n": js.Integer(0, 1)}
    with pytest.warns(js.ResultWarning, match="1 of 5 outputs are constant"):
        return fitted(model, js.Inputs(laws), 44)


def test_the_distribution_of_a_normal_output(linear):
    found, levels, law = linear.distribution(), np.array([0.05, 0.5, 0.99]), stats.norm(20, 5)
    assert_within(found.mean_interval, 20, 0.02)
    assert_within(found.std_interval, 5, 0.05)
    assert_within(found.quantile(levels).interval, law.ppf(levels), 0.5)
    assert found.quantile(0.95).value == pytest.approx(law.ppf(0.95), abs=0.05)
    assert_within(found.probability(above=28).interval, law.sf(28), 0.004)
    assert_within(found.probability(above=15, below=25).interval, 0.6827, 0.01)
    assert found.to_pandas().loc["95% quantile", "value"] == pytest.approx(28.22, abs=0.05)
    assert "probability below 20" in repr(found.probability(below=20)) and "std" in repr(found)
    assert found.plot().get_ylabel() == "density" and len(found.quantile(levels).plot().lines) == 1


def test_a_far_limit_gives_a_bound_and_a_warning(linear):
    found = linear.distribution()
    with pytest.warns(js.ResultWarning, match="No run came near.*at most 0.046"):
        far = found.probability(above=60)
    assert far.value == 0 and far.interval[1] > 0.045 and "No run came near" in repr(far)
    with pytest.warns(js.ResultWarning, match="at least 0.954"):
        found.probability(below=60)
    with pytest.warns(js.ResultWarning, match="too far in the tail"):
        assert found.quantile(1 - 1e-6).interval[1] == np.inf


def test_mistakes_are_refused(linear):
    found = linear.distribution()
    for call, match in [
        (lambda: found.quantile(95), "between 0 and 1"),
        (lambda: found.quantile("high"), "must be a number"),
        (found.probability, "needs a limit"),
        (lambda: found.probability(above=2, below=1), "above < below"),
        (lambda: found.probability(above=np.nan), "must be a number"),
        (lambda: found.probability(above=[1, 2]), "shape"),
        (lambda: linear.effects()["c"], "'c' is no input: use 'a'"),
        (lambda: linear.effects()["fixed"], "is fixed"),
        (lambda: linear.distribution(inputs={"c": (0, 1)}), "'c', which is none of"),
        (lambda: linear.distribution(inputs={"fixed": (2, 4)}), "was fixed in every run"),
    ]:
        with pytest.raises((ValueError, TypeError, KeyError), match=match):
            call()


@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_a_stochastic_models_scatter_is_part_of_its_distribution():
    def noisy(x, key):
        return x[0] + 0.5 * np.random.default_rng(key).normal()

    found = fitted(noisy, [js.Normal(0, 0.5)], 256).distribution()
    assert_within(found.std_interval, 0.5**0.5, 0.2)  # the emulator alone has 0.5
    assert_within(found.quantile(0.95).interval, 1.645 * 0.5**0.5, 0.6)


def test_effects_are_in_the_inputs_own_units(linear):
    effects = linear.effects()
    assert list(effects) == ["a", "b", "idle"]
    assert_allclose(effects["b"].x[::49], stats.norm(10, 2).ppf([0.01, 0.99]))
    assert_allclose(effects["b"].value, 2 * (effects["b"].x - 10), atol=1e-6)
    assert_allclose(effects["idle"].interval, 0, atol=1e-4)
    frame = effects.to_pandas().loc["a"]
    assert_allclose(frame["value"], 3 * frame["x"], atol=1e-6)
    assert "Main effects" in repr(effects) and effects["a"].plot().get_xlabel() == "a"


def test_effects_of_dependent_inputs_accumulate_local_changes():
    inputs = js.Inputs([js.Normal(0, 1)] * 2, correlation={("x1", "x2"): 0.9})
    emulator = fitted(lambda x: x[0] * x[1], inputs)
    effect = emulator.effects()["x1"]
    truth = 0.45 * effect.x**2  # the integral of E[x2 | x1]; a plain main effect would be 0
    assert_allclose(effect.value, truth - truth.mean(), atol=0.03)
    with pytest.warns(js.ResultWarning, match="combine 'x1' and 'x2'"):
        emulator.distribution(inputs=js.Inputs([js.Normal(0, 0.9)] * 2))


def normal_delta_and_pawn(share):
    """Of an input with this share of the variance of a sum of normal inputs."""
    y, slices = np.linspace(-6, 6, 601), []
    z = stats.norm.ppf((np.arange(400) + 0.5) / 400)[:, None]
    given = stats.norm(share**0.5 * z, (1 - share) ** 0.5)
    delta = integrate.trapezoid(np.abs(given.pdf(y) - stats.norm.pdf(y)), y).mean() / 2
    slices = given.cdf(y).reshape(10, 40, -1).mean(axis=1)
    return delta, np.median(np.abs(slices - stats.norm.cdf(y)).max(axis=1))


def test_importance_has_its_closed_form_and_none_for_an_idle_input(linear):
    found = linear.importance()
    delta, pawn = np.transpose([normal_delta_and_pawn(0.36), normal_delta_and_pawn(0.64)])
    assert_within(found.delta_interval[:2], delta, 0.06)
    assert_within(found.pawn_interval[:2], pawn, 0.06)
    assert_allclose([found.delta[2:], found.pawn[2:]], 0, atol=1e-4)
    assert found.plot().get_yticklabels()[0].get_text() == "b" and "pawn" in repr(found)


def test_what_if_an_input_were_known_better(linear):
    narrower = {"b": js.Normal(11, 0.5)}
    found = linear.distribution(inputs=narrower)
    assert_allclose([found.mean, found.std], [22, 10**0.5], rtol=2e-3)
    assert_allclose(linear.indices(inputs=narrower).main, [0.9, 0.1, 0, 0], atol=2e-3)
    assert_allclose(linear.effects(inputs=narrower)["b"].x.mean(), 11)
    assert linear.importance(inputs={"b": 10.0}).delta[0] > 0.9
    with pytest.warns(js.ResultWarning, match="'b' reaches beyond the runs"):
        assert "beyond the runs" in repr(linear.distribution(inputs={"b": js.Normal(14, 2)}))


def test_categories_named_outputs_and_series(mixed):
    found, effects = mixed.distribution(), mixed.effects()
    assert_allclose(found.mean, [1.5, 0, 0.5, 1, 1.5, 2], atol=0.01)
    assert_allclose(found["daily"].quantile(0.9).value, 0.9 * np.arange(5), atol=0.01)
    assert found.to_pandas().loc[("daily", DAYS[2], "mean"), "value"] == pytest.approx(1, abs=0.01)
    assert list(effects["y"]["module"].x) == list(GAINS) and list(effects["y"]["n"].x) == [0, 1]
    assert_allclose(effects["y"]["module"].value, [0.5, -0.5, 0], atol=0.01)
    assert effects["daily"]["x"].value.shape == (5, 50)
    assert mixed.importance()["daily"].aggregate.delta[0] > 0.9
    assert [ax.get_title() for ax in found.plot().figure.axes] == ["y", "daily"]
    assert "2024-01-05" in repr(found) and effects["daily"].plot(output=-1).lines
    # A shorter list has other codes than the emulator's.
    thin = mixed.distribution(inputs={"module": ["thin", "mono"], "n": 0})
    assert thin["y"].mean == pytest.approx(1.25, abs=0.01)
    assert mixed["y"].distribution(inputs={"module": ["poly"]}).mean == pytest.approx(1, abs=0.01)
    with pytest.raises(ValueError, match="no category 'gold'"):
        mixed.distribution(inputs={"module": ["gold", "mono"]})


def test_the_runs_come_back_from_a_file(tmp_path):
    x = np.random.default_rng(0).uniform(size=(30, 2))
    y = np.append(np.nan, x[1:].sum(axis=1))
    with pytest.warns(js.ResultWarning, match="1 of 30 runs failed"):
        emulator = js.fit({"a": (0, 1), "observed": (0, 1)}, x, y, on_failure="drop")
    emulator.save(tmp_path / "saved")
    frame = js.load(tmp_path / "saved").to_pandas()
    assert list(frame) == ["a", "observed", "observed_", "held_out"] and frame.index[0] == 1
    assert_allclose(frame, np.column_stack([x, y, y]), atol=1e-6)
    assert js.load(tmp_path / "saved").distribution().mean == pytest.approx(1, abs=1e-3)


def test_bounds_hold_for_quantiles_and_make_a_probability_exact():
    emulator = fitted(lambda x: max(x[0] + x[1] - 1, 0), [(0, 1)] * 2, output_bounds=(0, None))
    found = emulator.distribution()
    assert np.min(found.quantile([0.01, 0.3]).interval) >= 0
    assert_allclose(found.probability(below=-1).interval, 0)


def test_under_jit_and_grad_in_float32(lowers_for_cuda):
    with jax.enable_x64(False):
        emulator = js.emulate(lambda x: x[0] + x[1], [js.Normal(0, 1)] * 2, key=KEY, runs=32)

        def answers(spread):
            laws = {"x1": js.Normal(0, spread)}
            found = emulator.distribution(inputs=laws)
            effect, importance = (
                emulator.effects(inputs=laws)["x1"],
                emulator.importance(inputs=laws),
            )
            chance = found.probability(above=1.0).value
            return jnp.stack(
                [found.quantile(0.9).value, chance, effect.value[-1], importance.delta[0]]
            )

        slopes = jax.jit(jax.jacrev(answers))(0.75)
        lowers_for_cuda(answers, 0.75)
    # The output is Normal(0, 1.25), whose deviation grows by 0.6 for a unit of the spread.
    delta = [normal_delta_and_pawn(s**2 / (1 + s**2))[0] for s in (0.7, 0.8)]
    truth = 0.6 * 1.2816, 0.6 * stats.norm.pdf(0.8) * 0.64, 2.3263, (delta[1] - delta[0]) / 0.1
    assert slopes.dtype == np.float32
    assert_allclose(slopes, truth, rtol=0.1)


def test_a_what_if_names_the_category_of_a_failed_run_as_it_was_run():
    def model(x, metal):
        return np.nan if metal == "Pt" and x > 0.8 else x + len(metal)

    inputs = js.Inputs({"x": (0, 1), "metal": ["Pt", "Ni", "iron"]})
    options = {"runs": 40, "method": "process", "on_failure": "drop"}
    with pytest.warns(js.ResultWarning, match="metal = 'Pt'"):
        emulator = js.emulate(js.blackbox(model), inputs, key=jax.random.key(0), **options)
    for result in (
        emulator.distribution(inputs={"metal": ["Pt"]}),
        emulator.distribution(inputs={"metal": ["Ni", "iron"]}),
        emulator.indices(inputs={"metal": ["Ni", "iron"]}),
    ):
        assert "metal = 'Pt')" in result.warnings[0]
