"""What accelerators do to precision: short matrix products, and no float64.

By default a GPU multiplies float32 matrices with 10 bits. The programs are lowered for CUDA and
read, but never compiled.
"""

import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsurr as js
from jaxsurr._backend import precision

BOX = [(0.0, 1.0)] * 3
MIXING = np.arange(6, dtype=np.float32).reshape(2, 3) / 5
KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def model(x):
    return jnp.tanh(MIXING @ x).prod()


def products(program):
    """The matrix products of `program(key, x)`, and those of them at less than full precision."""
    traced = jax.jit(lambda *a: eqx.filter(program(*a), eqx.is_array)).trace(KEY, jnp.ones(3))
    lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    found = [line for line in lines if "stablehlo.dot" in line or "stablehlo.convolution" in line]
    return found, [line.strip() for line in found if line.count("HIGHEST") != 2]


def test_a_product_at_default_precision_is_seen():
    found, loose = products(lambda key, x: (model(x), jnp.dot(x, x, precision="highest")))
    assert (len(found), len(loose)) == (2, 1)


def optimiser(key, x):
    adam = js.zeroth_order(optax.adam(0.1), key=key, runs=3, bounds=(0, 2))
    return adam.update(None, adam.init(x), x, value_fn=model)


def given_gradients(key, x):
    points = jax.random.uniform(key, (32, 3))
    result = js.screen_gradients(BOX, points, points.sum(axis=1), points * x)
    return result, result.active_subspace()


def kernel_emulator(key, x):
    emulator = js.emulate(model, BOX, key=key, runs=200, method="kernel", order=2)
    return emulator, jax.value_and_grad(emulator)(x), emulator.component([0])(x)


def default_sobol(key, x):
    result = js.sobol(model, BOX, key=key, runs=64)
    emulator = result.emulator
    predicted = jax.value_and_grad(emulator)(x), emulator.interval(x), emulator.active_subspace()
    return result, result.pairs, result.order_shares, predicted


def through_screen(key, x):
    def total(x):
        return js.screen(lambda z: model(x * z), BOX, key=key, runs=256).total_bound.sum()

    return jax.value_and_grad(total)(x)


PROGRAMS = {
    "gradient": lambda key, x: js.gradient(model, x, key=key),
    "hessian": lambda key, x: js.hessian(model, x, key=key),
    "cross_partials": lambda key, x: js.cross_partials(model, x, 2, key=key),
    "exact_cross_partial": lambda key, x: js.exact_cross_partial(model, x, (0, 1)),
    "value_and_grad": lambda key, x: js.value_and_grad(model, runs=4)(x, key=key),
    "differentiable": lambda key, x: jax.grad(js.differentiable(model, runs=7))(x, key=key),
    "zeroth_order": optimiser,
    "screen_pairs": lambda key, x: js.screen(model, BOX, key=key, runs=512, order=2),
    "screen_direct": lambda key, x: js.screen(model, BOX, key=key, runs=512, method="direct"),
    "gradient_of_screen": through_screen,
    "screen_gradients": given_gradients,
    "kernel_emulator": kernel_emulator,
    "sobol": default_sobol,
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_no_product_is_at_default_precision(name):
    found, loose = products(PROGRAMS[name])
    assert found and loose == []


class Accelerator:
    platform = "metal"


def refuse(*args, **kwargs):
    raise RuntimeError("no such type or platform")


@pytest.mark.parametrize(
    ("store", "expected"), [(np.float64, True), (lambda a: jnp.float32(a), False), (refuse, False)]
)
def test_a_device_is_tried_for_float64(monkeypatch, store, expected):
    monkeypatch.setattr(precision.jax, "device_put", lambda value, device: store(value))
    assert precision._has_float64(Accelerator()) is expected


def test_a_tpu_is_not_tried():
    assert not precision._has_float64.__wrapped__(types.SimpleNamespace(platform="tpu"))


@pytest.fixture
def no_float64(monkeypatch):
    monkeypatch.setattr(precision, "_default_device", Accelerator)
    monkeypatch.setattr(precision, "_has_float64", lambda device: False)


def test_without_float64_the_work_goes_to_the_cpu(no_float64):
    cpu = jax.devices("cpu")[0]

    def work(x, *, key):
        assert jax.config.values["jax_default_device"] == cpu and key == KEY
        assert not x.committed
        return x.astype(float) + 1e-12

    with pytest.warns(js.ResultWarning, match="metal device has no float64.*on the CPU"):
        found = precision.in_float64(work, jax.device_put(jnp.ones(()), cpu), key=KEY)
    assert found == 1 + 1e-12


@pytest.mark.parametrize(("has_cpu", "error"), [(True, 1e-9), (False, 1e-3)])
def test_without_float64_a_black_box_has_the_digits_that_are_left(
    no_float64, monkeypatch, has_cpu, error
):
    if not has_cpu:
        monkeypatch.setattr(precision.jax, "local_devices", refuse)
    x, box = np.array([0.3, 0.8]), js.blackbox(lambda x: np.sin(x).sum())
    with pytest.warns(js.ResultWarning, match="on the CPU" if has_cpu else "in float32"):
        found = js.gradient(box, x, key=KEY)
    assert np.all(np.abs(found.value - np.cos(x)) <= found.error)
    assert np.all(found.error < error)


def test_the_default_device_is_the_one_that_the_user_chose():
    cpu = jax.devices("cpu")[-1]
    with jax.default_device(cpu):
        assert precision._default_device() == cpu
    with jax.default_device("cpu"):
        assert precision._default_device().platform == "cpu"
