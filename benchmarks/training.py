"""Final losses after equal runs: `zeroth_order` with its defaults, beside evolution strategies.

Every method makes 250 updates of 33 runs, or 32 where they come in pairs, in float32. Each is shown
at its best learning rate for Adam, and each peer also at its best step. The losses are the held-out
ones, or those named on the command line. `--noise` compares stateless gradients for a stated noise.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from harness import geometric_mean, in_workers, row, short, table
from jax.flatten_util import ravel_pytree
from training_losses import DEVELOPED_ON, HELD_OUT

import jaxsurr as js

PROBLEMS = DEVELOPED_ON | HELD_OUT
NOISES = {"noisy_bowl": 0.05, "noisy_slope": 0.003, "noisy_network": 0.02, "unlike_noisy": 0.01}
RUNS, TURNS, SEEDS = 33, 250, 3
RATES, STEPS = (0.01, 0.03, 0.1, 0.3), (0.01, 0.03, 0.1, 0.3, 1, 3)
MOST_FOR_CMA = 200  # parameters; it factorises a matrix at each update


def ours(f, start, rate, step, key):
    optimizer = js.zeroth_order(optax.adam(rate), key=key, runs=RUNS)

    def advance(params, state, key):
        updates, state = optimizer.update(None, state, params, value_fn=f)
        return optax.apply_updates(params, updates), state

    return optimizer.init(start), advance


def with_adam(gradient, start, rate):
    adam = optax.adam(rate)

    def advance(params, state, key):
        updates, state = adam.update(gradient(params, key), state)
        return optax.apply_updates(params, updates), state

    return adam.init(start), advance


def stateless(noise):
    def method(f, start, rate, step, key):
        both = js.value_and_grad(f, runs=RUNS, scheme=js.Scheme(noise=noise))
        return with_adam(lambda params, key: both(params, key=key)[1], start, rate)

    return method


def antithetic(f, start, rate, step, key):
    """Normal directions in pairs. All runs of an update share their key, as ours do."""

    def gradient(params, key):
        x, unravel = ravel_pytree(params)
        v = jax.random.normal(jax.random.fold_in(key, 1), (RUNS // 2, x.size))
        values = jax.vmap(lambda move: f(unravel(x + move), key))(step * jnp.concatenate([v, -v]))
        return unravel((values[: len(v)] - values[len(v) :]) @ v / (2 * step * len(v)))

    return with_adam(gradient, start, rate)


def with_evosax(strategy, settings, f, start, key):
    def advance(params, state, key):
        population, state = strategy.ask(jax.random.fold_in(key, 1), state, settings)
        values = jax.vmap(f, (0, None))(population, key)
        state, _ = strategy.tell(key, population, values, state, settings)
        return strategy.get_mean(state), state

    return strategy.init(key, start, settings), advance


def open_es(f, start, rate, step, key):
    from evosax.algorithms import Open_ES

    strategy = Open_ES(RUNS - 1, start, optimizer=optax.adam(rate), std_schedule=lambda _: step)
    return with_evosax(strategy, strategy.default_params, f, start, key)


def cma_es(f, start, rate, step, key):
    from evosax.algorithms import CMA_ES

    strategy = CMA_ES(RUNS, start)
    return with_evosax(strategy, strategy.default_params.replace(std_init=step), f, start, key)


def best_loss(problem, method, rates, steps):
    """The true loss over the last 20 updates and all seeds, at the best setting."""
    start = jax.tree.map(jnp.asarray, problem.start)
    f = problem.observed or (lambda params, key: problem.loss(params))

    @jax.jit
    def final(rate, step, seed):
        for_method, for_turns = jax.random.split(jax.random.key(seed))
        state, advance = method(f, start, rate, step, for_method)

        def turn(carry, key):
            carry = advance(*carry, key)
            return carry, carry[0]

        path = jax.lax.scan(turn, (start, state), jax.random.split(for_turns, TURNS))[1]
        return jax.vmap(problem.loss)(jax.tree.map(lambda a: a[-20:], path)).mean()

    losses = [
        np.mean([final(problem.unit * rate, problem.unit * step, seed) for seed in range(SEEDS)])
        for rate in rates
        for step in steps
    ]
    return np.nanmin(losses)


def compare(name, for_noise):
    with jax.enable_x64(False):
        problem = PROBLEMS[name]()
        d = ravel_pytree(problem.start)[0].size
        losses = [
            best_loss(problem, stateless(NOISES[name]) if for_noise else ours, RATES, [1.0]),
            best_loss(problem, antithetic, RATES, STEPS),
        ]
        if for_noise:
            return d, *losses
        cma = best_loss(problem, cma_es, [1.0], STEPS[2:5]) if d <= MOST_FOR_CMA else np.nan
        return d, *losses, best_loss(problem, open_es, RATES, STEPS), cma


def main():
    for_noise = "--noise" in sys.argv
    names = list(NOISES) if for_noise else sys.argv[1:] or list(HELD_OUT)
    results = in_workers(compare, [(name, for_noise) for name in names])
    methods = ["antithetic ES"] if for_noise else ["antithetic ES", "OpenES", "CMA-ES"]
    table("loss", "parameters", "jaxsurr", *methods, "over antithetic ES")
    for name, (d, *losses) in zip(names, results, strict=True):
        cells = ["" if np.isnan(loss) else short(loss) for loss in losses]
        row(name, d, *cells, f"{losses[0] / losses[1]:.2g}")
    print(f"\ngeometric mean: {geometric_mean([own[1] / own[2] for own in results]):.2f}")


if __name__ == "__main__":
    main()
