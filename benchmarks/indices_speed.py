"""The time and memory of `sobol`, the speed of its emulator, and two fits from few runs.

Each part runs in a fresh process. Usage: python benchmarks/indices_speed.py [part ...]
"""

import resource
import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxsurr as js

KEY = jax.random.key(0)


def seconds(work):
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def row(what, figure, target="", met=None):
    verdict = "" if met is None else "met" if met else "MISSED"
    print(f"| {what} | {figure} | {target} | {verdict} |", flush=True)


def first_call():
    f = js.testfunctions.g_function("A")
    taken = seconds(lambda: js.sobol(f, f.inputs, key=KEY, runs=500))
    row("first call, d = 10, 500 runs", f"{taken:.1f} s", "8 s", taken <= 8)


def later_calls():
    from indices_models import case
    from indices_peers import openturns_lars

    inputs = js.Inputs([(0.0, 1.0)] * 10)
    for name in ("g A", "g B", "WingWeight", "Friedman10D"):
        f = case(name).function
        box = js.blackbox(f, vectorized=True)
        keys = jax.random.split(KEY, 6)
        times = [seconds(lambda b=box, k=k: js.sobol(b, inputs, key=k, runs=500)) for k in keys]
        ours, peer = np.median(times[1:]), seconds(lambda f=f: openturns_lars(f, 10, 500, 0))
        figure = f"{ours:.2f} s against {peer:.1f} s: {peer / ours:.0f} times"
        row(f"later calls against OpenTURNS, {name}", figure, "20 times", peer >= 20 * ours)


def peak_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def memory():
    f, inputs = lambda x: jnp.tanh(jnp.sum(x - 0.5)), js.Inputs([(0.0, 1.0)] * 10)
    taken = seconds(lambda: js.sobol(f, inputs, key=KEY, runs=5000))
    figure = f"{peak_memory():.2f} GB, {taken:.0f} s"
    row("5,000 runs, d = 10, first call", figure, "2 GB", peak_memory() < 2)


def series():
    times, inputs = np.linspace(0, 3, 200), js.Inputs([(0.0, 1.0)] * 10)

    def f(x):
        return (1 + x[0]) * jnp.exp(-x[1] * times) * jnp.cos((2 + x[2]) * times) + x[3:].mean()

    taken = []
    for model in (f, lambda x: f(x)[100]):
        calls = [seconds(lambda m=model: js.sobol(m, inputs, key=KEY, runs=500)) for _ in range(3)]
        taken.append(min(calls))
    row("a series of 200 steps against one of them", f"{taken[0] / taken[1]:.1f} times the time")


def prediction():
    f = js.testfunctions.g_function("B")
    x = f.inputs.sample(KEY, 100_000)
    emulators = [js.emulate(f, f.inputs, key=key, runs=300) for key in jax.random.split(KEY, 10)]
    rate = 0.1 / min(seconds(lambda: emulators[0](x)) for _ in range(3))
    row("predictions of any order, d = 10", f"{rate:.2f} million a second")
    worst = max(jnp.mean((e(x[:10_000]) - f(x[:10_000])) ** 2) / f.variance for e in emulators)
    row("g B, 300 runs, worst Q2 of 10 keys", f"1 - {worst:.0e}", "0.98", worst <= 0.02)


def gradients():
    from indices_models import pick_freeze

    def active(z, xp=np):
        waves = xp.sin(2 * z + np.arange(20.0)[None]) @ 0.85 ** np.arange(20)
        triple = xp.abs(z[:, 3] - 0.4) * z[:, 10] * z[:, 15]
        return waves + z[:, 0] * z[:, 1] + 0.5 * xp.exp(z[:, 2] * z[:, 7]) + triple

    truth, inputs = np.zeros(100), js.Inputs([(0.0, 1.0)] * 100)
    truth[::5] = pick_freeze(active, 20, 4).main
    start = time.perf_counter()
    result = js.sobol(
        lambda x: active(x[None, ::5], jnp)[0], inputs, key=KEY, runs=200, derivatives="autodiff"
    )
    error = np.abs(result.main - truth).max()
    figure = f"{error:.0e}, {time.perf_counter() - start:.0f} s, {peak_memory():.1f} GB"
    row("autodiff, d = 100, 200 runs: largest main error", figure, "0.005", error <= 0.005)


PARTS = {p.__name__: p for p in (first_call, later_calls, memory, series, prediction, gradients)}

if __name__ == "__main__":
    if len(sys.argv) == 2:
        jax.config.update("jax_enable_x64", True)
        warnings.simplefilter("ignore")
        PARTS[sys.argv[1]]()
    else:
        print("| what | measured | target | |\n| --- | --- | --- | --- |", flush=True)
        for part in sys.argv[1:] or PARTS:
            subprocess.run([sys.executable, __file__, part], check=True)
