"""A call leaves the user's process as it was, and works where its settings are unusual."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import threadpoolctl

import jaxsurr as js
from jaxsurr._backend.arrays import one_lapack_thread

INPUTS, POINT = [(0, 1), 2.0, js.Normal(0, 1)], np.array([0.3, 0.5, 0.7])


def model(x):
    return jnp.sin(x[0]) * x[2]


def optimise(key):
    optimizer = js.zeroth_order(optax.sgd(0.1), key=key, runs=2, bounds=(0, 1))
    return optimizer.update(None, optimizer.init(POINT), POINT, value_fn=model)


def with_gradients(key):
    x = jax.random.uniform(key, (20, 2))
    return js.screen_gradients([(0, 1)] * 2, x, x[:, 0], x)


def planned(key):
    plan = js.plan(INPUTS, key=key, runs=16)
    return plan.analyze(plan.points[:, 0], method="spectral")


@pytest.mark.parametrize(
    "call",
    [
        lambda key: js.screen(model, INPUTS, key=key, runs=60, on_failure="drop"),
        lambda key: js.emulate(model, INPUTS, key=key, runs=60, method="kernel")(POINT),
        lambda key: js.sobol(model, INPUTS, key=key, runs=4096, method="sampling"),
        lambda key: js.cross_partial(model, POINT, (0, 2), key=key, on_failure="drop"),
        lambda key: js.hessian(js.blackbox(np.prod), POINT, key=key),
        optimise,
        with_gradients,
        planned,
    ],
)
def test_strict_promotion_is_no_obstacle_and_stays_set(call):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        jax.eval_shape(call, jax.random.key(0))
        with pytest.raises(ValueError, match="promotion"):
            jnp.ones(2) * jnp.arange(2)


def test_overlapping_fits_give_blas_its_threads_back():
    def threads():
        return {
            p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"
        }

    with one_lapack_thread():  # loads the libraries
        first, second = one_lapack_thread(), one_lapack_thread()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before
