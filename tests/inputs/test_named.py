import dataclasses
import decimal
import itertools
import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsurr as js
from jaxsurr._inputs.columns import read_values
from jaxsurr._inputs.data import as_points
from jaxsurr._inputs.doubts import doubts_about, few_levels
from jaxsurr._inputs.inputs import joint_law
from jaxsurr._inputs.record import from_record, needs_version_2, to_record


@dataclasses.dataclass
class Soil:
    w: object
    steps: int = 10


NAMED = js.Inputs(
    {"n": js.Integer(1, 4), "m": ["a", "b", "c"], "f": [False, True], "s": Soil([(0, 1)] * 2)},
    correlation={("s.w[0]", "s.w[1]"): 0.7},
)


def test_every_form_of_a_point_is_read_alike():
    flat = {"s.w[1]": 0.5, "s.w[0]": 0.25, "f": True, "m": "c", "n": 2}
    row = [2, 2, 1, 0.25, 0.5]
    for given in [
        flat,
        pd.Series(flat),
        joint_law(NAMED).to_python(row),
        [2, "c", True, 0.25, 0.5],
        row,
    ]:
        np.testing.assert_array_equal(as_points(joint_law(NAMED), given), row)
    np.testing.assert_array_equal(
        as_points(joint_law(NAMED), pd.DataFrame([flat]).convert_dtypes()), [row]
    )
    there_and_back = jax.jit(lambda x: as_points(joint_law(NAMED), joint_law(NAMED).to_jax(x)))
    np.testing.assert_array_equal(there_and_back(np.array(row)), row)
    with pytest.raises(ValueError, match="'m' has no category 'd'"):
        as_points(joint_law(NAMED), flat | {"m": "d"})


def test_missing_values_are_nan_and_complex_ones_refused():
    masked = np.ma.masked_equal([1, -9], -9)
    for y in [masked, list(masked), [decimal.Decimal(1), None], pd.Series([1, pd.NA])]:
        np.testing.assert_array_equal(read_values(y), [1, np.nan])
    with pytest.raises(TypeError, match="complex"):
        read_values(np.array([1j]))


def test_samples_follow_the_joint_law_and_another_dependence_is_doubted():
    x = np.array(NAMED.sample(jax.random.key(0), 1000))
    seen = np.corrcoef(stats.norm.ppf(x[:, 3:]).T)[0, 1]
    assert abs(seen - 0.7) < 4 * (1 - 0.7**2) / np.sqrt(1000)
    assert doubts_about(joint_law(NAMED), x) == ()
    x[:, 4] = x[::-1, 4]
    assert "stated correlation of 0.70" in doubts_about(joint_law(NAMED), x)[0]


def test_a_record_keeps_categories_nesting_and_correlation():
    meta, arrays = to_record(joint_law(NAMED))
    restored = from_record(json.loads(json.dumps(meta)), arrays)
    assert repr(restored) == repr(NAMED)
    assert list(joint_law(restored).to_python(np.ones(5))["s"]) == ["w"]
    assert needs_version_2(joint_law(NAMED))
    assert not needs_version_2(joint_law({"a": (0, 1), "b": 3}))


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({("a", "z"): 0.5}, "names 'z'"),
        ({("a", "g"): 0.5}, "'g' is fixed"),
        ({("a", "m"): 0.5}, "'m' has over two"),
        ({("a", "b"): 0.5, ("b", "a"): 0.4}, "not symmetric"),
        ({("a", "b"): 0.9, ("b", "c"): 0.9}, "not positive definite.*'a', 'b', 'c'"),
    ],
)
def test_a_bad_correlation_is_named(correlation, message):
    laws = dict.fromkeys("abc", (0, 1)) | {"g": 1.0, "m": ["x", "y", "z"]}
    with pytest.raises(ValueError, match=message):
        js.Inputs(laws, correlation=correlation)


def test_discrete_scipy_laws_keep_their_moments():
    laws = {"p": stats.poisson([3, 40]), "b": stats.Binomial(n=np.array([3, 8]), p=0.5)}
    moments = [law.moments() for law in joint_law(laws).marginals]
    np.testing.assert_allclose(moments, [(3, 3**0.5), (40, 40**0.5), (1.5, 0.75**0.5), (4, 2**0.5)])


def test_from_data_allows_for_ties_and_keeps_its_doubts():
    rng = np.random.default_rng(0)
    z = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 2000)
    table = {"a": z[:, 0] ** 3, "flag": z[:, 1] > 0.5, "n": rng.integers(1, 5, 2000)}
    table["m"] = rng.choice(["x", "y", "z"], 2000)
    inputs = js.Inputs.from_data(pd.DataFrame(table))
    assert joint_law(inputs).pairs() == [
        ("a", "flag", pytest.approx(0.6, abs=0.08))
    ]  # 4 standard errors
    assert (joint_law(inputs).discrete, joint_law(inputs).unordered) == ((1, 2, 3), (1, 3))
    assert doubts_about(joint_law(inputs), as_points(joint_law(inputs), table)) == ()
    for other in [z[:, 0] ** 2, rng.random(2000) + (table["m"] == "y")]:
        with pytest.warns(js.ResultWarning, match="copula.* and 'b'"):
            assert joint_law(js.Inputs.from_data(table | {"b": other})).doubts


def test_a_grid_has_few_levels():
    x = np.array(list(itertools.product([0, 0.5, 1], [0, 1, 2], [0, 0.5, 1])))
    assert few_levels(joint_law([(0, 1), js.Integer(0, 2), (0, 1)]), x) == (3, 0, 3)


def test_a_column_with_many_zeros_fits_the_law_taken_from_it():
    table = {"rain": np.maximum(np.random.default_rng(0).normal(size=500), 0)}
    inputs = js.Inputs.from_data(table)
    assert doubts_about(joint_law(inputs), as_points(joint_law(inputs), table)) == ()
