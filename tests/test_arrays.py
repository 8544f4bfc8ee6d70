"""Code that is written on `xp` gives the same in NumPy as under `jit`, and compiles nothing."""

import ast
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxsurr as js
from jaxsurr._backend import loops, primitives, programs, tangents
from jaxsurr._backend.arrays import call_in_numpy, in_numpy, xp
from jaxsurr._designs.sobol import fixed_points, sobol_points
from jaxsurr._emulators.public import surrogate_of
from jaxsurr._inputs.inputs import joint_law

KEY = jax.random.key(3)
RANDOM = np.random.default_rng(0)
SQUARE = RANDOM.normal(size=(2, 5, 5))
POSITIVE = SQUARE @ SQUARE.mT + np.eye(5)


def test_no_module_on_xp_changes_an_array_in_place():
    paths = [p for p in Path(js.__file__).parent.rglob("*.py") if p.name != "arrays.py"]
    checked = 0
    for path in paths:
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        imports = [n for n in nodes if isinstance(n, ast.ImportFrom)]
        if any(n.module.endswith("_backend.arrays") and "xp" in ast.unparse(n) for n in imports):
            checked += 1
            changes = [n for n in nodes if isinstance(n, ast.AugAssign)]
            arrays = [n.lineno for n in changes if isinstance(n.target, ast.Name)]
            assert not arrays, f"{path}: lines {arrays}"
    assert checked > 30


def scaled(scales, rows):
    return rows * scales[None]


SINE_SLOPES = jax.grad(lambda a: xp.sin(a).sum())
STEPS = {
    "cholesky": lambda a: primitives.cholesky(a),
    "not positive": lambda a: xp.diag(primitives.cholesky(-a[0])),
    "solve": lambda a: primitives.cho_solve(primitives.cholesky(a), a[..., :2] ** 2),
    "eigh": lambda a: primitives.eigh(a[0])[0],
    "ties": lambda a: primitives.top_k(xp.ceil(xp.abs(a.ravel()) / 3), 20),
    "first": lambda a: primitives.first_occurrences(xp.round(a[0].ravel()), a[1].ravel() > 0),
    "repeats": lambda a: primitives.add_at(a[0], np.array([1, 1, 3]), a[1, :3]),
    "undifferentiated": lambda a: tangents.instead_if_differentiated(xp.add, a[0], a[1]),
    "linear in zero": lambda a: tangents.plus_linear_in_zero(xp.matmul, a[0], 0 * a[0], a[1]),
    "gradient": lambda a: primitives.value_and_grad(
        lambda b: (xp.sum(b * b), b), lambda b: ((xp.sum(b * b), b), 2 * b)
    )(a),
    "known size": lambda a: (a[0, 0] * (np.arange(5) < 2))[
        : primitives.known_size(lambda: xp.array(2), 5)
    ].sum(),
    "needed rows": lambda a: xp.maximum(a[0, 0], 0)[primitives.needed_rows(a[0, 0] > 0)].sum(),
    "fused": lambda a: programs.call_fused(
        scaled, (a[0, 0],), xp.tile(a[1], (400, 1)), lambda: True
    ),
    "blocks": lambda a: loops.map_rows(xp.sin, a[0], 2),
    "factorising": lambda a: programs.call_factorising(primitives.cholesky, a),
    "autodiff": lambda a: programs.call_differentiating(SINE_SLOPES, a),
    "sums": lambda a: primitives.running_sums(a[0]),
    "pad": lambda a: xp.pad(a, ((0, 1), (2, 0), (1, 1)), constant_values=7),
    "scan": lambda a: loops.scan(lambda s, r: (s * r[0] + r[1], (s, None)), a[0, 0], tuple(a)),
    "vmap": lambda a: loops.vmap(lambda p, q, r: (p @ q, r), (2, None, 0))(a, a[0], a[1]),
    "while": lambda a: loops.while_loop(lambda b: b.max() > 1, lambda b: b / 2, a),
}


@pytest.mark.parametrize("name", STEPS)
def test_each_step_agrees_with_jax_and_leaves_its_argument_alone(name):
    given = POSITIVE.copy()
    ours, theirs = call_in_numpy(STEPS[name], given), jax.jit(STEPS[name])(given)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-10, strict=True), ours, theirs)
    assert_array_equal(given, POSITIVE)


@pytest.mark.parametrize("is_stable", [False, True])
def test_only_a_stable_step_is_averaged_in_float32(is_stable):
    def step(a):
        with programs.averaging():
            return programs.call_fused(
                scaled, (a[0, 0],), xp.tile(a[1], (400, 1)), lambda: is_stable
            )

    error = np.abs(call_in_numpy(step, POSITIVE) / jax.jit(step)(POSITIVE) - 1).max()
    assert error < 1e-6 and (error > 1e-12) == is_stable


def test_every_law_agrees_with_jax():
    laws = [(0, 1), (2, 5), 3.0, js.Normal(1, 2), js.TruncatedNormal(0, 1, 0.5, np.inf)]
    laws += [js.LogNormal(0, 1), js.LogUniform(1, 9), js.Triangular(0, 1, 3), js.Gumbel(0, 2)]
    laws += [js.Weibull(2, 3), stats.beta(2, 3), stats.gamma(2), js.Integer(1, 4), ["a", "b"]]
    inputs = js.Inputs(laws, correlation={("x1", "x4"): 0.5})

    def describe(inputs, u):
        x = joint_law(inputs).from_unit(u)
        return (
            x,
            inputs.cdf(x),
            joint_law(inputs).mean,
            joint_law(inputs).std,
            joint_law(inputs).low,
            joint_law(inputs).high,
        )

    u = RANDOM.uniform(size=(2, 7, inputs.dim))
    pairs = zip(call_in_numpy(describe, inputs, u), jax.jit(describe)(inputs, u), strict=True)
    for ours, theirs in pairs:
        assert_allclose(ours, theirs, rtol=1e-9)


