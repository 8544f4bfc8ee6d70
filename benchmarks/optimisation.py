"""Loss against model runs: `zeroth_order` beside SPSA, optax.perturbations and exact gradients.

Each method is tuned over the same optimisers and learning rates, and over as many settings of its
own. Name problems on the command line to run only those.
"""

import itertools
import sys
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from derivatives_models import jitter
from jax.flatten_util import ravel_pytree

import jaxsurr as js

RATES = np.logspace(-4.5, 0, 10)
OPTIMISERS = ("sgd", "momentum", "adam")
SEEDS = 3
SHARES = (1 / 8, 1 / 4, 1 / 2, 1)


class Problem(NamedTuple):
    loss: Callable
    start: np.ndarray
    runs: int
    noise: float = 0.0

    def observed(self, x):
        return self.loss(x) + self.noise * jitter(x, 0) if self.noise else self.loss(x)


def rosenbrock():
    def loss(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return Problem(loss, np.zeros(10), 10_000)


def quadratic():
    """Curvatures from 1e-3 to 1, along axes that a reflection turns."""
    axis = np.random.default_rng(0).normal(size=100)
    axis, curvatures = axis / np.linalg.norm(axis), np.logspace(-3, 0, 100)
    return Problem(lambda x: curvatures @ (x - 2 * (axis @ x) * axis) ** 2, np.ones(100), 10_000)


def noisy():
    weights = np.linspace(0.5, 2, 20)
    return Problem(
        lambda x: jnp.sum(jnp.log(jnp.cosh(weights * (x - 1)))), np.zeros(20), 4000, 1e-3
    )


def network():
    arrays, rest = eqx.partition(
        eqx.nn.MLP(2, "scalar", 8, 1, jnp.tanh, key=jax.random.key(0)), eqx.is_array
    )
    start, unravel = ravel_pytree(arrays)
    data = np.random.default_rng(0).uniform(-1, 1, (16, 2))
    targets = np.sin(2 * data[:, 0]) * data[:, 1]

    def loss(x):
        return jnp.mean((jax.vmap(eqx.combine(unravel(x), rest))(data) - targets) ** 2)

    return Problem(loss, np.asarray(start), 10_000)


def optimiser(kind, rate):
    """One of `OPTIMISERS`, by a number that may be traced, so that the grid compiles once."""
    adam, heavy = optax.scale_by_adam(), optax.trace(0.9, nesterov=True)

    def update(gradient, state, params=None):
        (a, first), (b, second) = heavy.update(gradient, state[0]), adam.update(gradient, state[1])
        return -rate * jnp.where(kind == 0, gradient, jnp.where(kind == 1, a, b)), (first, second)

    return optax.GradientTransformation(lambda x: (heavy.init(x), adam.init(x)), update)


def with_gradient(estimate, inner, key):
    """An optimiser with the interface of `zeroth_order`, from `estimate(key, x)`."""

    def update(_, state, x, value_fn):
        updates, inner_state = inner.update(
            estimate(jax.random.fold_in(key, state[0]), x), state[1]
        )
        return updates, (state[0] + 1, inner_state)

    return optax.GradientTransformationExtraArgs(lambda x: (0, inner.init(x)), update)


def spsa(problem, runs, step, inner, key):
    def estimate(key, x):
        v = jax.random.rademacher(key, (runs // 2, x.size), x.dtype)
        f = jax.vmap(problem.observed)
        return (f(x + step * v) - f(x - step * v)) @ v / (2 * step * len(v))

    return with_gradient(estimate, inner, key)


def perturbations(problem, runs, step, inner, key):
    normal = optax.perturbations.Normal()
    smoothed = optax.perturbations.make_perturbed_fun(problem.observed, runs - 1, step, normal)
    return with_gradient(jax.grad(smoothed, argnums=1), inner, key)


def ours(problem, runs, step, inner, key):
    scheme = js.Scheme(step=step, noise=problem.noise) if problem.noise else None
    return js.zeroth_order(inner, key=key, runs=runs, scheme=scheme)


def exact(problem, runs, step, inner, key):
    return with_gradient(lambda key, x: jax.grad(problem.loss)(x), inner, key)


def curve(problem, method, runs, step, kind, rate, seed):
    """The true loss at each share of the budget."""
    transformation = method(problem, runs, step, optimiser(kind, rate), jax.random.key(seed))

    def advance(_, carry):
        x, state = carry
        updates, state = transformation.update(None, state, x, value_fn=problem.observed)
        return x + updates, state

    def stage(carry, span):
        carry = jax.lax.fori_loop(span[0], span[1], advance, carry)
        return carry, problem.loss(carry[0])

    ends = np.array([0, *(int(share * problem.runs) // runs for share in SHARES)])
    x = jnp.asarray(problem.start)
    return jax.lax.scan(stage, (x, transformation.init(x)), np.stack([ends[:-1], ends[1:]], 1))[1]


def tuned(problem, method, budgets, steps):
    """At each share of the budget, the best setting's median loss; and the best at the end."""
    settings = list(itertools.product(steps, range(len(OPTIMISERS)), RATES))
    labels, losses = [], []
    for runs in budgets:
        seeds = jax.vmap(
            lambda *a, runs=runs: curve(problem, method, runs, *a), (None, None, None, 0)
        )
        grid = jax.jit(jax.vmap(seeds, (0, 0, 0, None)))
        found = grid(*map(np.array, zip(*settings, strict=True)), np.arange(SEEDS))
        losses.append(np.median(np.nan_to_num(found, nan=np.inf), axis=1))
        labels += [
            f"{OPTIMISERS[kind]} {rate:.0e}, {runs} runs a step" for _, kind, rate in settings
        ]
    losses = np.concatenate(losses)
    return losses.min(axis=0), labels[losses[:, -1].argmin()]


def quasi_newton(problem):
    """`zeroth_order(optax.lbfgs())` as it comes, with the runs of its line searches counted."""
    runs = (1 + bool(problem.noise)) * problem.start.size + 1
    transformation = ours(problem, runs, None, optax.lbfgs(), jax.random.key(0))

    counts = []

    def count(points):
        counts.append(points.size // problem.start.size)
        return points

    def counted(x):
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return problem.observed(jax.pure_callback(count, like, x, vmap_method="expand_dims"))

    @jax.jit
    def advance(x, state):
        updates, state = transformation.update(None, state, x, value_fn=counted)
        return x + updates, state

    x = jnp.asarray(problem.start)
    state, spent, losses = transformation.init(x), [0], [float(problem.loss(x))]
    while spent[-1] < problem.runs:
        x, state = advance(x, state)
        losses.append(float(problem.loss(x)))
        spent.append(sum(counts))
    ends = np.searchsorted(spent, np.array(SHARES) * problem.runs, "right") - 1
    return np.array(losses)[ends], f"untuned, {runs} runs a gradient"


def compare(name, problem):
    d = problem.start.size
    budgets = (4, 2 * d + 1 if problem.noise else d + 1)
    steps = (0.01, 0.03, 0.1, 0.3) if problem.noise else (1e-6,)
    with_value = (budgets[0] + bool(problem.noise), budgets[1])  # central differences lack f(x)
    results = {
        "`zeroth_order`": tuned(problem, ours, with_value, steps),
        "`zeroth_order(lbfgs)`": quasi_newton(problem),
        "SPSA": tuned(problem, spsa, budgets, steps),
        "optax.perturbations": tuned(problem, perturbations, budgets, steps),
        "exact gradient, charged d + 1": tuned(problem, exact, (d + 1,), (0.0,)),
    }
    print(
        f"\n| {name}, d = {d} | "
        + " | ".join(f"{int(s * problem.runs):,} runs" for s in SHARES)
        + " | best at the end |"
    )
    print("|" + " --- |" * (len(SHARES) + 2))
    for method, (losses, setting) in results.items():
        print(f"| {method} | " + " | ".join(f"{loss:.1e}" for loss in losses) + f" | {setting} |")


def main():
    jax.config.update("jax_enable_x64", True)
    problems = {make.__name__: make for make in (rosenbrock, quadratic, noisy, network)}
    for name in sys.argv[1:] or problems:
        compare(name, problems[name]())


if __name__ == "__main__":
    main()
