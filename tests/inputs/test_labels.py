"""Whatever carries names is matched by them, in any order."""

import collections

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats

import jaxsurr as js
from jaxsurr._derivatives.point import flatten, per_input, read_bounds
from jaxsurr._inputs.data import given_data
from jaxsurr._inputs.inputs import joint_law

KEY = jax.random.key(0)
RANGES = {"speed": (70.0, 90.0), "angle": (0.0, 0.5), "mass": (2.0, 3.0)}
INPUTS = js.Inputs(RANGES)
POINT = {"mass": 2.5, "speed": 80.0, "angle": 0.25}
Settings = collections.namedtuple("Settings", list(POINT))
FRAME = pd.DataFrame(RANGES, index=["low", "high"])


def forms_of(values):
    forms = [dict(values), pd.Series(values), Settings(**values)]
    try:
        import xarray
    except ImportError:
        return forms
    return [*forms, xarray.DataArray(list(values.values()), {"input": list(values)}, "input")]


@pytest.mark.parametrize("x", forms_of(POINT), ids=lambda x: type(x).__name__)
def test_bounds_and_scales_go_to_the_entry_of_their_name(x):
    row, unravel = flatten(x)
    names = [{value: name for name, value in POINT.items()}[value] for value in row]
    expected = np.array([RANGES[name] for name in names]).T
    ends = zip(*(forms_of(FRAME.loc[end].to_dict()) for end in FRAME.index), strict=True)
    for bounds in [INPUTS, RANGES, Settings(**RANGES), pd.Series(RANGES), FRAME, FRAME.T, *ends]:
        np.testing.assert_array_equal(read_bounds(bounds, row, unravel), expected)
    for scale in forms_of(FRAME.loc["high"].to_dict()):
        found = per_input("scale", js.Scheme(scale=scale).scale, unravel)
        np.testing.assert_array_equal(found, expected[1])


def test_nested_bounds_and_bounds_of_other_names():
    row, unravel = flatten({"w": np.array([1.5, 2.5]), "soil": {"k": 5.0, "depth": 7.0}})
    ranges = {"w": [(1, 2), (2, 3)], "soil": {"k": (4, 6), "depth": (6, 8)}}
    assert list(read_bounds(js.Inputs(ranges), row, unravel)[0]) == [6, 4, 1, 2]
    assert list(read_bounds(ranges | {"w": (1, None)}, row, unravel)[1]) == [8, 6, np.inf, np.inf]
    row, unravel = flatten({"a": 0.5, "b": 1.5})
    assert list(read_bounds(js.Inputs([(0, 1), (1, 2)]), row, unravel)[0]) == [0, 1]
    with pytest.raises(ValueError, match="bounds has no entry for 'b'"):
        read_bounds(js.Inputs({"a": (0, 1), "c": (1, 2)}), row, unravel)
    with pytest.warns(js.ResultWarning, match="'p', 'q', and is taken in that order for 'a', 'b'"):
        read_bounds(js.Inputs({"p": (0, 1), "q": (1, 2)}), row, unravel)


def test_an_optimiser_runs_the_model_within_bounds_given_by_name():
    seen = []
    optimiser = js.zeroth_order(optax.sgd(0.1), key=KEY, runs=4, bounds=INPUTS)
    loss = js.blackbox(lambda p: seen.append(dict(p)) or p["speed"] * p["angle"])
    optimiser.update(None, optimiser.init(POINT), POINT, value_fn=loss)
    assert seen and all(RANGES[n][0] <= p[n] <= RANGES[n][1] for p in seen for n in p)


@pytest.mark.parametrize("form", range(len(forms_of(POINT))))
def test_the_laws_take_labelled_points(form):
    np.testing.assert_allclose(INPUTS.cdf(forms_of(POINT)[form]), 0.5)
    np.testing.assert_allclose(INPUTS.pdf(forms_of(POINT)[form]), [0.05, 2, 1])
    u = forms_of({"mass": 0.1, "angle": 0.2, "speed": 0.3})[form]
    np.testing.assert_allclose(INPUTS.quantile(u), [76, 0.1, 2.1])


def test_a_screening_takes_steps_by_name():
    steps = {"mass": 1e-3, "speed": 1e-1, "angle": 1e-4}
    by_name, by_position = (
        js.plan(INPUTS, key=KEY, runs=64, task="screen", scheme=js.Scheme(step=step)).points
        for step in (steps, [steps[name] for name in RANGES])
    )
    np.testing.assert_array_equal(by_name, by_position)


def test_labels_in_the_definition_of_inputs():
    assert js.Inputs(pd.Series(RANGES)).names == INPUTS.names
    assert js.Inputs(RANGES, groups={"mass": "g", "speed": "h"}).groups == ("h", None, "g")
    with pytest.raises(ValueError, match="groups names 'mas'"):
        js.Inputs(RANGES, groups={"mas": "g"})
    for chances in [{"b": 0.9, "a": 0.1}, pd.Series({"b": 0.9, "a": 0.1}), pd.Series([0.1, 0.9])]:
        assert js.Categorical(["a", "b"], chances).probabilities == (0.1, 0.9)
    assert js.Categorical([1, 0], pd.Series([0.1, 0.9])).probabilities == (0.1, 0.9)
    law = js.Normal(pd.Series({"p": 1.0, "q": 2.0}), pd.Series({"q": 20.0, "p": 10.0}))
    assert [one.std for one in js.Inputs({"w": law}).marginals] == [10, 20]


def test_tables_of_xarray_are_matched_along_both_axes():
    xarray = pytest.importorskip("xarray")
    x = np.asarray(INPUTS.sample(KEY, 5))
    table = xarray.DataArray(x, {"run": list("vwxyz"), "input": list(RANGES)}, ("run", "input"))
    mixed, y = table[:, ::-1], table.sel(input="mass")[::-1]
    for given in [mixed, mixed.T, mixed.to_dataset("input")]:
        found = given_data(joint_law(INPUTS), given, y, mixed[::-1])
        for array, expected in zip(found, [x, x[:, 2], x], strict=True):
            np.testing.assert_array_equal(array, expected)


@pytest.mark.parametrize(
    "law", [stats.poisson(3, loc=0.1), stats.binom(7, 0.4, -0.3), stats.randint(0, 9, loc=1e3 / 3)]
)
def test_a_discrete_law_may_be_shifted_by_a_fraction(law):
    np.testing.assert_allclose(joint_law([law]).marginals[0].moments(), (law.mean(), law.std()))
