"""Draws the manual's pictures into this folder.

Usage: python docs/pictures/draw.py [name ...]

With no name it draws them all. A picture of a page's example runs that page's own code. Those named
`benchmark_*` read the tables in docs/benchmarks, and take a second each. `error_against_runs` makes
its own measurement, which takes a few minutes and needs the extra `bench`.
"""

import contextlib
import functools
import io
import re
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogLocator
from PIL import Image

import jaxsurr as js

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
MARKERS = "osD^v"
PICTURES = {}


def picture(draw):
    PICTURES[draw.__name__] = draw
    return draw


def axes(columns=1, width=6.4, height=3.4, **options):
    return plt.subplots(1, columns, figsize=(width, height), layout="constrained", **options)[1]


@functools.cache
def page(path):
    """The variables that the code of a page leaves behind."""
    names = {"__name__": "page"}
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        for block in BLOCK.findall((DOCS / path).read_text("utf-8")):
            exec(block, names)
    plt.close("all")
    return names


def table(path, heading):
    """The header and the rows of the first table after `heading` on a benchmark page."""
    after = (DOCS / "benchmarks" / path).read_text("utf-8").partition(heading)[2]
    found = re.search(r"(?:^\|.*\n)+", after, re.MULTILINE)
    if found is None:
        raise ValueError(f"{path} has no table after {heading!r}.")
    header, _, *rows = (
        [cell.strip() for cell in line.strip("|").split("|")] for line in found[0].splitlines()
    )
    return header, rows


def number(cell, position=0):
    found = re.findall(r"\d[\d,]*\.?\d*(?:e[-+]?\d+)?", cell)
    return float(found[position].replace(",", "")) if found else np.nan


def dots(ax, labels, series, xlabel):
    """A row for each label, with a mark for each of the series on a logarithmic axis."""
    for k, (name, values) in enumerate(series.items()):
        fill = {"zorder": 3} if k == 0 else {"fillstyle": "none"}
        ax.plot(values, range(len(labels)), MARKERS[k], label=name, **fill)
    ax.set_yticks(range(len(labels)), labels)
    ax.set(xscale="log", xlabel=xlabel, ylim=(len(labels) - 0.5, -0.5))
    ax.grid(axis="y", color="0.9")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=(1,) if high > 300 * low else (1, 3)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")


def legend_above(ax):
    handles, labels = ax.get_legend_handles_labels()
    ax.figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)


# The examples of the pages


@picture
def outbreak():
    return page("../README.md")["result"].plot()


@picture
def main_and_total():
    def model(a, b, c):
        return a + 2 * b * c

    inputs = js.Inputs(dict.fromkeys("abc", (-1, 1)))
    result = js.sobol(model, inputs, key=jax.random.key(0), runs=64)
    points, effects = np.asarray(inputs.sample(jax.random.key(1), 600)), result.emulator.effects()
    *panels, bars = axes(3, width=8.2, height=2.9)
    for ax, name, column in zip(panels, "ab", points.T, strict=False):
        ax.scatter(column, model(*points.T), s=5, color="0.7", linewidths=0)
        ax.plot(effects[name].x, effects[name].value + result.emulator.mean, "k", linewidth=2)
        ax.set(xlabel=name, ylabel="y", ylim=(-2.8, 2.8))
    panels[0].set_title("a moves the mean")
    panels[1].set_title("b changes only the spread")
    bars.bar(np.arange(3) - 0.19, result.main, 0.36, label="main")
    bars.bar(np.arange(3) + 0.19, result.total, 0.36, label="total")
    bars.set_xticks(range(3), list("abc"))
    bars.set(title="the indices", ylabel="share of the variance", ylim=(0, 0.75), xlabel="input")
    bars.legend(frameon=False, ncols=2, loc="upper center")
    return bars


@picture
def pond_indices():
    return page("tutorials/simulator.md")["result"].plot()


@picture
def pond_q2():
    return js.plot.predicted(page("tutorials/simulator.md")["result"])


@picture
def pond_effects():
    return js.plot.main_effects(page("tutorials/simulator.md")["emulator"], top=4)


