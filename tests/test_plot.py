import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import jaxsurr as js
from jaxsurr._emulators.public import surrogate_of

pytestmark = pytest.mark.usefixtures("every_figure_renders")

NAMES = ["_a", r"$\broken{$", "c"]
INPUTS = js.Inputs([(-1, 1)] * 3, names=NAMES)
KEY = jax.random.key(0)


def model(x):
    return x[0] + 3 * x[1] + 3 * x[0] * x[2]  # variances 1/3, 3 and 1


def outputs(x):
    return jnp.stack([model(x), x[2], 0 * x[0]])


@pytest.fixture(scope="module")
def result():
    return js.sobol(js.blackbox(model), INPUTS, key=KEY, runs=64, method="spectral")


@pytest.fixture(scope="module")
def screened():
    with pytest.warns(js.ResultWarning, match="constant"):
        return js.screen(outputs, INPUTS, key=KEY, runs=4000, order=2)


def texts(artists):
    return [artist.get_text().replace(r"\$", "$") for artist in artists]


def test_indices_are_sorted_by_total_with_their_intervals(result):
    given = pyplot.subplots()[1]
    ax = result.plot(given)
    order = np.array([1, 0, 2])
    assert ax is given and texts(ax.get_yticklabels()) == [NAMES[j] for j in order]
    for bars, lines, name in zip(ax.containers, ax.collections, ("main", "total"), strict=True):
        np.testing.assert_array_equal(bars.datavalues, getattr(result, name)[order])
        ends = np.array(lines.get_segments())[..., 0]
        np.testing.assert_array_equal(ends, getattr(result, f"{name}_interval")[order])


def test_two_hundred_inputs_stay_readable():
    inputs = js.Inputs([(0, 1)] * 200)
    wide = js.screen(lambda x: x @ 1.1 ** jnp.arange(200.0), inputs, key=KEY, runs=201 * 64)
    ax = wide.plot()
    assert texts(ax.get_yticklabels()) == [f"x{200 - k}" for k in range(20)] + ["180 others"]
    assert [len(line.get_xdata()) for line in ax.lines[:2]] == [180, 180]
    for drawn in (ax, wide.plot(top=None)):
        drawn.figure.draw_without_rendering()
        boxes = [label.get_window_extent() for label in drawn.get_yticklabels()]
        assert not any(a.overlaps(b) for a, b in zip(boxes, boxes[1:], strict=False))
    assert len(boxes) == 200


def test_array_outputs_are_aggregated_or_picked_and_warnings_shown(screened):
    whole, one = screened.plot(), screened.plot(output=1)
    bounds = np.sort(screened.aggregate.total_bound)[::-1]
    np.testing.assert_array_equal(whole.containers[1].datavalues, bounds)
    assert texts(one.get_yticklabels())[0] == "c"
    assert "bound" in texts(whole.get_legend().get_texts())[1]
    assert "constant" in texts(screened.plot(output=2).texts)[0]


def warnings_on(ax):
    return " ".join(text for text in texts(ax.texts) if text.startswith("Warning"))


@pytest.mark.filterwarnings("ignore::jaxsurr.ResultWarning")
def test_a_figure_says_which_entries_it_shows_and_warns_only_of_those(screened):
    x = js.plan(INPUTS, key=KEY, runs=30).points
    rough, smooth = 1e-3 * np.sin(300 * x[:, 0] * x[:, 1]), x[:, 0] + 2 * x[:, 2]
    found = js.fit(INPUTS, x, np.c_[rough, smooth], method="spectral").indices()
    for figure in (js.plot.indices, js.plot.interactions, js.plot.main_effects, js.plot.predicted):
        first, last = figure(found, output=0), figure(found, output=-1)
        assert "poor" in warnings_on(first) and not warnings_on(last)
        assert "entry 1 of the output" in last.get_xlabel()
    for whole in (found.plot(), found.aggregate.plot()):
        assert "all 2 entries" in whole.get_xlabel() and not warnings_on(whole)
    assert "poor" in warnings_on(js.plot.series(found))
    assert not warnings_on(screened.plot(output=0))

    named = js.fit(INPUTS, x, {"rough": rough, "smooth": smooth}, method="spectral").indices()
    assert "poor" in warnings_on(named.plot(output=0)) and not warnings_on(named.plot(output=1))
    assert "smooth" in named.plot(output=1).get_xlabel()


def test_interactions(result, screened):
    ax = js.plot.interactions(result, top=2)
    assert texts(ax.get_yticklabels()) == ["_a", "c"]
    assert ax.images[0].get_array()[0, 1] == pytest.approx(3 / 13, abs=1e-8)
    shown = js.plot.interactions(screened, output=0).images[0].get_array()
    assert shown[0, 2] == shown[2, 0] == screened.interaction[0, screened.subsets.index((0, 2))]
    assert shown.mask.diagonal().all()


def test_main_effects(result):
    ax = js.plot.main_effects(result, top=2)
    assert texts(ax.get_legend().get_texts()) == [NAMES[1], "_a"]
    level, effect = ax.lines[0].get_data()
    np.testing.assert_allclose(effect, 3 * (2 * level - 1), atol=1e-8)
    x, effect = js.plot.main_effects(result.emulator, names="_a").lines[0].get_data()
    np.testing.assert_allclose(effect, x, atol=1e-8)


