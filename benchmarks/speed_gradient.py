"""The cost of `gradient` beside optax.perturbations, jax.grad and jax.hessian."""

import statistics
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsurr as js

FIRST_CALL = """
import time, jax, jax.numpy as jnp, jaxsurr as js
jax.config.update("jax_enable_x64", True)
gradient, key, x = js.gradient, jax.random.key(0), jnp.linspace(0.1, 0.9, {d})
weights = jnp.arange({d}.0).block_until_ready()
start = time.perf_counter()
gradient(lambda x: jnp.prod((abs(4 * x - 2) + weights) / (1 + weights)), x, key=key, runs={runs})
print(time.perf_counter() - start)
"""


def g_function(x):
    weights = np.arange(float(x.size))
    return jnp.prod((jnp.abs(4 * x - 2) + weights) / (1 + weights))


def smooth(x):
    return jnp.sum(jnp.sqrt(1 + x**2)) + jnp.exp(jnp.mean(x * jnp.roll(x, 1)))


def seconds(function, *args):
    """The median time of a warm call, and its result."""
    result, times = jax.block_until_ready(function(*args)), []
    while len(times) < 3 or sum(times) < 0.3:
        start = time.perf_counter()
        jax.block_until_ready(function(*args))
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def relative(found, truth):
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def against_optax(key):
    print("| d = 1,000 | runs | ms, error | optax | ratio | without jit |")
    print("| --- | --- | --- | --- | --- | --- |")
    x = jnp.asarray(np.random.default_rng(0).uniform(size=1000))
    for f, budget in ((g_function, 256), (g_function, 2048), (g_function, 8192), (smooth, 2048)):
        truth = jax.grad(f)(x)
        ours, estimate = seconds(
            jax.jit(lambda k, x, f=f, n=budget: js.gradient(f, x, key=k, runs=n)), key, x
        )
        plain, _ = seconds(lambda f=f, n=budget: js.gradient(f, x, key=key, runs=n))
        normal = optax.perturbations.Normal()
        smoothed = optax.perturbations.make_perturbed_fun(f, estimate.runs - 1, 1e-5, normal)
        theirs, peer = seconds(jax.jit(jax.grad(smoothed, argnums=1)), key, x)
        ratios = (f"{theirs / t:.1f}" for t in (ours, plain))
        print(
            f"| {f.__name__} | {estimate.runs:,} | "
            f"{1e3 * ours:.1f}, {relative(estimate.value, truth):.0e} | "
            f"{1e3 * theirs:.0f}, {relative(peer, truth):.0e} | {' | '.join(ratios)} |"
        )


def against_autodiff(key):
    print("| default budget | d | runs | jaxsurr, ms | error | autodiff, ms | times slower |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    cases = [(js.gradient, jax.grad, d) for d in (10, 1000)]
    for ours, exact, d in cases + [(js.hessian, jax.hessian, d) for d in (10, 100)]:
        x = jnp.asarray(np.random.default_rng(0).uniform(size=d))
        spent, estimate = seconds(jax.jit(lambda k, x, ours=ours: ours(smooth, x, key=k)), key, x)
        least, truth = seconds(jax.jit(exact(smooth)), x)
        print(
            f"| {ours.__name__} | {d:,} | {estimate.runs:,} | {1e3 * spent:.2f} | "
            f"{relative(estimate.value, truth):.0e} | {1e3 * least:.3f} | {spent / least:.0f} |"
        )


def first_calls():
    print("| first call, in a new process | runs | seconds |")
    print("| --- | --- | --- |")
    for d, runs in (
        (10, None),
        (10, 1000),
        (10, 100_000),
        (1000, 256),
        (1000, None),
        (1000, 50_000),
    ):
        command = [sys.executable, "-c", FIRST_CALL.format(d=d, runs=runs)]
        spent = float(subprocess.run(command, capture_output=True, check=True, text=True).stdout)
        budget = "default" if runs is None else f"{runs:,}"
        print(f"| d = {d:,} | {budget} | {spent:.2f} |")


def main():
    with jax.enable_x64(True):
        against_optax(jax.random.key(0))
        print()
        against_autodiff(jax.random.key(0))
    print()
    first_calls()


if __name__ == "__main__":
    main()