@picture
def cross_partial():
    f, x = (page("tutorials/jax.md")[name] for name in ("f", "x"))
    along, panels = jnp.linspace(0, 1, 50), axes(2, width=7.4, height=3, sharey=True)
    for ax, other in zip(panels, (1, 2), strict=True):
        for value in x[other] + jnp.array([0.5, 0.0, -0.5]):
            points = jnp.tile(x, (50, 1)).at[:, 0].set(along).at[:, other].set(value)
            ax.plot(along, jax.vmap(f)(points), label=f"$x_{other}$ = {value:.1f}")
        mixed = js.cross_partial(f, x, (0, other), key=jax.random.key(0)).value
        title = f"cross-partial in $x_0$ and $x_{other}$: {round(float(mixed), 2) + 0.0:g}"
        ax.set(xlabel="$x_0$", title=title)
        ax.legend(frameon=False, loc="upper left")
    panels[0].set_ylabel("f")
    return panels[0]


@picture
def derivative_error():
    f, x, paper = (page("tutorials/jax.md")[name] for name in ("f", "x", "paper"))
    exact, ax = js.exact_cross_partial(f, x, (0, 1)), axes()
    for label, scheme, budgets in [
        ("the default", None, (8, 20, 50, 100, 400)),
        ("the paper's independent directions", paper, (30, 100, 1000, 10_000)),
    ]:
        runs, errors = [], []
        for budget in budgets:
            found = [
                js.cross_partial(f, x, (0, 1), key=key, runs=budget, scheme=scheme)
                for key in jax.random.split(jax.random.key(0), 20)
            ]
            runs.append(max(int(one.runs) for one in found))
            errors.append(np.sqrt(np.mean([(one.value - exact) ** 2 for one in found])))
        ax.loglog(runs, errors, "o-", label=label)
    ax.set(xlabel="runs", ylabel="error in float32 (RMS of 20 keys)")
    ax.legend(frameon=False, loc="center right")
    return ax


@picture
def training():
    import optax

    names, ax = page("tutorials/jax.md"), axes(height=3)
    optimizer, weights, stuck = optax.adam(0.1), jnp.zeros(40), []
    state = optimizer.init(weights)
    for _ in names["losses"]:
        value, gradient = jax.value_and_grad(names["loss"])(weights)
        updates, state = optimizer.update(gradient, state)
        weights = optax.apply_updates(weights, updates)
        stuck.append(value)
    ax.plot(names["losses"], label="Adam in js.zeroth_order")
    ax.plot(stuck, "--", label="Adam with jax.grad")
    ax.set(xlabel="update", ylabel="loss")
    ax.legend(frameon=False, loc="center right")
    return ax


@picture
def screening():
    return page("results.md")["result"].plot()


@picture
def beam_distribution():
    return page("decisions.md")["distribution"].plot()


# The benchmarks


