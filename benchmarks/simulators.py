"""What a black box gains from two workers, and what it adds to each run."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from pathlib import Path

RUNS, QUICK_RUNS, D, REPEATS = 110, 22_000, 10, 3


def waiting(x):
    """20 ms in another program, or in code that releases the GIL."""
    time.sleep(0.02)
    return x[0] + x[1] * x[2]


def computing(x):
    """20 ms of this process's own CPU time."""
    end = time.thread_time() + 0.02
    while time.thread_time() < end:
        pass
    return x[0] + x[1] * x[2]


def quick(x):
    return x[0] + x[1] * x[2]


def seconds(work, repeats=REPEATS):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return sorted(times)[len(times) // 2]


def main():
    # Imported here, so that the workers start without them.
    import distributed
    import jax
    import numpy as np

    import jaxsurr as js

    jax.config.update("jax_enable_x64", True)
    inputs, key = js.Inputs([(0.0, 1.0)] * D), jax.random.key(0)
    rng = np.random.default_rng(0)

    def screen(box, runs=RUNS):
        return jax.block_until_ready(js.screen(box, inputs, key=key, runs=runs))

    def row(name, model, executor, alone):
        list(executor.map(model, rng.random((8, D))))
        shared = seconds(lambda: screen(js.blackbox(model, executor=executor)))
        bare = seconds(lambda: wait([executor.submit(model, x) for x in rng.random((runs, D))]), 1)
        ratio = alone / shared
        print(f"| {name} | {ratio:.2f} | {alone / bare:.2f} |")

    runs = screen(js.blackbox(quick)).runs
    alone = {f: seconds(lambda f=f: screen(js.blackbox(f)), 1) for f in (waiting, computing)}
    print(f"`screen`, {runs} runs of a 20 ms model, d = {D}\n")
    print("| 2 workers, model | speed-up | of the bare executor |")
    print("| --- | --- | --- |")
    with ThreadPoolExecutor(2) as pool:
        row("threads, waiting", waiting, pool, alone[waiting])
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        row("processes, computing", computing, pool, alone[computing])
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        row("Dask, waiting", waiting, client.get_executor(), alone[waiting])
        row("Dask, computing", computing, client.get_executor(), alone[computing])

    runs = screen(js.blackbox(quick), QUICK_RUNS).runs
    points = np.ones((runs, D))
    bare = seconds(lambda: [quick(x) for x in points])
    box = js.blackbox(quick)
    jitted = jax.jit(lambda key: js.screen(box, inputs, key=key, runs=QUICK_RUNS))
    jitted(key)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{k}.jsonl") for k in range(REPEATS)]
        fresh = iter(paths)
        cases = {
            "plain": lambda: screen(box, QUICK_RUNS),
            "inside jit": lambda: jax.block_until_ready(jitted(key)),
            "writing a journal": lambda: screen(
                js.blackbox(quick, journal=next(fresh)), QUICK_RUNS
            ),
            "reading it again": lambda: screen(js.blackbox(quick, journal=paths[0]), QUICK_RUNS),
        }
        print(f"\n`screen`, {runs:,} runs of a trivial model, d = {D}, less a bare loop\n")
        print("| no executor | overhead a run (ms) |\n| --- | --- |")
        for name, work in cases.items():
            overhead = 1e3 * (seconds(work) - bare) / runs
            print(f"| {name} | {overhead:.3f} |")


if __name__ == "__main__":
    main()
