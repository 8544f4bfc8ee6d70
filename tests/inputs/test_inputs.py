import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsurr as js
from jaxsurr._inputs.data import given_data
from jaxsurr._inputs.doubts import doubts_about
from jaxsurr._inputs.inputs import joint_law
from jaxsurr._inputs.record import from_record, to_record

KEY = jax.random.key(0)
MIXED = js.Inputs(
    {"a": (0, 1), "b": js.Normal(0, 2), "g": 9.81, "c": stats.beta(2, 5), "d": (2, 3)}
)


@pytest.mark.parametrize(
    "bad",
    [
        (2, 1),
        (0, np.nan),
        (0, np.inf),
        (np.inf, np.inf),
        ("0", "1"),
        (0, 1, 2),
        "uniform",
        np.nan,
        js.Normal(0, 0),
        js.Normal(np.zeros(2), np.ones(3)),
        js.TruncatedNormal(0, 1, 2, 1),
        js.TruncatedNormal(0, 1, 20, 21),
        js.LogNormal(0, -1),
        js.LogUniform(0, 1),
        js.Triangular(0, 2, 1),
        js.Gumbel(0, 0),
        js.Weibull(-1, 1),
        stats.poisson(-3),
        stats.zipf(1.5),
        js.Integer(3, 2),
        js.Integer(0.5, 2),
        js.Categorical("abc"),
        js.Categorical([]),
        js.Categorical(["a", "a"]),
        js.Categorical(["a", "b"], [0.5, 0.6]),
        js.Categorical(["a", "b"], [1.5, -0.5]),
        js.Categorical(["a", "b"], [1.0]),
        stats.beta,
        stats.norm(0, -1),
    ],
    ids=lambda bad: type(bad).__name__,
)
def test_a_bad_input_is_named(bad):
    with pytest.raises((ValueError, TypeError), match="Input 'depth'"):
        js.Inputs({"fine": (0, 1), "depth": bad})


def test_a_repeated_name_is_refused():
    with pytest.raises(ValueError, match="'a' appears 2 times"):
        js.Inputs([(0, 1)] * 3, names=["a", "b", "a"])


def test_samples_follow_each_law_in_its_column(dtype):
    x = np.asarray(MIXED.sample(KEY, 2000))
    assert x.dtype == dtype
    np.testing.assert_array_equal(x[:, 2], np.array(9.81, dtype))
    laws = {0: stats.uniform(), 1: stats.norm(0, 2), 3: stats.beta(2, 5), 4: stats.uniform(2, 1)}
    for j, law in laws.items():
        assert stats.kstest(x[:, j], law.cdf).pvalue > 1e-3


def test_quantiles_never_round_out_of_the_support(dtype):
    x = np.asarray(
        js.Inputs([(0.1, 0.7), (-0.3, -0.1)]).quantile(np.array([[0, 0], [1, 1]])), float
    )
    assert np.all((x >= [0.1, -0.3]) & (x <= [0.7, -0.1]))


def test_salib_conventions():
    rows = {
        "unif": ([1, 3], stats.uniform(1, 2)),
        "logunif": ([1, 30], stats.loguniform(1, 30)),
        "norm": ([1, 3], stats.norm(1, 3)),
        "lognorm": ([1, 0.5], stats.lognorm(0.5, scale=np.e)),
        "truncnorm": ([0, 5, 1, 2], stats.truncnorm(-0.5, 2, 1, 2)),
        "triang": ([1, 5, 0.25], stats.triang(0.25, 1, 4)),
        "triang ": ([5, 0.25], stats.triang(0.25, 0, 5)),
        "weibull": ([2, 3, 1], stats.weibull_min(2, 1, 3)),
    }
    problem = {
        "num_vars": 8,
        "names": list(rows),
        "dists": [name.strip() for name in rows],
        "bounds": [bounds for bounds, _ in rows.values()],
        "groups": ["g"] * 7 + ["NA"],
    }
    inputs = js.Inputs.from_salib(problem)
    expected = [law.ppf(0.3) for _, law in rows.values()]
    np.testing.assert_allclose(jax.jit(inputs.quantile)(np.full(8, 0.3)), expected)
    assert inputs.groups == ("g",) * 7 + (None,)
    with pytest.raises(ValueError, match="'unif'.*low, high, mean, sd"):
        js.Inputs.from_salib({**problem, "dists": ["truncnorm"] * 8})
    with pytest.raises(TypeError, match="from_salib"):
        js.Inputs(problem)


def test_a_record_restores_the_inputs():
    restored = from_record(*to_record(joint_law(MIXED)))
    assert repr(restored) == repr(MIXED)
    np.testing.assert_array_equal(restored.sample(KEY, 2000), MIXED.sample(KEY, 2000))


def test_the_trace_does_not_grow_with_the_number_of_inputs():
    def size(count):
        inputs = js.Inputs([(0, 1), js.Normal(0, 1), 3.0] * count)
        program = jax.make_jaxpr(
            lambda i, u: joint_law(i).complete(joint_law(i).varying().quantile(u))
        )
        return len(program(inputs, np.zeros(2 * count)).eqns)

    assert size(300) == size(3)


@pytest.fixture
def data():
    return np.array(MIXED.sample(KEY, 2000)), np.zeros(2000)


@pytest.mark.parametrize(
    ("column", "change", "message"),
    [
        (1, lambda x: x[:, 1] / 2, "distribution of 'b'"),
        (4, lambda x: x[:, 4] + 0.01, "range of 'd'"),
        (4, lambda x: 2 + x[:, 0], "'a' and 'd' are not independent"),
        (4, lambda x: 2 + np.abs(2 * x[:, 0] - 1), "'a' and 'd' are not independent"),
    ],
)
def test_data_that_do_not_fit_the_inputs_are_named(data, column, change, message):
    x, _ = data
    assert doubts_about(joint_law(MIXED), x) == ()
    x[:, column] = change(x)
    assert any(message in doubt for doubt in doubts_about(joint_law(MIXED), x))


def test_frames_and_shapes(data):
    x, y = data
    frame = pd.DataFrame(x, columns=MIXED.names).assign(note="text")[["note", "d", "c", "b", "a"]]
    np.testing.assert_array_equal(given_data(joint_law(MIXED), frame, y)[0], x)
    for arguments, message in [
        ((frame.drop(columns="c"), y), "no column for 'c'"),
        ((frame, pd.Series(y, index=np.arange(2000) + 1)), "row labels"),
        ((x, y[1:]), "2000 rows"),
        ((x.T, y), r"shape \(n, 5\)"),
        ((x, y, x[:, 1:]), r"gradients must have shape \(2000, 5\)"),
        ((np.where(x == x[3, 1], np.nan, x), y), "'b' in row 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            given_data(joint_law(MIXED), *arguments)
