"""With few runs and no tuning, `zeroth_order` trains losses that autodiff cannot."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxsurr as js

KEY = jax.random.key(1)
D = 40
CENTRE = np.random.default_rng(0).normal(size=D).astype(np.float32)
DATA = np.random.default_rng(1).normal(size=(200, D)).astype(np.float32)


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def noise(x):
    words = jax.lax.bitcast_convert_type(x, jnp.uint32)
    words = (words ^ words >> 15) * (2 * jnp.arange(x.size, dtype=jnp.uint32) + 2891336453 % 2**31)
    return jax.random.normal(jax.random.key(words.sum()))


def bowl(x):
    return jnp.mean((x - CENTRE) ** 2)


def mistakes(x):
    return jnp.mean((DATA @ x > 0) != (DATA @ CENTRE > 0))


def lopsided(x):
    return jnp.mean(jnp.exp(x - CENTRE) - (x - CENTRE) - 1)


LOSSES = {
    "noisy": lambda x: bowl(x) + 0.05 * noise(x),
    "count": mistakes,
    "staircase": lambda x: bowl(jnp.round(4 * x) / 4),
    "smooth": lopsided,
    "offset": lambda x: lopsided(10 * (x - 100)),
    "logarithm": lambda x: jnp.mean((jnp.log(x) - CENTRE / 4) ** 2),
    "constant": lambda x: 0 * x[0] + 1,
    "only noise": noise,
}


def any_loss(x, which):
    return jax.lax.switch(which, list(LOSSES.values()), x)


def train(optimizer, params, turns, f, *args):
    def advance(carry, _):
        updates, state = optimizer.update(None, carry[1], carry[0], value_fn=f, args=args)
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(advance, (params, optimizer.init(params)), length=turns)[0]


@eqx.filter_jit
def with_adam(which, start, rate, runs=17, turns=300):
    """One compilation serves all the losses."""
    optimizer = js.zeroth_order(optax.adam(rate), key=KEY, runs=runs)
    return train(optimizer, start, turns, any_loss, which)


def trained(name, start, rate, **budget):
    which = jnp.asarray(list(LOSSES).index(name))
    return with_adam(which, jnp.full(D, start, float), jnp.asarray(rate), **budget)


@jax.jit
def evolution_strategies(which):
    """The final parameters of antithetic ES, for each of a grid of steps and learning rates."""

    def one(step, rate):
        adam, f = optax.adam(rate), jax.vmap(lambda x: any_loss(x, which))

        def advance(carry, key):
            x, v = carry[0], jax.random.normal(key, (8, D))
            rises = f(jnp.concatenate([x + step * v, x - step * v])).reshape(2, -1)
            updates, state = adam.update((rises[0] - rises[1]) @ v / (16 * step), carry[1])
            return (x + updates, state), None

        x = jnp.zeros(D)
        return jax.lax.scan(advance, (x, adam.init(x)), jax.random.split(KEY, 300))[0][0]

    steps, rates = np.meshgrid([0.03, 0.1, 0.3, 1], [0.03, 0.1])
    return jax.vmap(one)(steps.ravel(), rates.ravel())


@pytest.mark.parametrize(
    ("name", "truth"), [("noisy", bowl), ("count", mistakes), ("staircase", LOSSES["staircase"])]
)
def test_from_a_start_at_zero_it_is_level_with_tuned_evolution_strategies(name, truth):
    ours = min(truth(trained(name, 0, rate)[0]) for rate in (0.03, 0.1))
    theirs = jax.vmap(truth)(evolution_strategies(list(LOSSES).index(name))).min()
    assert ours <= 1.7 * theirs + 1e-6 and ours < 0.03


def test_a_smooth_loss_reaches_its_minimum_and_not_that_of_its_blur():
    x, state = trained("smooth", 0, 0.05)
    assert_allclose(x, CENTRE, atol=0.02)
    assert not state.flat and state.failed == 0


def test_parameters_far_larger_than_their_scale_get_a_short_first_step():
    x, _ = trained("offset", 100, 0.005)
    assert_allclose(10 * (x - 100), CENTRE, atol=0.1)


def test_a_step_that_leaves_the_domain_of_the_loss_is_shortened():
    assert_allclose(jnp.log(trained("logarithm", 1, 0.02)[0]), CENTRE / 4, atol=0.02)


@pytest.mark.parametrize("runs", [2, 4])
def test_the_smallest_budgets_train_a_noisy_loss(runs):
    assert bowl(trained("noisy", 0, 0.01, runs=runs, turns=3000)[0]) < bowl(0) / runs


def test_the_state_shows_a_stall():
    flat, noisy = (trained(name, 1, 1e-4)[1] for name in ("constant", "only noise"))
    assert (flat.flat, flat.noisy, noisy.flat, noisy.noisy) == (True, False, False, True)
    assert flat.step == pytest.approx(10)  # it has looked as far as it may


def test_a_stall_also_shows_with_more_runs_than_parameters():
    optimizer = js.zeroth_order(optax.sgd(0.1), key=KEY, runs=D + 1)
    states = jax.jit(jax.vmap(lambda k: train(optimizer, jnp.ones(D), 1, any_loss, k)[1]))(
        jnp.array([1, 3])
    )
    assert states.flat.tolist() == [True, False] and (states.step < 0.01).all()


def test_each_leaf_gets_a_step_of_its_own_size_and_keeps_its_type():
    sizes = {"tiny": 1e-3, "huge": 1e3}

    def loss(p):
        row = jnp.concatenate([p["tiny"] / 1e-3, p["huge"] / 1e3])
        return bowl(jnp.round(8 * row) / 8) + p["narrow"].astype(float) ** 2

    start = {name: jnp.full(D // 2, size) for name, size in sizes.items()}
    start["narrow"] = jnp.ones((), jnp.bfloat16)
    rates = {name: optax.adam(0.05 * sizes.get(name, 1)) for name in start}
    optimizer = js.zeroth_order(optax.partition(rates, {k: k for k in start}), key=KEY, runs=17)
    found, _ = jax.jit(lambda p: train(optimizer, p, 300, loss))(start)
    assert loss(found) < 0.02 and found["narrow"].dtype == jnp.bfloat16


def test_a_leaf_that_is_small_by_chance_does_not_throw_plain_descent():
    start = {"a": jnp.ones(D // 2), "b": jnp.full(D // 2, 1e-7)}
    optimizer = js.zeroth_order(optax.sgd(2.0), key=KEY, runs=17)
    loss = lambda p: lopsided(ravel_pytree(p)[0])  # noqa: E731
    assert loss(jax.jit(lambda p: train(optimizer, p, 300, loss))(start)[0]) < 1e-3


def test_a_black_box_is_trained_in_its_bounds_and_budget_with_no_compiling(count_compiles):
    seen = []
    box = js.blackbox(lambda x: seen.append(x) or np.mean((x - CENTRE) ** 2))
    optimizer, x = js.zeroth_order(optax.sgd(3.0), key=KEY, runs=17, bounds=(-1, 1)), jnp.ones(D)
    state = optimizer.init(x)
    for turn in range(120):
        with count_compiles() as compiled:
            updates, state = optimizer.update(None, state, x, value_fn=box)
            x = optax.apply_updates(x, updates)
        assert turn < 2 or not compiled
    assert len(seen) == 120 * 17 and np.abs(seen).max() <= 1
    assert bowl(x) < 1.01 * bowl(CENTRE.clip(-1, 1))

    seen.clear()
    failing = js.blackbox(lambda x: seen.append(x) or np.nan)
    with pytest.raises(js.FailedRunsError) as caught:
        optimizer.update(None, state, x, value_fn=failing)
    np.testing.assert_array_equal(caught.value.points, seen)


def test_failed_runs_are_reported_in_a_plain_call():
    optimizer = js.zeroth_order(optax.sgd(0.1), key=KEY, runs=17)
    step = lambda x: optimizer.update(None, optimizer.init(x), x, value_fn=LOSSES["logarithm"])  # noqa: E731
    with pytest.warns(js.ResultWarning, match="bounds="):
        assert step(jnp.ones(D))[1].failed == 2
    with pytest.raises(js.FailedRunsError):
        step(-jnp.ones(D))
    assert np.isnan(jax.jit(step)(-jnp.ones(D))[0]).all()


def test_a_state_of_an_earlier_release_is_restored_and_migrated():
    optimizer, x = js.zeroth_order(optax.adam(0.1), key=KEY, runs=17), jnp.ones(D)
    moments = optax.adam(0.1).update(x, optax.adam(0.1).init(x))[1]
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, (jax.random.key_data(KEY), jnp.array(7), jnp.ones(()), moments))
    file.seek(0)
    fresh = optimizer.init(x)
    old = eqx.tree_deserialise_leaves(file, type(fresh)(*fresh[:4]))
    step = jax.jit(lambda state: optimizer.update(None, state, x, value_fn=bowl)[1])
    with pytest.warns(UserWarning, match="earlier release"):
        assert jax.tree.structure(step(old)) == jax.tree.structure(old)
    state = step(fresh._make(old[:4] + fresh[4:]))
    assert state.turn == 8 and state.inner_state[0].count == 2 and state.step == 1


def test_a_stated_noise_gives_a_step_that_trains_without_a_state():
    scheme = js.Scheme(noise=0.05)
    smooth = js.differentiable(LOSSES["noisy"], runs=17, scheme=scheme)
    both, adam = js.value_and_grad(LOSSES["noisy"], runs=17, scheme=scheme), optax.adam(0.03)

    def advance(carry, key):
        gradient = both(carry[0], key=key)[1]
        updates, state = adam.update(gradient, carry[1])
        return (carry[0] + updates, state), gradient

    x, keys = jnp.zeros(D), jax.random.split(KEY, 300)
    (found, _), gradients = jax.lax.scan(advance, (x, adam.init(x)), keys)
    assert bowl(found) < 1.7 * jax.vmap(bowl)(evolution_strategies(0)).min()
    assert_allclose(jax.jit(jax.grad(smooth))(x, key=keys[0]), gradients[0], atol=0.05)


def with_report(x, shift, *, key):
    draw = jax.random.normal(key)
    return jnp.sum((x - shift) ** 2) + draw, {"draw": draw, "mean": x.mean()}


def test_has_aux_is_as_in_jax():
    x = jnp.arange(3.0)
    found = js.value_and_grad(with_report, runs=7, has_aux=True)(x, 1.0, key=KEY)
    exact = jax.value_and_grad(with_report, has_aux=True)(x, 1.0, key=KEY)
    assert eqx.tree_equal(found, exact, atol=1e-3)
    with pytest.raises(TypeError, match="pair"):
        js.value_and_grad(jnp.sum, has_aux=True)(x, key=KEY)
    with pytest.raises(TypeError, match="JAX model"):
        js.value_and_grad(js.blackbox(np.sum), has_aux=True)


def test_the_state_keeps_aux_in_a_plain_call_and_where_it_has_room():
    optimizer, x = js.zeroth_order(optax.sgd(0.1), key=KEY, runs=3, has_aux=True), jnp.ones(4)

    def step(state):
        return optimizer.update(None, state, x, value_fn=with_report, shift=0.0)[1]

    state = step(optimizer.init(x))
    assert state.aux["mean"] == 1 and state.loss == pytest.approx(4 + state.aux["draw"])
    assert jax.eval_shape(step, optimizer.init(x)).aux is None
    last = jax.lax.fori_loop(0, 2, lambda _, state: step(state), optimizer.init(x, aux=state.aux))
    assert last.aux["mean"] == 1 and last.aux["draw"] != state.aux["draw"]