@picture
def error_against_runs():
    """One simulator that was not tuned on. All emulators get the same points."""
    sys.path.insert(0, str(DOCS.parent / "benchmarks"))
    from emulator_peers import sklearn_process
    from SALib.analyze import sobol as analyze
    from SALib.sample import sobol as sample
    from simulator_models import SIMULATORS, reference

    model, truth = SIMULATORS["river"], reference("river")[0]
    inputs = js.Inputs([(0.0, 1.0)] * model.d)
    problem = {"num_vars": model.d, "names": list(inputs.names), "bounds": [[0, 1]] * model.d}

    def ours(runs, seed):
        result = js.sobol(model.function, inputs, key=jax.random.key(seed), runs=runs)
        return result.main, result.total

    def process(runs, seed):
        x = np.array(js.plan(inputs, key=jax.random.key(seed), runs=runs).points)
        return sklearn_process(model, x, np.asarray(model.many(x)))[1]

    def salib(runs, seed):
        x = sample.sample(problem, runs // (model.d + 2), calc_second_order=False, seed=seed)
        y = np.asarray(model.many(x))
        found = analyze.analyze(problem, y, calc_second_order=False, num_resamples=2, seed=seed)
        return found["S1"], found["ST"]

    few, many = (40, 80, 160, 320), [(model.d + 2) * 2**k for k in range(3, 13)]
    ax = axes(height=3.8)
    methods = {
        "jaxsurr": (ours, few),
        "scikit-learn's Gaussian process": (process, few),
        "SALib's Sobol' sampling": (salib, many),
    }
    for marker, (label, (indices, budgets)) in zip(MARKERS, methods.items(), strict=False):
        errors = [
            np.sqrt(np.mean([(np.array(indices(runs, seed)) - truth) ** 2 for seed in (1, 2, 3)]))
            for runs in budgets
        ]
        print(label, *(f"{n}: {e:.1e}" for n, e in zip(budgets, errors, strict=True)), sep=", ")
        ax.loglog(budgets, errors, f"{marker}-", label=label)
    ax.set(xlabel="runs of the simulator", ylabel="error of the indices (RMS of 3 designs)")
    ax.set_title("Oxygen in a river, a simulator of 8 inputs")
    ax.grid(color="0.9")
    ax.legend(frameon=False)
    return ax


def emulator_errors(heading, height):
    header, rows = table("emulators.md", heading)
    panels = axes(2, width=7.6, height=height, sharey=True)
    for position, label in enumerate(["error of the indices", "error of the predictions"]):
        series = {
            name: [number(row[header.index(name)], position) for row in rows]
            for name in ("jaxsurr", "scikit-learn", "OpenTURNS")
        }
        dots(panels[position], [row[0] for row in rows], series, f"{label}, 100 runs")
    legend_above(panels[0])
    return panels[0]


@picture
def benchmark_packages():
    return emulator_errors("## Simulators that others wrote", 3.4)


@picture
def benchmark_simulators():
    return emulator_errors("## Each model", 4.8)


@picture
def benchmark_sampling():
    _, rows = table("sampling.md", "## Time to an error")
    ours = np.array([number(row[2]) * (1 if "ms" in row[2] else 1000) for row in rows])
    series = {"jaxsurr": ours}
    for name, column in (("jaxgsa", 4), ("SALib", 6)):
        series[name] = ours * [number(row[column]) for row in rows]
    ax = axes(height=2.2)
    dots(ax, [row[0] for row in rows], series, "milliseconds to an error of 0.001")
    legend_above(ax)
    return ax


@picture
def benchmark_sparse():
    header, rows = table("sparse.md", "## One gradient")
    labels = [row[0] + (", noisy" if number(row[1]) else "") for row in rows]
    series = {
        name: [number(row[header.index(name)]) for row in rows]
        for name in ("sparse", "lasso", "plain")
    }
    ax = axes(height=3.9)
    dots(ax, labels, series, "relative error of a gradient of 1,000 inputs, from 257 runs")
    legend_above(ax)
    return ax


@picture
def benchmark_training():
    header, rows = table("optimisation.md", "## Training with the defaults")
    baseline = np.array([number(row[header.index("antithetic ES")]) for row in rows])
    series = {
        name.strip("`"): [number(row[header.index(name)]) for row in rows] / baseline
        for name in ("`zeroth_order`", "OpenES", "CMA-ES")
    }
    ax = axes(height=3.4)
    ax.axvline(1, color="0.5", linewidth=0.8)
    dots(ax, [row[0] for row in rows], series, "final loss, over that of tuned antithetic ES")
    legend_above(ax)
    return ax


def save(figure, name):
    full = io.BytesIO()
    figure.savefig(full, dpi=100, bbox_inches="tight")
    # A palette makes the file about a third of the size.
    small = Image.open(full).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    small.save(HERE / f"{name}.png", optimize=True)


def main(names):
    if unknown := set(names) - set(PICTURES):
        sys.exit(f"There is no picture {min(unknown)!r}. Choose from: {', '.join(PICTURES)}.")
    plt.switch_backend("agg")
    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})
    plt.rcParams["axes.titlesize"] = "medium"
    for name in names or PICTURES:
        jax.config.update("jax_enable_x64", False)  # the benchmarks' models turn it on
        save(PICTURES[name]().figure, name)
        plt.close("all")


if __name__ == "__main__":
    main(sys.argv[1:])
