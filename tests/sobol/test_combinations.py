"""Every kind of input, of output and of call meets every other once, against brute force.

A few cases run by default. `ALL_PAIRS=1` runs all 64, and `ALL_PAIRS=2` another 64.
"""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxsurr as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurr.ResultWarning")
ROUND = int(os.environ.get("ALL_PAIRS", 0))
CELLS = 100  # equally likely, along each input; discrete laws have probabilities in hundredths
PLAIN = {"a": (0.0, 1.0), "b": js.Triangular(0.0, 0.3, 1.0), "c": (-0.5, 1.0)}
DISCRETE = PLAIN | {"b": js.Categorical({False: 0.7, True: 0.3}), "c": js.Integer(-1, 2)}
JOINED = {("a", "b"): 0.5, ("b", "c"): 0.6}


def from_data():
    z = np.random.default_rng(0).multivariate_normal([0] * 3, 0.6 + 0.4 * np.eye(3), 400).T
    return js.Inputs.from_data({"a": special.ndtr(z[0]), "b": z[1].clip(0) / 2, "c": z[2] > 0.3})


INPUTS = {
    "plain": lambda: js.Inputs(PLAIN),
    "discrete": lambda: js.Inputs(DISCRETE),
    "dependent": lambda: js.Inputs(PLAIN, correlation=JOINED),
    "grouped": lambda: js.Inputs(PLAIN, groups=["g", None, "g"]),
    "fixed": lambda: js.Inputs({"k": 2.0} | PLAIN),
    "data": from_data,
    "discrete dependent": lambda: js.Inputs(DISCRETE, correlation=JOINED),
    "all": lambda: js.Inputs(
        {"k": 2.0} | DISCRETE, correlation=JOINED, groups=[None, "g", None, "g"]
    ),
}
OUTPUTS = ["named", "series", "counts", "coin", "step", "failing", "noisy series", "failing named"]
STOCHASTIC = "counts", "coin", "noisy series"
CALLS = ["auto", "process", "spectral", "sampling", "screen", "gradients", "jit", "float32"]
QUICK = [
    ("discrete dependent", "named", "auto"),
    ("data", "failing", "process"),
    ("discrete", "counts", "float32"),
    ("all", "step", "sampling"),
]
CASES = [
    (inputs, output, CALLS[(i + (2 * ROUND - 1) * o + ROUND) % 8])
    for i, inputs in enumerate(INPUTS)
    for o, output in enumerate(OUTPUTS)
]


def moments(output, x):
    """The mean and the variance of the results at points, with a last axis of entries."""
    xp = np if isinstance(x, np.ndarray) else jnp
    a, b, c = x[..., -3], x[..., -2], x[..., -1]
    score = 3 * a - 2 * b + c * (0.5 + a) - 1
    mean = xp.stack([score, xp.exp(b) + a * c], axis=-1)
    if output == "counts":
        return (xp.exp(score / 2)[..., None],) * 2
    if output == "coin":
        chance = 1 / (1 + xp.exp(-2 * score[..., None]))
        return chance, chance * (1 - chance)
    if output in ("step", "failing"):
        mean = 1.0 * (mean[..., :1] > 0) if output == "step" else mean[..., :1]
    return mean, 0 * mean + 0.2 * (output == "noisy series")


def model_of(output, on_host):
    xp = np if on_host else jnp

    def finish(y, x):
        if "failing" in output:  # a twentieth of the runs, all over the inputs
            y = xp.where(x[-3] * 977 % 1 < 0.05, xp.nan, y)
        if "named" in output:
            return {"first": y[0], "second": y[1]}
        return y if "series" in output else y[0]

    def stochastic(x, key):
        mean, variance = moments(output, x)
        random = np.random.default_rng(key) if on_host else None
        if output == "counts":
            y = random.poisson(mean) if on_host else jax.random.poisson(key, mean)
        elif output == "coin":
            y = (random.random() if on_host else jax.random.uniform(key)) < mean
        else:
            y = mean + variance**0.5 * (
                random.normal(size=2) if on_host else jax.random.normal(key, (2,))
            )
        return finish(1.0 * y, x)

    def deterministic(x):
        return finish(moments(output, x)[0], x)

    model = stochastic if output in STOCHASTIC else deterministic
    return js.blackbox(model) if on_host else model


