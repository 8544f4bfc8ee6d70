import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurr as js

KEY = jax.random.key(4)
X = np.array([0.2, -0.6, 0.9])


def f(x, a=1.0):
    return jnp.exp(a * x.sum())


CALLS = {
    "gradient": lambda key, x: js.gradient(f, x, key=key, scheme=js.Scheme(noise="auto")),
    "hessian": lambda key, x: js.hessian(f, x, key=key, bounds=(-1, 0.9)),
    "cross_partial": lambda key, x: js.cross_partial(f, x, (0, 2), key=key, runs=12),
    "cross_partials": lambda key, x: js.cross_partials(f, x, 2, key=key, runs=17),
}


@pytest.mark.parametrize("name", CALLS)
def test_jit_vmap_and_cuda(name, dtype, lowers_for_cuda):
    keys, points = jax.random.split(KEY, 2), jnp.asarray(np.stack([X, X / 2]))
    batched = jax.vmap(CALLS[name])
    with jax.numpy_rank_promotion("raise"):
        estimate = jax.jit(batched)(keys, points)
    assert estimate.value.dtype == estimate.error.dtype == dtype
    for value, x in zip(estimate.value, points, strict=True):
        np.testing.assert_allclose(value, f(x), rtol=2e-2 if dtype == "float32" else 1e-6)
    if dtype == "float32":
        lowers_for_cuda(batched, keys, points)


def test_a_plain_call_and_a_compiled_one_agree():
    def call(key):
        return js.gradient(f, X, key=key, runs=40, scheme=js.Scheme(perturbation="uniform"))

    plain, compiled = call(KEY), jax.jit(call)(KEY)
    np.testing.assert_allclose(plain.value, compiled.value, rtol=1e-8)
    np.testing.assert_allclose(plain.error, compiled.error, rtol=1e-6)


def test_grad_passes_through_to_the_point_and_to_parameters():
    def first(x, a):
        return js.gradient(f, x, key=KEY, args=(a,), bounds=(-2, 2)).value[0]

    in_x, in_a = jax.jit(jax.grad(first, (0, 1)))(X, 0.5)
    np.testing.assert_allclose(in_x, 0.25 * f(X, 0.5), rtol=1e-8)
    np.testing.assert_allclose(in_a, (1 + 0.5 * X.sum()) * f(X, 0.5), rtol=1e-8)


def test_a_black_box_works_in_float64_outside_jit_and_in_any_precision_inside(dtype):
    box = js.blackbox(lambda x, a: np.exp(a * x.sum()))
    truth = 2 * np.exp(2 * X.sum())
    np.testing.assert_allclose(js.gradient(box, X, key=KEY, args=(2.0,)).value, truth, rtol=1e-11)
    inside = jax.jit(lambda x: js.gradient(box, x, key=KEY, runs=14, args=(2.0,)).value)(X)
    np.testing.assert_allclose(inside, truth, rtol=1e-3 if dtype == "float32" else 1e-9)


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, jaxsurr as js
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
mesh, key, x = jax.make_mesh((4,), ("runs",)), jax.random.key(0), np.linspace(0, 1, 9)
f = lambda x: jnp.sin(x @ x)
for runs in (None, 7):
    call = lambda x, mesh=mesh: js.gradient(f, x, key=key, runs=runs, mesh=mesh).value
    np.testing.assert_allclose(call(x), call(x, None), atol=1e-6 if runs else 1e-10)
assert "all_gather" in str(jax.make_jaxpr(call)(x))
np.testing.assert_allclose(jax.jit(call)(x), call(x, None), atol=1e-6)
"""


def test_a_mesh_gives_the_same_gradient():
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, "-c", SHARDED], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
