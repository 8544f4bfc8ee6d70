"""Compare sharded with plain results. Arguments: devices a process; optionally rank, port."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if distributed := len(sys.argv) > 2:
    address = f"127.0.0.1:{sys.argv[3]}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(sys.argv[2]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        initialization_timeout=120,
    )

import jaxsurr as js  # noqa: E402

f, key = js.testfunctions.ishigami(), jax.random.key(0)
mesh = jax.make_mesh((jax.device_count(),), ("runs",))
calls = {
    "one net": lambda **m: js.screen(f, f.inputs, key=key, runs=2012, **m).main_interval,
    "nine blocks": lambda **m: js.screen(f, f.inputs, key=key, runs=150_000, **m).main_interval,
    "sampling": lambda **m: (
        js.sobol(f, f.inputs, key=key, runs=9999, method="sampling", **m).main_interval
    ),
    "gradient": lambda **m: js.gradient(f, jnp.array([0.3, 1.0, 2.0]), key=key, runs=16, **m).value,
}
if not distributed:
    calls["kernel"] = lambda **m: js.emulate(
        f, f.inputs, key=key, runs=301, order=2, method="kernel", derivatives="autodiff", **m
    )(np.ones(3))
    calls["sobol"] = lambda **m: (
        js.sobol(f, f.inputs, key=key, runs=64, method="spectral", **m).total
    )
for name, call in calls.items():
    sharded = call(mesh=mesh)
    np.testing.assert_allclose(np.asarray(sharded), call(), atol=1e-8, err_msg=name)
    assert "all_gather" in str(jax.make_jaxpr(lambda call=call: call(mesh=mesh))()), name
print(f"{len(calls)} agree on {mesh.size} devices")
