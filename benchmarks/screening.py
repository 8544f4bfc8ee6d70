"""The accuracy of `screen` and of the kernel emulator: `python benchmarks/screening.py`."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

import jaxsurr as js

KEYS = 200


def product(laws, parts):
    """A product of inputs with relative variances `parts`; its bounds equal its total indices."""
    variance = np.prod(1 + parts) - 1
    total = parts / (1 + parts) * (1 + variance) / variance
    return jnp.prod, SimpleNamespace(
        inputs=js.Inputs(laws), main=parts / variance, total_bound=total
    )


def over_keys(function, count):
    keys = jax.random.split(jax.random.key(2024), count)
    return jax.tree.map(np.asarray, jax.jit(lambda keys: jax.lax.map(function, keys))(keys))


def rmse(estimates, truth):
    return np.sqrt(np.mean((estimates - truth) ** 2))


def intervals(result, known, field):
    low, high = np.moveaxis(getattr(result, f"{field}_interval"), -1, 0)
    truth = getattr(known, field)
    width = np.mean(high - low) / rmse(getattr(result, field), truth)
    return f"{np.mean((low <= truth) & (truth <= high)):.0%}, {width:.1f}"


def screening():
    named = {"Ishigami": js.testfunctions.ishigami()}
    named |= {f"g {kind}": js.testfunctions.g_function(kind) for kind in "ABC"}
    models = {name: (f, f) for name, f in named.items()}
    spreads = np.array([0.5, 0.3, 0.2, 0.1, 0.4])
    models["normal product"] = product([js.Normal(1, s) for s in spreads], spreads**2)
    models["log-normal product"] = product(
        [js.LogNormal(0, s) for s in spreads], np.expm1(spreads**2)
    )
    print("| model | RMSE of main | worst mean bound | main: cover, width ", end="")
    print("| bound: cover, width | warns of heavy tails |")
    print("| --- " * 6 + "|")
    for name, (f, known) in models.items():
        result = over_keys(
            lambda key, f=f, i=known.inputs: js.screen(f, i, key=key, runs=2000), KEYS
        )
        off = np.abs(result.total_bound.mean(0) / known.total_bound - 1).max()
        cells = [
            name,
            f"{rmse(result.main, known.main):.4f}",
            f"{off:.1%} off",
        ]
        cells += [intervals(result, known, field) for field in ("main", "total_bound")]
        print(
            "|", " | ".join(map(str, [*cells, f"{result.heavy_tails.mean():.0%}"])), "|", flush=True
        )


def kernel_emulator():
    print("\n| model | order | runs | median Q2 | lowest |\n" + "| --- " * 5 + "|")
    ishigami = js.testfunctions.ishigami()
    for name, f, order, runs in [
        ("g B", js.testfunctions.g_function("B"), 1, 300),
        ("Ishigami", ishigami, 2, 1000),
    ]:
        x = f.inputs.sample(jax.random.key(1), 4000)

        def q2(key, f=f, order=order, runs=runs, x=x):
            emulator = js.emulate(f, f.inputs, key=key, runs=runs, order=order, method="kernel")
            return 1 - jnp.mean((emulator(x) - f(x)) ** 2) / f(x).var()

        scores = over_keys(q2, 30)
        print(f"| {name} | {order} | {runs:,} | {np.median(scores):.3f} | {scores.min():.3f} |")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    screening()
    kernel_emulator()
