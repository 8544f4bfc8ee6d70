"""Derivatives of orders 1 to 4 at a thousand points of each of six models, against autodiff.

Run as `python benchmarks/derivatives_orders.py [budgets] [complex]`; by default both parts. Order 1
is the gradient, and order `k` the cross-partial in the first `k` of five inputs. An error is
relative to the root mean square of the true derivative over a model's points.
"""

import functools
import itertools
import math
import sys

import jax
import jax.numpy as jnp
import numdifftools
import numpy as np
from derivatives_models import network, product, rational, ridge
from harness import in_workers, row, short, table

import jaxsurr as js

POINTS, PEER_POINTS, ORDERS = 1000, 20, (1, 2, 3, 4)
COMPLEX = js.Scheme(complex=True)


def mixing(x):
    """An entropy, whose logarithm ends about 0.5 from the corners of the points' cube."""
    share = 2 + x[0] * x[1] * x[2] * x[3] / 2 + x[4] / 4
    return share * jnp.log(share) + jnp.exp(-x[1] * x[3])


def kinetics(x):
    rate = jnp.exp(-3 / (3 + x[0])) * (2 + x[1]) / (3 + x[1] + x[2] * x[3])
    return 1 - jnp.exp(-rate * jnp.sqrt(2 + x[4]))


MODELS = (ridge, network, rational, product, mixing, kinetics)
X = np.random.default_rng(7).uniform(-1, 1, (len(MODELS) * POINTS, 5)).astype(np.float32)
WHICH = np.repeat(np.arange(len(MODELS), dtype=np.int32), POINTS)


def model(x, which):
    return jax.lax.switch(which, [lambda x, f=f: f(x).astype(x.dtype) for f in MODELS], x)


def by_model(array):
    return np.asarray(array, float).reshape(len(MODELS), POINTS, -1)


@functools.cache
def truth(order):
    def exact(x, which):
        if order == 1:
            return jax.grad(model)(x, which)
        return js.exact_cross_partial(model, x, range(order), args=(which,))

    return by_model(jax.jit(jax.vmap(exact))(X.astype(float), WHICH))


def relative(values, order):
    """The error at each model's first points. A value that is NaN counts as infinitely wrong."""
    exact = truth(order)
    size = np.sqrt((exact**2).mean(axis=(1, 2)))[:, None]
    misses = np.sqrt(((values - exact[:, : values.shape[1]]) ** 2).mean(axis=-1)) / size
    return np.nan_to_num(misses, nan=np.inf)


def spread(errors):
    return f"{short(np.median(errors))} / {short(np.max(errors))}"


def measure(order, bits, runs=None, scheme=None):
    """The runs made, and the other cells of a row."""

    def one(x, which, key):
        options = {"key": key, "runs": runs, "scheme": scheme, "on_failure": "drop"}
        if order == 1:
            return js.gradient(model, x, args=(which,), **options)
        return js.cross_partial(model, x, range(order), args=(which,), **options)

    with jax.enable_x64(bits == 64):
        keys = jax.random.split(jax.random.key(0), len(X))
        found = jax.jit(jax.vmap(one))(X.astype(f"float{bits}"), WHICH, keys)
    values, errors = by_model(found.value), relative(by_model(found.value), order)
    scores = np.nan_to_num(np.abs(values - truth(order)) / by_model(found.error))
    covered = (scores <= 3).mean(axis=(1, 2))
    doubts = (np.asarray(found.failed) > 0) | np.isinf(by_model(found.error)).any(axis=-1).ravel()
    return (
        found.runs,
        spread(np.median(errors, axis=1)),
        short(np.quantile(errors, 0.99, axis=1, method="lower").max()),
        f"{covered.mean():.1%} / {covered.min():.1%}",
        (scores > 10).any(axis=-1).sum(),
        doubts.sum(),
    )


def peer(order):
    """The complex method of numdifftools. Past order 2, its derivatives on lines are combined."""
    compiled, calls = jax.jit(model), []

    def one(x, which):
        def f(point):
            calls.append(0)
            return np.asarray(compiled(point, which))[()]

        if order == 1:
            return numdifftools.Gradient(f, method="complex")(x)
        if order == 2:
            pair = numdifftools.Hessian(lambda u: f(np.append(u, x[2:])), method="complex")
            return pair(x[:2])[0, 1:]
        parts = []
        for signs in itertools.product((1, -1), repeat=order - 1):
            v = np.pad([1, *signs], (0, len(x) - order))
            along = numdifftools.Derivative(lambda t, v=v: f(x + t * v), n=order, method="complex")
            parts.append(math.prod(signs) * along(0.0))
        return [np.mean(parts) / math.factorial(order)]

    points = by_model(X)[:, :PEER_POINTS]
    values = np.array([[one(x, np.int32(k)) for x in own] for k, own in enumerate(points)])
    runs = round(len(calls) / points[..., 0].size)
    return runs, spread(np.median(relative(values, order), axis=1)), "", "", "", ""


def budgets(order):
    """From twice the fewest runs that leave no sampling error."""
    choices = {1: (12, None, 120, 400), 2: (8, 37, 100, 400), 3: (16, 32, 53, 100, 400)}
    return [
        (order, runs or "default", *measure(order, 32, runs))
        for runs in choices.get(order, (32, 64, None, 150, 400))
    ]


def complex_nodes(order):
    return [
        (order, "complex, float64", *measure(order, 64, scheme=COMPLEX)),
        (order, "real, float64", *measure(order, 64)),
        (order, "numdifftools, float64", *peer(order)),
        (order, "complex, float32", *measure(order, 32, scheme=COMPLEX)),
    ]


def main():
    parts = {"budgets": (budgets, "budget"), "complex": (complex_nodes, "nodes")}
    for name in sys.argv[1:] or parts:
        function, label = parts[name]
        errors = "median error: middle / worst model", "99th percentile: worst model"
        coverage = "within 3 errors: all / worst model", "points beyond 10", "points that warn"
        table("order", label, "runs", *errors, *coverage)
        for rows in in_workers(function, [(order,) for order in ORDERS[::-1]])[::-1]:
            for cells in rows:
                row(*cells)


if __name__ == "__main__":
    main()
