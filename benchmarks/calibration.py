"""Runs to a given loss: `zeroth_order(optax.lbfgs())` beside SciPy's L-BFGS-B and COBYQA.

Every method gets the loss as a black box, and is kept from stopping early. The count is that of the
first run whose loss, which is 0 at best, is under 1e-5 of that at the start. With
`--bounded`, a box keeps every second parameter from its best value, and the loss is measured from
the least that L-BFGS-B finds from that start.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import integrate, optimize

import jaxsurr as js

GOAL, BUDGET, STARTS = 1e-5, 6000, 5
TIMES = np.linspace(0.1, 6, 40)


def misfit(curve, truth):
    """The mean squared distance from the curve of the true parameters, which is 0 there."""
    data = curve(np.array(truth))
    return (lambda p: np.mean((curve(p) - data) ** 2)), np.array(truth)


def rosenbrock(d):
    return optimize.rosen, np.ones(d)


def epidemic(p):
    contact, recovery, seed = np.exp(p)

    def rates(y, _):
        return -contact * y[0] * y[1], contact * y[0] * y[1] - recovery * y[1]

    return integrate.odeint(rates, [1 - 0.02 * seed, 0.02 * seed], TIMES, rtol=1e-12, atol=1e-12)


def peaks(p):
    height, place, width = p.reshape(3, -1, 1)
    return np.sum(height * np.exp(-(((TIMES - 3 - 1.5 * place) * np.exp(-width)) ** 2)), axis=0)


def wood(p):
    a, b, c, d = p
    valleys = 100 * (b - a * a) ** 2 + (1 - a) ** 2 + 90 * (d - c * c) ** 2 + (1 - c) ** 2
    return valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2


def powell(p):
    a, b, c, d = p.reshape(4, -1)
    return np.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


PROBLEMS = {
    "Rosenbrock": rosenbrock(6),
    "Rosenbrock, larger": rosenbrock(16),
    "Wood": (wood, np.ones(4)),
    "Powell's singular": (powell, np.zeros(12)),
    "epidemic": misfit(epidemic, [0.9, -0.4, 0.0]),
    "two decays": misfit(
        lambda p: p[0] * np.exp(-np.exp(p[1]) * TIMES) + p[2] * np.exp(-np.exp(p[3]) * TIMES),
        [2.0, 0.8, 1.0, -1.2],
    ),
    "damped wave": misfit(
        lambda p: p[0] * np.exp(-np.exp(p[1]) * TIMES) * np.cos(p[2] * TIMES + p[3]) + p[4],
        [1.5, -0.8, 2.0, 0.3, 0.2],
    ),
    "spectral lines": misfit(peaks, [1, 2, 1.5, -1, 0, 1, -0.7, -0.9, -0.6]),
}


class Counter:
    """A loss that notes the first run to reach the goal."""

    def __init__(self, loss, start, bounds):
        least = 0
        if bounds is not None:
            options = {"ftol": 0, "gtol": 0}
            least = optimize.minimize(
                loss, start, jac="3-point", bounds=bounds, options=options
            ).fun
        self.loss, self.goal = loss, least + GOAL * (loss(start) - least)
        self.runs, self.reached = 0, None

    def __call__(self, x):
        with np.errstate(all="ignore"):
            value = float(self.loss(np.asarray(x)))
        self.runs += 1
        if value <= self.goal and self.reached is None:
            self.reached = self.runs
        return value

    @property
    def is_over(self):
        return self.reached is not None or self.runs >= BUDGET


def with_scipy(method, **options):
    def solve(loss, starts, bounds):
        for start in starts:
            counter = Counter(loss, start, bounds)

            def stop(_, counter=counter):
                if counter.is_over:
                    raise StopIteration

            optimize.minimize(
                counter, start, method=method, bounds=bounds, callback=stop, options=options
            )
            yield counter.reached

    return solve


def with_jaxsurr(loss, starts, bounds):
    optimizer = js.zeroth_order(
        optax.lbfgs(), key=jax.random.key(0), runs=starts.shape[1] + 1, bounds=bounds
    )
    current = []
    box = js.blackbox(lambda x: current[-1](x))

    @jax.jit
    def step(x, state):
        updates, state = optimizer.update(None, state, x, value_fn=box)
        return optax.apply_updates(x, updates), state

    for start in starts:
        current.append(Counter(loss, start, bounds))
        carry = jnp.asarray(start), optimizer.init(jnp.asarray(start))
        while not current[-1].is_over:
            carry = jax.block_until_ready(step(*carry))
        yield current[-1].reached


METHODS = {
    "`zeroth_order`": with_jaxsurr,
    "L-BFGS-B": with_scipy("L-BFGS-B", ftol=0, gtol=0),
    "COBYQA": with_scipy("COBYQA", maxfev=BUDGET, final_tr_radius=1e-9),
}


def main():
    jax.config.update("jax_enable_x64", True)
    print("| problem | inputs | " + " | ".join(METHODS) + " |")
    print("| --- " * (2 + len(METHODS)) + "|")
    table = []
    for name, (loss, best) in PROBLEMS.items():
        starts = best + np.random.default_rng(1).uniform(-0.6, 0.6, (STARTS, len(best)))
        bounds = None
        if "--bounded" in sys.argv:
            bounds = optimize.Bounds(best - 1, best + np.resize([1, -0.2], len(best)))
            starts = np.minimum(starts, bounds.ub)
        runs = np.array([list(solve(loss, starts, bounds)) for solve in METHODS.values()], float)
        cells = []
        for own in runs:
            unsolved = int(np.isnan(own).sum())
            cells.append(f"{np.exp(np.nanmean(np.log(own))):.0f}")
            if unsolved:
                cells[-1] += f" ({unsolved} unsolved)"
        print(f"| {name} | {len(best)} | " + " | ".join(cells) + " |", flush=True)
        table.append(runs)
    runs = np.concatenate(table, axis=1)
    ratios = np.exp(np.nanmean(np.log(runs / runs[1]), axis=1))
    print("| against L-BFGS-B | | " + " | ".join(f"{ratio:.2f}" for ratio in ratios) + " |")


if __name__ == "__main__":
    main()
