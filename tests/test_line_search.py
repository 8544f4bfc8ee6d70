"""With a zoom line search, `zeroth_order` makes no run twice, and never reuses a stale one."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxsurr as js

KEY = jax.random.key(0)
START = jnp.array([-1.2, 1.0, 0.3])


def valley(x, shift=0.0):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 + shift - x[:-1]) ** 2).sum()


def counted():
    seen = []

    def loss(x):
        seen.append((tuple(x), valley(x)))
        return seen[-1][1]

    return seen, loss


def stepper(optimizer):
    def step(x, state, loss, *args):
        updates, state = optimizer.update(None, state, x, value_fn=loss, args=args)
        return optax.apply_updates(x, updates), state

    return step


def test_it_follows_exact_lbfgs_in_no_more_runs_than_scipy():
    (ours, loss), (theirs, other) = counted(), counted()
    optimizer, box = js.zeroth_order(optax.lbfgs(), key=KEY, runs=4), js.blackbox(loss)
    step, exact = jax.jit(stepper(optimizer), static_argnums=2), optax.lbfgs()

    @jax.jit
    def exact_step(x, state):
        value, grad = jax.value_and_grad(valley)(x)
        updates, state = exact.update(grad, state, x, value=value, grad=grad, value_fn=valley)
        return x + updates, state

    carry, truth = (START, optimizer.init(START)), (START, exact.init(START))
    for turn in range(45):
        carry = jax.block_until_ready(step(*carry, box))
        if turn < 10:
            truth = exact_step(*truth)
            assert_allclose(carry[0], truth[0], atol=1e-3)
    optimize.minimize(other, np.array(START), method="L-BFGS-B")
    needed = [next(k for k, (_, y) in enumerate(seen) if y < 1e-5) for seen in (ours, theirs)]
    assert len(set(ours[: needed[0]])) == needed[0] <= needed[1]


@pytest.mark.parametrize(
    ("inner", "most"),
    [(optax.lbfgs(), 0), (optax.named_chain(("only", optax.lbfgs())), 1)],
    ids=["last in its chain", "wrapped"],
)
def test_a_plain_loop_runs_its_starting_point_again_at_most_once(inner, most):
    seen, loss = counted()
    optimizer, box = js.zeroth_order(inner, key=KEY, runs=4), js.blackbox(loss)
    x, state = stepper(optimizer)(START, optimizer.init(START), box)
    before = len(seen)
    stepper(optimizer)(x, state, box)
    assert sum(np.abs(np.subtract(point, x)).max() < 1e-6 for point, _ in seen[before:]) == most


def shifted(shift):
    return lambda x: valley(x, shift)


BOX = js.blackbox(valley)
CHANGES = {
    "argument": (lambda k, x: (x, valley, jnp.asarray(k)), 1.0),
    "argument of a black box": (lambda k, x: (x, BOX, k), 1.0),
    "closure": (lambda k, x: (x, shifted(k)), 1.0),
    "array in a closure": (lambda k, x: (x, shifted(jnp.full(2, k))), 1.0),
    "black box": (lambda k, x: (x, js.blackbox(shifted(k))), 1.0),
    "point": (lambda k, x: (x + k / 10, valley), 0.0),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_between_updates_is_seen(name):
    optimizer, (call, shift) = js.zeroth_order(optax.lbfgs(), key=KEY, runs=4), CHANGES[name]
    x, *loss = call(0.0, START)
    x, state = stepper(optimizer)(x, optimizer.init(x), *loss)
    x, *loss = call(1.0, x)
    _, state = stepper(optimizer)(x, state, *loss)
    assert_allclose(state.loss, valley(x, shift), rtol=1e-12)
    assert_allclose(state.inner_state[0].updates, jax.grad(valley)(x, shift), atol=1e-3)


@pytest.mark.parametrize("scale", [None, 0.5])
def test_a_loss_that_changes_within_a_scan_or_a_step_that_is_scaled_is_seen(scale):
    inner = optax.lbfgs() if scale is None else optax.chain(optax.lbfgs(), optax.scale(scale))
    optimizer = js.zeroth_order(inner, key=KEY, runs=4)

    def advance(carry, shift):
        after = stepper(optimizer)(*carry, shifted(shift))
        return after, (after[1].loss, valley(carry[0], shift))

    shifts = jnp.array([0.0, 0.0, 0.5, 0.5, 0.2])
    found, true = jax.lax.scan(advance, (START, optimizer.init(START)), shifts)[1]
    assert_allclose(found, true, rtol=1e-12)


def test_a_tree_of_mixed_leaves_reaches_a_bound_in_float32():
    def loss(p):
        return p["count"] * jnp.sum((p["w"] - jnp.array([2.0, 0.25])) ** 2) + (p["b"] + 0.5) ** 2

    with jax.enable_x64(False):
        optimizer = js.zeroth_order(optax.lbfgs(), key=KEY, runs=7, bounds=(-1.0, 1.0))
        params = {"w": jnp.zeros(2), "b": jnp.zeros(()), "count": jnp.array(3)}
        step = jax.jit(lambda carry, _: (stepper(optimizer)(*carry, loss), None))
        params, _ = jax.lax.scan(step, (params, optimizer.init(params)), length=12)[0]
    assert_allclose([*params["w"], params["b"], params["count"]], [1, 0.25, -0.5, 3], atol=0.01)


@pytest.mark.filterwarnings("error:Explicitly requested dtype")
def test_python_floats_reach_optax_in_the_working_precision():
    with jax.enable_x64(False):
        state = js.zeroth_order(optax.lbfgs(), key=KEY).init({"a": 1.05, "b": 0.5})
    assert state.inner_state[0].params["a"].dtype == jnp.float32


def test_a_failed_start_raises_in_a_plain_call():
    optimizer = js.zeroth_order(optax.lbfgs(), key=KEY, runs=4)
    with pytest.raises(js.FailedRunsError):
        stepper(optimizer)(START, optimizer.init(START), lambda x: jnp.log(x).sum())


def test_a_search_that_ends_on_a_short_trial_hands_on_no_gradient():
    search = optax.scale_by_zoom_linesearch(5, max_learning_rate=1.0)
    optimizer = js.zeroth_order(optax.chain(optax.sgd(1e-6), search), key=KEY, runs=7)
    step = jax.jit(stepper(optimizer), static_argnums=2)
    middle, state = step(START, optimizer.init(START), valley)
    end, _ = step(middle, state, valley)
    assert_allclose((middle - end) / 1e-6, jax.grad(valley)(middle), rtol=1e-6)


def test_within_bounds_it_reaches_the_minimum_in_about_the_runs_of_scipy(count_compiles):
    ours, theirs, current = [], [], []
    box = js.blackbox(lambda x: current[-1](x))
    optimizer = js.zeroth_order(optax.lbfgs(), key=KEY, runs=7, bounds=(0.0, 2.0))
    for seed in range(4):
        rng = np.random.default_rng(seed)
        matrix = rng.normal(1, 0.5, (12, 6))
        data = matrix @ rng.uniform(-1.5, 3.5, 6)
        least, seen = 2 * optimize.lsq_linear(matrix, data, (0, 2), "bvls").cost, []

        def loss(x, matrix=matrix, data=data, seen=seen):
            assert x.min() >= 0 and x.max() <= 2
            seen.append(np.sum((matrix @ x - data) ** 2))
            return seen[-1]

        current.append(loss)
        carry = jnp.ones(6), optimizer.init(jnp.ones(6))
        for turn in range(25):
            with count_compiles() as compiled:
                carry = stepper(optimizer)(*carry, box)
            assert turn < 2 or not compiled
        assert carry[1].loss == pytest.approx(least, rel=1e-8)
        ours.append(np.argmax(np.array(seen) < least * (1 + 1e-6)))
        seen.clear()
        optimize.minimize(loss, np.ones(6), method="L-BFGS-B", bounds=[(0, 2)] * 6, tol=1e-14)
        theirs.append(np.argmax(np.array(seen) < least * (1 + 1e-6)))
    assert 0 < sum(ours) <= 1.3 * sum(theirs)
