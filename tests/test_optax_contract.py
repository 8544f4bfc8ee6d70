"""`zeroth_order`, its state and its updates work wherever `optax.adam`'s do.

The truth is the same optax program fed by `jax.grad`. Central differences are exact on the
quadratic loss, up to rounding. Most cases share one shape, and so one compilation.
"""

import functools
import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsurr as js

KEY = jax.random.key(3)
START = {"a": jnp.array([0.0, 0.2]), "b": jnp.array([1.0, 0.7])}
ONLY_A = {"a": True, "b": False}
ADAM, SGD = optax.adam(0.1), optax.sgd(0.1)


def loss(params):
    leaves = [a for a in jax.tree.leaves(params) if jnp.issubdtype(jnp.result_type(a), jnp.inexact)]
    return sum(jnp.sum(((a - 0.5) * jnp.conj(a - 0.5)).real.astype(float)) for a in leaves)


GRADIENT = jax.jit(jax.grad(loss))


def ours(optimizer, **options):
    return js.zeroth_order(optimizer, **{"key": KEY, "runs": 9, **options})


def estimated(optimizer, params=START, steps=3, given=None, f=loss, **extra):
    state = optimizer.init(params)
    for _ in range(steps):
        updates, state = optimizer.update(given, state, params, value_fn=f, **extra)
        params = optax.apply_updates(params, updates)
    return params


def exact(optimizer, params=START, steps=3, with_value=False):
    state = optimizer.init(params)
    for _ in range(steps):
        point = getattr(params, "fast", params)
        extra = {"value": loss(point)} if with_value else {}
        updates, state = optimizer.update(optax.tree.conj(GRADIENT(point)), state, params, **extra)
        params = optax.apply_updates(params, updates)
    return params


def assert_close(found, expected, atol=1e-7):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (jnp.result_type(a), np.shape(a)) == (jnp.result_type(b), np.shape(b))
        np.testing.assert_allclose(np.asarray(a, complex), np.asarray(b, complex), 0, atol)


def on_even_steps(step, **extra):
    return step % 2 == 0


def two_groups(inner):
    return optax.partition({"x": inner, "y": SGD}, {"a": "x", "b": "y"})


# Wrappers that work around `zeroth_order` too, with `None` or else with zeros as its updates.
TRANSPARENT = {
    "chain": lambda inner: optax.chain(inner, optax.scale(0.5)),
    "named_chain": lambda inner: optax.named_chain(("first", inner), ("then", optax.ema(0.5))),
    "inject_hyperparams": lambda inner: optax.inject_hyperparams(
        lambda rate: optax.chain(inner, optax.scale(rate))
    )(optax.linear_schedule(1.0, 0.5, 2)),
    "with_extra_args_support": optax.with_extra_args_support,
    "schedule_free": lambda inner: optax.contrib.schedule_free(inner, 0.1),
}
NEEDING_ZEROS = {
    "apply_if_finite": lambda inner: optax.apply_if_finite(inner, 2),
    "conditionally_mask": lambda inner: optax.conditionally_mask(inner, on_even_steps),
    "flatten": optax.flatten,
    "MultiSteps": lambda inner: optax.MultiSteps(inner, 2, accumulator_dtype=float),
    "partition": lambda inner: optax.partition({"x": inner, "y": inner}, {"a": "x", "b": "x"}),
}
INSIDE_ONLY = {
    "masked": lambda inner: optax.masked(inner, ONLY_A),
    "masked_by_function": lambda inner: optax.masked(inner, lambda params: ONLY_A),
    "two_groups": two_groups,
    "multi_transform": lambda inner: optax.multi_transform({0: inner, 1: SGD}, {"a": 0, "b": 1}),
    "freeze": lambda inner: optax.chain(inner, optax.freeze(ONLY_A)),
    "selective_transform": lambda inner: optax.selective_transform(inner, freeze_mask=ONLY_A),
    "conditionally_transform": lambda inner: optax.conditionally_transform(inner, on_even_steps),
    "skip_not_finite": lambda inner: optax.MultiSteps(
        inner, 2, should_skip_update_fn=optax.skip_not_finite
    ).gradient_transformation(),
    "schedule": lambda inner: optax.chain(inner, optax.scale_by_schedule(lambda k: 0.5**k)),
    "clip_and_decay": lambda inner: optax.chain(
        optax.clip_by_global_norm(1.0), optax.add_decayed_weights(0.1), inner
    ),
    "split_real_and_imaginary": optax.contrib.split_real_and_imaginary,
    "sam": lambda inner: optax.chain(optax.contrib.sam(inner, SGD)),
}
WRAPPERS = TRANSPARENT | NEEDING_ZEROS | INSIDE_ONLY