def test_main_effects_of_the_kernel_emulator():
    emulator = js.emulate(
        lambda x: x[0] + 3 * x[1], INPUTS, key=KEY, runs=1000, method="kernel", order=1
    )
    x, effect = js.plot.main_effects(emulator, top=1).lines[0].get_data()
    np.testing.assert_allclose(effect, emulator.component((1,))(np.tile(x, (3, 1)).T))


def test_predicted_leaves_out_failed_runs(result):
    x = np.random.default_rng(0).uniform(0.1, 0.7, (50, 3))
    y = np.append(np.nan, model(x[1:].T) + 0.5)
    ax = js.plot.predicted(result, x, y)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), np.c_[y, y - 0.5][1:], atol=1e-8)
    assert texts(ax.texts) == [f"Q² = {1 - 0.25 / y[1:].var():.4f}, 49 points"]


def test_predicted_without_new_runs(result):
    seen, guess = js.plot.predicted(result).collections[0].get_offsets().T
    np.testing.assert_allclose(seen, model(js.plan(INPUTS, key=KEY, runs=64).points.T), atol=1e-8)
    np.testing.assert_allclose(guess, seen, atol=1e-8)


def test_series(screened):
    ax = js.plot.series(screened, steps=[0, 10, 30])
    assert texts(ax.get_legend().get_texts()) == NAMES[::-1] and len(ax.collections) == 3
    np.testing.assert_array_equal(
        ax.lines[0].get_data(), [[0, 10, 30], [*screened.main[:2, 2], np.nan]]
    )


def test_convergence(result):
    def off_by(error, runs):
        emulator = type(result.emulator)(
            dataclasses.replace(surrogate_of(result.emulator), runs=runs)
        )
        return dataclasses.replace(result, main=result.main + error, emulator=emulator)

    results = [off_by(0.01, 800), off_by(0.1, 50), off_by(-0.7, 50)]
    ax = js.plot.convergence(results, truth=result.main, label="sobol")
    np.testing.assert_allclose(ax.lines[0].get_data(), [[50, 800], [0.5, 0.01]])
    by_name = dict(zip(NAMES[::-1], result.main[::-1], strict=True))
    np.testing.assert_allclose(
        js.plot.convergence(results, truth=by_name).lines[0].get_ydata(), [0.5, 0.01]
    )
    assert ax.get_xscale() == ax.get_yscale() == "log"
    ax = js.plot.convergence(results[:2])
    np.testing.assert_allclose(
        ax.lines[0].get_data(), [[50, 800], result.main[1] + np.array([0.1, 0.01])]
    )


def test_mistakes_are_named_before_a_figure_is_made(result, screened):
    for call, match in [
        (lambda: js.plot.indices(result.emulator), "indices()"),
        (lambda: result.plot(top=0), "top must"),
        (lambda: result.plot(output=0), r"shape \(\)"),
        (lambda: screened.plot(output=3), r"shape \(3,\)"),
        (lambda: js.plot.main_effects(screened), "emulator"),
        (lambda: js.plot.main_effects(result, names=["z"]), "among"),
        (lambda: js.plot.predicted(result, np.zeros((4, 3)), np.zeros(5)), r"\(4,\)"),
        (lambda: js.plot.series(result), "one axis"),
        (lambda: js.plot.series(screened, steps=[1]), "3 outputs"),
        (lambda: js.plot.convergence(result), "list of results"),
        (lambda: js.plot.convergence([result], truth=[1]), "3 inputs"),
        (lambda: js.plot.convergence([result, screened], index="total"), "same kind"),
    ]:
        with pytest.raises((TypeError, ValueError), match=match):
            call()
    assert not pyplot.get_fignums()


DOUBTS = [
    f"Doubt {k} costs $5 or $6: " + "the fit is poor, so go by the intervals. " * 6 for k in "AB"
]


@pytest.mark.parametrize("layout", [None, "constrained", "tight", "tightened later"])
@pytest.mark.parametrize("shape", [(1, 1), (2, 2)])
def test_warnings_are_whole_and_overlap_nothing(result, monkeypatch, layout, shape):
    monkeypatch.setattr(type(result), "warnings", DOUBTS)
    engine = None if layout == "tightened later" else layout
    figure, grid = pyplot.subplots(*shape, squeeze=False, layout=engine, figsize=(8, 5))
    result.plot(grid[0, 0])
    js.plot.interactions(result, grid[-1, -1])
    if layout == "tightened later":
        figure.tight_layout()
    label = figure.supxlabel("a label of the user's")
    figure.canvas.draw()
    shown = [
        t for ax in figure.axes for t in ax.texts if t.get_visible() and "Doubt" in t.get_text()
    ]
    assert [t.get_text().split("Doubt")[1].split() for t in shown] == [
        d.split()[1:] for d in DOUBTS
    ]
    assert ("row 1, column 1; row 2, column 2" in shown[0].get_text()) == (shape == (2, 2))
    first, second = (text.get_window_extent() for text in shown)
    others = [label.get_window_extent(), *(ax.get_tightbbox() for ax in figure.axes)]
    assert not first.overlaps(second)
    for box in (first, second):
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
        assert not box.count_overlaps(others)
    assert figure.get_tightbbox().y0 * figure.dpi <= second.y0
