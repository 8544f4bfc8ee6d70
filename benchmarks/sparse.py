"""`Scheme(sparse=True)` beside the plain estimator, a lasso on the same runs, and SALib's Morris.

Name the parts to run: large, gradient, misfit, retuning, screen. JAX is left in float32.
"""

import resource
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from harness import geometric_mean, row, short, table
from sparse_models import ALL_MATTER, FEW_MATTER, misfit, retuning

import jaxsurr as js

SPARSE = js.Scheme(sparse=True)
KEYS = [jax.random.key(seed) for seed in range(4)]


class Recorded:
    """One black box for all the models, so that it compiles once. It keeps its last batch."""

    def __init__(self):
        self.box, self.rng = js.blackbox(self.run, vectorized=True), np.random.default_rng(0)

    def use(self, model, noise=0.0):
        self.model, self.noise = jax.jit(jax.vmap(model)), noise

    def run(self, points):
        with jax.enable_x64(True):
            values = np.asarray(self.model(points))
        self.last = points, values * (1 + self.noise * self.rng.normal(size=len(values)))
        return self.last[1]


def lasso_path(points, values):
    """Gradients for 20 penalties, as columns."""
    from sklearn import linear_model

    moves, rises = points - points.mean(axis=0), values - values.mean()
    size = np.abs(moves).max(axis=0) + 1e-300
    path = linear_model.lasso_path(moves / size, rises / rises.std(), alphas=20, max_iter=300)[1]
    return path * rises.std() / size[:, None]


def gradient():
    """The lasso gets the penalty that is nearest to the truth, which no user could know."""
    table("model", "noise", "sparse", "plain", "lasso", "within 3 errors", "warned")
    x, recorded, few = np.random.default_rng(0).uniform(-1, 1, 1000), Recorded(), []
    for name, make in (FEW_MATTER | ALL_MATTER).items():
        truth = np.asarray(jax.grad(make(len(x)))(jnp.asarray(x)))

        def error(value, truth=truth):
            return np.linalg.norm(value - truth) / np.linalg.norm(truth)

        for noise in (0, 1e-4):
            recorded.use(make(len(x)), noise)
            plain, rows = js.Scheme(noise="auto") if noise else None, []
            for key in KEYS:
                found = js.gradient(recorded.box, x, key=key, runs=257, scheme=SPARSE)
                lasso = min(map(error, lasso_path(*recorded.last).T))
                other = js.gradient(recorded.box, x, key=key, runs=257, scheme=plain).value
                within = np.mean(np.abs(found.value - truth) <= 3 * found.error)
                rows.append((error(found.value), error(other), lasso, within, bool(found.warnings)))
            means = np.mean(rows, axis=0)
            row(name, noise, *(f"{a:.2g}" for a in means[:3]), *(f"{a:.0%}" for a in means[3:]))
            if name in FEW_MATTER and not noise:
                few.append(means[0])
    print(f"\ngeometric mean where few matter, without noise: {geometric_mean(few):.3f}")


def descent(make):
    """40 updates of 33 runs in 1,000 parameters, by plain descent at the best of four rates."""
    loss, start, rates, turns, runs = make(1000), jnp.zeros(1000), (0.01, 0.03, 0.1, 0.3), 40, 33

    def with_optimiser(scheme):
        @jax.jit
        def final(rate, key):
            optimizer = js.zeroth_order(optax.sgd(rate), key=key, runs=runs, scheme=scheme)

            def advance(carry, _):
                updates, state = optimizer.update(None, carry[1], carry[0], value_fn=loss)
                return (carry[0] + updates, state), None

            return jax.lax.scan(advance, (start, optimizer.init(start)), length=turns)[0][0]

        return final

    def with_gradient(estimate):
        def final(rate, key):
            x = start
            for own in jax.random.split(key, turns):
                x = x - rate * estimate(x, key=own)
            return x

        return final

    recorded = Recorded()
    recorded.use(loss)

    def lasso(x, key):
        js.value_and_grad(recorded.box, runs=runs, scheme=SPARSE)(x, key=key)
        return lasso_path(*recorded.last)[:, 6]

    exact = jax.jit(jax.grad(loss))
    through = jax.jit(jax.grad(js.differentiable(loss, runs=runs, scheme=SPARSE)))
    methods = {
        "`zeroth_order`, sparse": with_optimiser(SPARSE),
        "`jax.grad` through `differentiable`, sparse": with_gradient(through),
        "a lasso on such runs": with_gradient(lasso),
        "`zeroth_order`, plain": with_optimiser(None),
        "exact gradients": with_gradient(lambda x, key: exact(x)),
    }
    table("method", "final loss over the first")
    for name, final in methods.items():
        losses = [np.mean([loss(final(rate, key)) for key in KEYS[:3]]) for rate in rates]
        row(name, short(np.nanmin(losses) / loss(start)))


def morris(model, d, seed):
    """The mean absolute effects from one trajectory, which is the least: `d + 1` runs."""
    from SALib.analyze.morris import analyze
    from SALib.sample.morris import sample

    problem = {"num_vars": d, "names": [f"x{j}" for j in range(d)], "bounds": [[-1, 1]] * d}
    points = sample(problem, 1, seed=seed)
    return np.asarray(analyze(problem, points, model(points), num_resamples=1)["mu_star"])


def screen():
    """The share found of the 20 largest bounds, which autodiff gives from 1,000 points."""
    d, recorded = 2000, Recorded()
    inputs = js.Inputs({f"x{j}": (-1, 1) for j in range(d)})
    table("model", "sparse, 800 runs", "sparse, 2,001", "lasso", "plain", "Morris")
    for name, make in FEW_MATTER.items():
        x = np.random.default_rng(0).uniform(-1, 1, (1000, d)).astype("f")
        slopes = jax.jit(jax.vmap(jax.grad(make(d))))(x)
        best, rows = np.argsort(-np.mean(slopes**2 * (1 - x**2), axis=0))[:20], []
        recorded.use(make(d))

        def bounds(key, **options):
            return js.screen(recorded.box, inputs, key=key, **options).total_bound

        for seed, key in enumerate(KEYS[:2]):
            scores = [bounds(key, runs=runs, scheme=SPARSE) for runs in (800, d + 1)]
            by_point = zip(*(np.split(part, 8) for part in recorded.last), strict=True)
            scores.append(sum(lasso_path(p[1:], v[1:])[:, 12] ** 2 for p, v in by_point))
            scores += [bounds(key, runs=d + 1, directions=124), morris(recorded.run, d, seed)]
            rows.append([np.isin(np.argsort(-score)[:20], best).mean() for score in scores])
        row(name, *(f"{share:.0%}" for share in np.mean(rows, axis=0)))


def large():
    d = 100_000
    weights = jnp.asarray((np.random.default_rng(0).permutation(d) + 1.0) ** -1.0)
    x = jnp.asarray(np.random.default_rng(1).uniform(-1, 1, d))

    def model(x):
        return jnp.exp(0.5 * jnp.sin(x) @ weights)

    table("call", "seconds", "relative error", "peak memory, MB")
    for call, key in zip(("first", "second"), KEYS, strict=False):
        start = time.perf_counter()
        found = js.gradient(model, x, key=key, runs=2049, scheme=SPARSE).value
        seconds, truth = time.perf_counter() - start, jax.grad(model)(x)
        error = jnp.linalg.norm(found - truth) / jnp.linalg.norm(truth)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        row(call, f"{seconds:.1f}", f"{error:.2g}", peak)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {
        "large": large,
        "gradient": gradient,
        "misfit": lambda: descent(misfit),
        "retuning": lambda: descent(retuning),
        "screen": screen,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