@functools.cache
def wrapped_adam(name):
    """The wrapped optimiser, compiled once, and where exact gradients take it."""
    optimizer = WRAPPERS[name](ADAM)
    return optimizer, exact(optax.GradientTransformation(optimizer.init, jax.jit(optimizer.update)))


@pytest.mark.parametrize("name", WRAPPERS)
def test_every_wrapper_works_inside(name):
    optimizer, expected = wrapped_adam(name)
    assert_close(estimated(ours(optimizer)), expected, atol=1e-6)


@pytest.mark.parametrize("name", TRANSPARENT)
def test_a_wrapper_that_does_not_read_the_gradient_works_outside(name):
    assert_close(estimated(TRANSPARENT[name](ours(ADAM))), wrapped_adam(name)[1])


@pytest.mark.parametrize("name", NEEDING_ZEROS)
def test_a_wrapper_that_reads_the_gradient_works_outside_on_zeros(name):
    optimizer = NEEDING_ZEROS[name](ours(ADAM))
    update = jax.jit(optimizer.update, static_argnames="value_fn")
    compiled = optax.GradientTransformationExtraArgs(optimizer.init, update)
    found = estimated(compiled, given=optax.tree.zeros_like(START))
    assert_close(found, wrapped_adam(name)[1], atol=1e-6)


def test_a_wrapper_that_cannot_work_outside_says_where_it_goes():
    zeros = optax.tree.zeros_like(START)
    with pytest.raises(TypeError, match="Put it inside"):
        estimated(two_groups(ours(ADAM)), given=zeros, f=lambda p: jnp.sum(p["a"] * p["b"]))
    synced, optimizer = optax.LookaheadParams.init_synced(START), optax.lookahead(ours(SGD), 2, 0.5)
    with pytest.raises(TypeError, match="goes inside"):
        optimizer.update(zeros, optimizer.init(synced), synced)
    with pytest.raises(TypeError, match="optax.adam"):
        ours(optax.MultiSteps)


def test_lookahead_gets_the_gradient_at_its_fast_parameters():
    synced, slow = optax.LookaheadParams.init_synced(START), optax.lookahead(ADAM, 2, 0.5)
    expected = exact(slow, synced)
    assert_close(estimated(ours(slow), synced), expected)
    assert_close(estimated(optax.chain(ours(optax.identity()), slow), synced), expected)
    assert estimated(ours(slow, bounds=(0, 0.1)), synced).slow["a"].max() == pytest.approx(0.1)


def test_the_value_reaches_an_optimiser_under_multisteps():
    optimizer = optax.MultiSteps(optax.polyak_sgd(), 1, accumulator_dtype=float)
    assert_close(estimated(ours(optimizer), steps=1), exact(optimizer, steps=1, with_value=True))


def test_given_updates_are_added_leaf_by_leaf():
    found = estimated(ours(SGD), steps=1, given={"a": jnp.ones(2), "b": None})
    expected = exact(SGD, steps=1)
    assert_close(found, {"a": expected["a"] - 0.1, "b": expected["b"]})


def step(optimizer, state):
    return optimizer.update(None, state, START, value_fn=loss)


def test_the_state_can_be_read_and_set_by_name():
    optimizer = ours(optax.inject_hyperparams(optax.adam)(0.1))
    updates, state = step(optimizer, optimizer.init(START))
    assert optax.tree.get(state, "loss") == pytest.approx(loss(START))
    assert_close(optax.tree.get(state, "mu"), optax.tree.scale(0.1, GRADIENT(START)))
    faster = optax.tree.set(optimizer.init(START), learning_rate=jnp.array(0.2))
    assert_close(step(optimizer, faster)[0], optax.tree.scale(2, updates))


