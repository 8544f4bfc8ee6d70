"""Every speed and memory ratio, from one run: `python benchmarks/speed.py`.

Times are the best of several warm calls, blocked until ready. Peers get as many model runs, and
pay for their sampling, the model and their analysis. jaxgsa needs Python 3.12. On a GPU this runs
unchanged; the memory it reports is then the host's.
"""

import json
import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxsurr as js

RUNS = 10**6
KEY = jax.random.key(0)

# What a fresh process runs; it prints the seconds of `call`, and its peak memory.
FRESH = """
import json, resource, time, warnings
import equinox, jax, jax.numpy as jnp, jaxtyping, numpy as np, optax
warnings.simplefilter("ignore")
jax.config.update("jax_enable_x64", {x64})
key = jax.block_until_ready(jax.random.key(0))
start = time.perf_counter()
import jaxsurr as js
imported = time.perf_counter() - start
f = js.testfunctions.g_function(np.arange({d}) / 2)
start = time.perf_counter()
result = jax.block_until_ready(js.screen(f, f.inputs, key=key, runs={runs}))
first = time.perf_counter() - start
compiling = sum(seconds)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
error = float(np.abs(np.asarray(result.main) - f.main).max())
print(json.dumps(dict(imported=imported, first=first, compiling=compiling, peak=peak, error=error)))
"""
LISTENER = """
import jax.monitoring
seconds = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, took, **_: seconds.append(took * event.endswith("backend_compile_duration"))
)
"""


def best(function, repeats=7):
    jax.block_until_ready(function())
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return min(times)


def once(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def fresh(d, runs, x64=True):
    program = LISTENER + FRESH.format(d=d, runs=runs, x64=x64)
    return json.loads(subprocess.check_output([sys.executable, "-c", program]))


def row(what, detail, value):
    print(f"| {what} | {detail} | {value:.3g} |", flush=True)


def ratio(what, first, second):
    row(what, f"{first * 1e3:,.1f} / {second * 1e3:,.1f} ms", first / second)


def model(d):
    return js.testfunctions.g_function(np.arange(d) / 2)


def salib_dgsm(d, runs):
    from SALib.analyze import dgsm
    from SALib.sample import finite_diff

    problem = {"num_vars": d, "names": [f"x{j}" for j in range(d)], "bounds": [[0, 1]] * d}
    a = np.arange(d) / 2
    x = finite_diff.sample(problem, runs // (d + 1), delta=1e-3)
    dgsm.analyze(problem, x, np.prod((np.abs(4 * x - 2) + a) / (1 + a), axis=1), num_resamples=2)


def against_jaxgsa(f, d, runs, ours):
    try:
        import jaxgsa
    except ImportError:
        print(f"| jaxgsa, d = {d} | not installed | |")
        return
    problem = jaxgsa.Problem.from_dict({f"x{j}": (0.0, 1.0) for j in range(d)})
    batched = jax.jit(jax.vmap(f))
    base = 2 ** round(np.log2(runs / (d + 2)))  # it needs a power of two

    def sobol():
        design = jaxgsa.sobol.sample(
            problem, base_n=base, calc_second_order=False, seed=0, verbose=False
        )
        y = batched(jnp.asarray(design.samples))
        return jaxgsa.sobol.analyze(design, y, verbose=False).S1

    scaled = best(sobol, 1) * runs / (base * (d + 2))
    ratio(f"jaxgsa Sobol' / `screen`, d = {d}", scaled, ours)
    points = runs // (d + 1)

    def dgsm():
        x = jnp.asarray(jaxgsa.sampling.monte_carlo(problem, points, seed=0))
        return jaxgsa.dgsm.analyze(problem, x, fn=f, verbose=False).upper_bound

    def autodiff():
        return js.screen(f, f.inputs, key=KEY, runs=points, derivatives="autodiff")

    theirs = best(dgsm, 3) * autodiff().runs / points
    ratio(f"`screen` with autodiff / jaxgsa DGSM, d = {d}", best(autodiff), theirs)


def screening(d):
    f = model(d)

    def screen(runs=RUNS):
        return js.screen(f, f.inputs, key=KEY, runs=runs)

    runs = screen().runs
    stored, batched = f.inputs.sample(KEY, runs), jax.jit(jax.vmap(f))
    bare, ours = best(lambda: batched(stored), 15), best(screen, 15)
    stored = None
    ratio(f"`screen` / bare model, d = {d}", ours, bare)
    ratio(f"SALib DGSM / `screen`, d = {d}", once(lambda: salib_dgsm(d, runs)), ours)
    against_jaxgsa(f, d, runs, ours)
    tenfold = best(lambda: screen(10 * runs), 3)
    ratio(f"ten times the runs, d = {d}", tenfold, ours)


def prediction():
    f = js.testfunctions.g_function("B")
    x = f.inputs.sample(KEY, 10**6)
    for method in ("kernel", "spectral"):
        emulator = js.emulate(f, f.inputs, key=KEY, runs=500, order=1, method=method)
        seconds = best(lambda emulator=emulator: emulator(x), 3)
        row(f"order-1 {method} emulator, d = 10", "million points a second", 1 / seconds)


def start_up_and_memory():
    small = fresh(10, 2000)
    row("`import jaxsurr`", "seconds past its dependencies", small["imported"])
    row("first `screen`, d = 10, 2,000 runs", "seconds", small["first"])
    usual, long, wide = fresh(10, RUNS), fresh(10, 10**8), fresh(2000, RUNS)
    row("first `screen`, d = 10, 10^6 runs", "seconds", usual["first"])
    ratio("compiling: 10^8 / 10^6 runs", long["compiling"], usual["compiling"])
    ratio("compiling: d = 2,000 / d = 10", wide["compiling"], usual["compiling"])
    row("memory, d = 10, 10^8 runs", f"GB; {long['first']:.1f} s", long["peak"])
    row("memory, d = 2,000, 10^6 runs", f"GB; {wide['first']:.1f} s", wide["peak"])
    single = fresh(10, 10**8, x64=False)
    row("largest error of a main index, 10^8 runs", "float64", long["error"])
    row("largest error of a main index, 10^8 runs", "float32", single["error"])


def main():
    import speed_gradient

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    print("| what | measured | figure |\n| --- | --- | --- |")
    start_up_and_memory()  # first: a child process starts from its parent's peak memory
    screening(10)
    screening(100)
    prediction()
    print()
    speed_gradient.main()


if __name__ == "__main__":
    main()
