import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurr as js
from jaxsurr._core.checks import check_key
from jaxsurr._evaluation.fused import call


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_raw_keys_of_the_default_generator_are_taken(impl):
    box = js.blackbox(lambda x, *, key: np.random.default_rng(key).random())
    earlier = jax.random.PRNGKey(1)
    with jax.default_prng_impl(impl):
        raw, typed = jax.random.PRNGKey(7), jax.random.key(7)
        assert check_key(raw) == typed
        assert check_key(earlier) == jax.random.key(1, impl="threefry2x32")
        assert box([1.0], key=raw) == box([1.0], key=typed) != box([1.0], key=earlier)
        with pytest.raises(ValueError, match="pass one key"):
            check_key(jax.random.split(raw, 3))


def test_a_black_box_refuses_a_seed_in_place_of_a_key():
    with pytest.raises(TypeError, match=r"jax.random.key\(3\)"):
        js.blackbox(lambda x, *, key: 1.0)([1.0], key=3)


def test_a_models_products_are_exact_unless_it_asks_otherwise():
    def lowered(model):
        return jax.jit(jax.vmap(lambda x: call(model, x))).lower(np.ones((4, 3))).as_text()

    assert "HIGHEST" in lowered(lambda x: np.ones((2, 3)) @ x)
    assert "HIGHEST" not in lowered(lambda x: jnp.dot(np.ones((2, 3)), x, precision="default"))


def test_a_second_derivative_by_autodiff_points_to_hessian():
    with pytest.raises(TypeError, match="js.hessian"):
        jax.hessian(js.blackbox(np.sum))(jnp.ones(2))


def test_a_jax_without_buffer_callback_is_served(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.buffer_callback", None)
    model = jax.jit(jax.vmap(js.blackbox(np.sum)))
    assert "pure_callback" in str(jax.make_jaxpr(model)(np.ones((3, 2))))
    assert model(np.ones((3, 2))).tolist() == [2, 2, 2]
    box, points = js.blackbox(lambda x, k: k * x[0]), np.arange(6.0).reshape(3, 2)
    nested = jax.vmap(lambda k: jax.vmap(lambda x: box(x, k))(points))
    assert nested(np.array([1.0, 2.0])).tolist() == [[0, 2, 4], [0, 4, 8]]


FOUR_DEVICES = """
import os
if hasattr(os, "sched_setaffinity"):  # a large callback must not hang on one core
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
import jaxsurr as js
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxsurr._evaluation.chunks import map_chunks

points = np.random.default_rng(0).random((100_000, 4), np.float32)
mesh = Mesh(np.array(jax.devices()), ("d",))
for spec in (None, PartitionSpec(), PartitionSpec("d")):
    sizes = []
    box = js.blackbox(lambda x: sizes.append(len(x)) or x[:, 0], vectorized=True)
    placed = points if spec is None else jax.device_put(points, NamedSharding(mesh, spec))
    values = jax.jit(lambda p: jax.vmap(box)(p.sort()))(placed)
    assert np.array_equal(values, points.min(axis=1)) and sum(sizes) == len(points), sizes

for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))
    with jax.set_mesh(mesh):
        doubled = jax.jit(lambda p: map_chunks(lambda x: 2 * x, p, 2, mesh))(points[:7])
    assert np.array_equal(doubled, 2 * points[:7])
"""


def test_several_devices_make_each_run_once_and_work_under_set_mesh():
    assert subprocess.run([sys.executable, "-c", FOUR_DEVICES], timeout=100).returncode == 0