def test_map_params_reaches_the_moments_alone():
    optimizer = ours(ADAM, bounds=(0, 1))
    state = optax.tree.map_params(optimizer, jnp.ones_like, optimizer.init(START))
    assert_close(state.inner_state[0].nu, optax.tree.ones_like(START))
    assert state.turn == 0 and np.array_equal(state.key, jax.random.key_data(KEY))
    with pytest.raises(TypeError, match="map_params"):
        step(optimizer, optax.tree.cast(state, jnp.float32))


def through_a_file(state):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, state)
    file.seek(0)
    return eqx.tree_deserialise_leaves(file, optax.tree.zeros_like(state))


@pytest.mark.parametrize("restore", [through_a_file, functools.partial(jax.tree.map, np.array)])
@pytest.mark.parametrize("key", [KEY, jax.random.PRNGKey(3), jax.random.key(3, impl="rbg")])
def test_a_stored_state_goes_on_with_the_same_directions(restore, key):
    optimizer = ours(ADAM, key=key, runs=3)
    _, state = step(optimizer, optimizer.init(START))
    assert_close(step(optimizer, restore(state)), step(optimizer, state), atol=0)


def test_the_key_of_a_state_is_a_key_and_can_be_replaced():
    optimizer = ours(SGD, runs=3, scheme=js.Scheme(perturbation="normal"))
    state, other = optimizer.init(START), jax.random.key(4)
    assert jax.random.bits(state.key) == jax.random.bits(KEY)
    fresh = ours(SGD, runs=3, scheme=js.Scheme(perturbation="normal"), key=other)
    expected = step(fresh, fresh.init(START))[0]
    assert not np.allclose(step(optimizer, state)[0]["a"], expected["a"])
    for key in (other, jax.random.PRNGKey(4)):
        assert_close(step(optimizer, optax.tree.set(state, key=key))[0], expected, atol=0)


def test_donation_deletes_neither_the_key_nor_another_state():
    key = jax.random.key(3)
    optimizer = ours(ADAM, key=key)
    donating = functools.partial(jax.jit, donate_argnums=0)
    donated, kept = optimizer.init(START), optimizer.init(START)
    donating(lambda state: jax.tree.map(lambda a: a + 1, state))(donated)
    assert donated.key.is_deleted() and key == KEY
    donating(lambda key: jax.random.fold_in(key, 1))(key)
    assert_close(step(optimizer, kept), step(optimizer, optimizer.init(START)), atol=0)


def test_states_can_be_mapped_over_keys_and_known_by_shape():
    states = jax.vmap(lambda key: ours(ADAM, key=key).init(START))(jax.random.split(KEY, 2))
    assert np.array_equal(states.key, jax.random.key_data(jax.random.split(KEY, 2)))
    state = jax.eval_shape(ours(ADAM).init, START)
    assert jax.eval_shape(functools.partial(step, ours(ADAM)), state)[1] == state


class Layer(eqx.Module):
    weight: jax.Array
    bias: None


# Each with the error that its precision allows in a gradient of about 1.
LEAVES = {
    "none_and_empty": ({"a": jnp.ones(2), "b": None, "c": jnp.ones((0, 3)), "d": ()}, 1e-7),
    "nothing": ({"a": None, "b": jnp.ones(0)}, 0),
    "float16": ({"a": jnp.ones(2, jnp.float16), "b": jnp.ones(2, jnp.float32)}, 2**-8),
    "bfloat16": (jnp.ones(2, jnp.bfloat16), 2**-5),
    "python_and_numpy": ({"a": 1.0, "b": np.ones(2), "c": np.float32(2)}, 1e-5),
    "scalar": (1.0, 1e-7),
    "tuple_of_scalars": ((1.0, jnp.array(2.0, jnp.float32)), 1e-5),
    "complex": ({"a": jnp.array([1 + 2j], jnp.complex64), "b": 1 - 1j}, 1e-4),
    "module": (Layer(jnp.ones(2), None), 1e-7),
}


@pytest.mark.parametrize("bounds", [None, (-9, 9)], ids=["free", "bounded"])
@pytest.mark.parametrize("name", LEAVES)
def test_every_kind_of_leaf_gets_its_update_and_keeps_its_type(name, bounds):
    (params, error), momentum = LEAVES[name], optax.sgd(1.0, momentum=0.5)
    optimizer = ours(momentum, bounds=bounds, runs=2 * optax.tree.size(params) + 5)
    found = optimizer.update(None, optimizer.init(params), params, value_fn=loss)
    expected = momentum.update(optax.tree.conj(GRADIENT(params)), momentum.init(params))
    assert_close((found[0], found[1].inner_state), expected, atol=error)