def test_the_points_of_a_quadrature_are_the_same(dtype):
    points = call_in_numpy(fixed_points, 300, 5)
    assert_array_equal(points, sobol_points(jax.random.key(0), 300, 5), strict=True)


def test_an_exception_leaves_jax_in_charge():
    with pytest.raises(ZeroDivisionError):
        call_in_numpy(lambda: 1 / 0)
    assert not in_numpy() and isinstance(xp.zeros(1), jax.Array)


def model(x):
    return jnp.exp(x[0] * x[1]) / (1 + x[2] ** 2) + jnp.sin(3 * x[3] + x[0])


def test_a_plain_call_agrees_with_jit_far_inside_its_intervals():
    def indices(key):
        return js.sobol(model, [(0, 1)] * 4, key=key, runs=40)

    plain, compiled = indices(KEY), jax.jit(indices)(KEY)
    for name in ("main", "total", "shapley"):
        width = np.diff(getattr(plain, f"{name}_interval"))[:, 0]
        assert np.all(np.abs(getattr(plain, name) - getattr(compiled, name)) < 0.02 * width)
    types = [[(a.shape, a.dtype) for a in jax.tree.leaves(r)] for r in (plain, compiled)]
    assert types[0] == types[1]
    assert_array_equal(indices(KEY).total_interval, plain.total_interval)


def simulator(x, key):
    return np.exp(x[0] * x[1]) + np.sin(3 * x[2]) + 0.01 * np.random.default_rng(key).normal()


def fit_of_runs(inputs, key, runs):
    x = np.random.default_rng(0).uniform(size=(runs, 4))
    return js.fit(inputs, x, np.exp(x[:, 0] * x[:, 1]) + np.sin(3 * x[:, 3])).indices()


@pytest.mark.parametrize(
    "study",
    [
        functools.partial(js.sobol, model),
        functools.partial(js.sobol, js.blackbox(simulator)),
        fit_of_runs,
    ],
    ids=["JAX", "black box", "fit"],
)
def test_a_nearby_budget_compiles_nothing(study, count_compiles):
    def use(runs):
        result = study(js.Inputs([(0, 1)] * 4), key=KEY, runs=runs)
        assert result.group([0, 1]).total > 0 and f"{runs} runs" in repr(result)

    use(50)
    with count_compiles() as seen:
        use(60)
    assert seen == []


def test_a_model_that_calls_out_of_jax_is_run_once_at_each_point():
    seen = []

    def outside(x):
        seen.append(x)
        return x[0] + x[1]

    def calls_out(x):
        like = jax.ShapeDtypeStruct((), x.dtype)
        return jax.jit(lambda x: jax.pure_callback(outside, like, x, vmap_method="sequential"))(x)

    js.emulate(calls_out, [(0, 1)] * 2, key=KEY, runs=21)
    assert len(seen) == 21


SHAPES = {
    "a product alone": lambda x: np.prod(1 + x, axis=1),
    "a sum": lambda x: x[:, 0] + x[:, 1] ** 3,
    "a kink and a jump": lambda x: np.abs(x[:, 0] - 0.3) * x[:, 2] + (x[:, 1] > 0.6),
    "waves": lambda x: np.cos(3 * np.pi * x[:, 0]) + np.exp(x[:, 1] * x[:, 2]),
    "two outputs": lambda x: np.stack([np.prod(2 + x, axis=1), np.sin(4 * x[:, 0] * x[:, 1])], 1),
    "a series": lambda x: np.exp(-np.outer(x[:, 0], np.arange(6))) * (x[:, 1:2] + x[:, 2:]),
}


@pytest.mark.filterwarnings("ignore:The fit is poor")
@pytest.mark.parametrize("name", SHAPES)
def test_every_fit_predicts_in_numpy_what_it_does_compiled(name):
    x, fresh = np.split(np.random.default_rng(1).uniform(size=(2060, 3)), [60])
    emulator = js.fit([(0, 1)] * 3, x, SHAPES[name](x))

    def predictions(emulator, x, fit):
        return surrogate_of(emulator).with_control(x, fit)

    for fit in np.array([0, 3]):
        ours = call_in_numpy(predictions, emulator, fresh, fit)
        assert_allclose(ours, jax.jit(predictions)(emulator, fresh, fit), atol=1e-6)


def test_a_term_that_is_linear_in_zero_has_all_its_derivatives():
    def term(weights, x):
        return weights @ jax.numpy.sin(x)

    def model(add, p):
        zero = p[:2] ** 2 - jax.lax.stop_gradient(p[:2] ** 2)
        return add(p.prod(), zero, p[1:] ** 3) ** 2

    def ours(p):
        return model(lambda *args: tangents.plus_linear_in_zero(term, *args), p)

    def plain(p):
        return model(lambda value, zero, x: value + term(zero, x), p)

    def mixed(f):
        """The outer derivative moves the zero, and the inner one does not."""
        return jax.grad(lambda a: jax.grad(lambda b: f(jax.numpy.append(a, b)))(0.9))

    p = np.array([0.3, -1.2, 0.9])
    for derivative in jax.grad, jax.jacfwd, jax.hessian:
        assert_allclose(derivative(ours)(p), derivative(plain)(p), rtol=1e-12)
    assert_allclose(mixed(ours)(p[:2]), mixed(plain)(p[:2]), rtol=1e-12)