@functools.cache
def brute_force(kind, output):
    """A function from a set of the three inputs to `Var E[y | set]`; the mean; the variance."""
    inputs, u = INPUTS[kind](), (np.arange(CELLS) + 0.5) / CELLS
    axes = np.asarray(inputs.quantile(np.tile(u[:, None], inputs.dim)), float)[:, -3:].T
    z = np.stack(np.meshgrid(*[special.ndtri(u)] * 3, indexing="ij"), axis=-1)
    matrix = np.eye(3) if inputs.correlation is None else inputs.correlation[-3:, -3:]
    weights = np.exp(-np.sum(z @ (np.linalg.inv(matrix) - np.eye(3)) * z, axis=-1).ravel() / 2)
    weights /= weights.sum()
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    y, noise = moments(output, grid)
    codes = np.meshgrid(*(np.unique(a, return_inverse=True)[1] for a in axes), indexing="ij")
    mean = weights @ y

    def closed(*kept):
        cell = sum(codes[j].ravel() * CELLS**k for k, j in enumerate(kept))
        sums = np.array([np.bincount(cell, weights * column) for column in (y - mean).T])
        return np.sum(sums**2 / np.maximum(np.bincount(cell, weights), 1e-300), axis=1)

    return functools.cache(closed), mean, closed(0, 1, 2) + weights @ noise


def run(call, inputs, output):
    on_host = call in ("auto", "process", "spectral")
    options = {"key": jax.random.key(ROUND), "runs": 200 if ROUND else 80, "on_failure": "drop"}
    f = model_of(output, on_host)
    if call == "screen":
        return js.screen(f, inputs, **options | {"runs": 4000})
    if call == "jit":
        return jax.jit(lambda key: js.sobol(f, inputs, **options | {"key": key}))(options["key"])
    if call == "gradients":
        return js.sobol(f, inputs, derivatives="autodiff", **options | {"runs": 60})
    if call == "float32":
        with jax.enable_x64(False):
            return js.sobol(f, inputs, **options)
    if call == "sampling":
        options["runs"] = 40_000
    return js.sobol(f, inputs, method=call, **options)


def holds(interval, truth):
    """Within the grid's error of 0.01, and half as much again as the 95% interval: 3 sigma."""
    low, high = np.moveaxis(np.reshape(interval, (*np.shape(truth), 2)), -1, 0)
    slack = 0.01 + (high - low) / 4
    assert np.all((low - slack <= truth) & (truth <= high + slack)), (low, truth, high)


@pytest.mark.parametrize(("kind", "output", "call"), CASES if ROUND else QUICK)
def test_against_brute_force(kind, output, call):
    if call == "screen" and output in STOCHASTIC:
        with pytest.raises(TypeError, match="cannot take a model with a parameter `key`"):
            run(call, INPUTS["plain"](), output)
        return
    is_discrete = kind in ("discrete", "data", "discrete dependent", "all")
    if (call == "spectral" and is_discrete) or (
        call == "screen" and (is_discrete or kind == "dependent")
    ):
        with pytest.raises(ValueError, match="needs (continuous|independent) inputs"):
            run(call, INPUTS[kind](), output)
        kind = "plain"
    inputs = INPUTS[kind]()
    found, (closed, mean, variance) = run(call, inputs, output), brute_force(kind, output)
    main = np.array([closed(j) for j in range(3)]).T / variance[:, None]
    total = np.array([closed(0, 1, 2) - closed(*{0, 1, 2} - {j}) for j in range(3)]).T
    total = total / variance[:, None]
    if call == "screen":  # derivatives miss jumps, and a screening must say so
        if output == "step":
            assert any("jump" in warning for warning in found.warnings)
            return
        assert np.all(found.total_bound_interval[..., -3:, 1] >= total - 0.01)
    else:
        holds(found.total_interval[..., -3:, :], total)
    holds(found.main_interval[..., -3:, :], main)
    assert np.all(found.main[..., :-3] == 0)
    if "g" in inputs.groups and call != "screen":
        holds(found.group("g").main_interval, closed(0, 2) / variance)
        holds(found.group("g").total_interval, (closed(0, 1, 2) - closed(1)) / variance)
    if call not in ("screen", "sampling"):  # three standard errors of a plain mean of the runs
        assert np.all(np.abs(found.emulator.mean - mean) < 3 * np.sqrt(variance / found.runs))


@pytest.mark.parametrize(("kind", "output"), [("plain", "step"), ("data", "coin")])
def test_intervals_hold_where_a_fit_takes_a_jump_for_noise_or_the_reverse(kind, output):
    options = {"key": jax.random.key(1), "runs": 200, "method": "process"}
    found = js.sobol(model_of(output, True), INPUTS[kind](), **options)
    closed, _, variance = brute_force(kind, output)
    total = np.array([closed(0, 1, 2) - closed(*{0, 1, 2} - {j}) for j in range(3)]).T
    holds(found.total_interval, total / variance[:, None])