def test_a_black_box_keeps_narrow_types_and_refuses_complex_ones():
    box = js.blackbox(lambda p: np.sum(p["a"] ** 2))
    params, optimizer = {"a": jnp.ones(2, jnp.bfloat16), "b": np.ones(0)}, ours(ADAM)
    updates, state = optimizer.update(None, optimizer.init(params), params, value_fn=box)
    assert updates["a"].dtype == optax.tree.get(state, "mu")["a"].dtype == jnp.bfloat16
    with pytest.raises(TypeError, match="real and imaginary"):
        estimated(optimizer, {"a": np.array([1j])}, f=box)


@pytest.mark.parametrize("narrow", [jnp.float32, jnp.bfloat16])
def test_a_black_box_stays_on_a_bound_that_the_parameters_cannot_hold(narrow, dtype):
    seen = []
    box = js.blackbox(lambda x: seen.append(x) or -x.sum())
    assert float(narrow(0.4)) > 0.4
    found = estimated(ours(optax.sgd(1.0), bounds=(0, 0.4)), jnp.zeros(2, narrow), f=box)
    assert_close(found, jnp.full(2, 0.4, narrow))
    assert np.max(seen) == 0.4


def test_integer_leaves_stay_as_they_are():
    params = {"a": jnp.ones(2), "index": jnp.arange(2), "size": 3}
    found = estimated(ours(SGD), params, steps=1)
    assert_close(found, {**params, "a": jnp.full(2, 0.9)})
    chain = optax.chain(ours(optax.identity()), SGD)
    updates, _ = chain.update(None, chain.init(params), params, value_fn=loss)
    assert_close(eqx.apply_updates(params, updates), found)


def test_complex_gradients_follow_the_convention_of_jax():
    params = LEAVES["complex"][0]
    assert_close(js.value_and_grad(loss, runs=9)(params, key=KEY)[1], GRADIENT(params), 1e-4)
    through = jax.grad(lambda p: js.differentiable(loss, runs=9)(p, key=KEY))
    assert_close(jax.jit(through)(params), GRADIENT(params), 1e-4)


@pytest.mark.parametrize(
    "first",
    [optax.identity(), optax.clip_by_global_norm(0.5), optax.scale_by_adam(), optax.trace(0.5)],
    ids=["identity", "clip", "adam", "momentum"],
)
def test_bounds_do_not_cut_a_gradient_on_its_way_down_a_chain(first):
    found = estimated(optax.chain(ours(first, bounds=(0, 1)), SGD))
    assert_close(found, exact(optax.chain(first, SGD)))


def test_a_chain_settles_on_a_bound_whether_traced_or_not():
    def make():
        return optax.chain(ours(optax.identity(), bounds=(0, 0.3)), optax.sgd(0.4))

    assert_close(estimated(make(), steps=30), optax.tree.full_like(START, 0.3), atol=1e-6)
    traced = jax.jit(lambda params: estimated(make(), params, steps=1))(START)
    assert_close(traced, estimated(make(), steps=1))


@pytest.mark.parametrize(
    "inner",
    [ADAM, optax.sgd(optax.linear_schedule(0, 1, 2)), optax.polyak_sgd()],
    ids=["adam", "warm_up", "needs_the_value"],
)
def test_steps_are_cut_short_at_the_bounds(inner):
    found = estimated(ours(inner, bounds=(0, 0.25)))
    assert_close(found, optax.tree.full_like(START, 0.25))


def test_updates_that_could_be_steps_or_gradients_are_asked_about():
    uphill = optax.scale(0.5)
    with pytest.warns(UserWarning, match="cut_updates=False"):
        highest = estimated(ours(uphill, bounds=(0, 1)))
    assert_close(highest, {"a": jnp.zeros(2), "b": jnp.ones(2)})
    assert_close(estimated(ours(uphill, bounds=(0, 1), cut_updates=True)), highest)
    chain = optax.chain(ours(uphill, bounds=(0, 1), cut_updates=False), SGD)
    assert_close(estimated(chain), exact(optax.chain(uphill, SGD)))
