"""The paper's claims about bias and mean squared error, measured against autodiff."""

import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxsurr as js
from jaxsurr import Stencil, theory

KEY = jax.random.key(0)
X = np.array([0.3, 0.1, -0.2, 0.5])


def wave(x):
    """No partial exceeds 1, and the Hoelder constant of order r is `d**(r / 2) / r!`."""
    return jnp.sin(x.sum())


def flat(x):
    """Its gradient at 0 is 0, so that sampling error does not drown the bias."""
    return jnp.sin(x[0]) * jnp.sum(1 - jnp.cos(x))


def table(*columns):
    print("\n| " + " | ".join(columns) + " |\n|" + " --- |" * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def slope(x, y):
    return np.polyfit(np.log(x), np.log(y), 1)[0]


def bias_in_the_step():
    """A full block of signs gives the expectation exactly."""
    table("stencil", "claimed slope", "order 1", "order 2", "order 3", "bias over bound")
    steps, box = np.array([0.03, 0.045, 0.06]), js.blackbox(lambda x: np.sin(x.sum()))
    for family in (Stencil.high_order, Stencil.central):
        for accuracy in (2, 4, 6):
            stencil, slopes, shares = family(accuracy), [], []
            for order in (1, 2, 3):
                subset, biases = tuple(range(order)), []
                for step in steps:
                    scheme = js.Scheme(stencil=stencil, step=step, perturbation="orthogonal")
                    found = js.cross_partial(box, X, subset, key=KEY, scheme=scheme).value
                    biases.append(abs(found - js.exact_cross_partial(wave, X, subset)))
                    bound = theory.bias_bound(stencil, order, order, step, perturbation="signs")
                    shares.append(biases[-1] / bound)
                slopes.append(slope(steps, biases))
            row(
                f"`{stencil}`",
                accuracy,
                *(f"{s:.2f}" for s in slopes),
                f"{max(shares):.2f}",
            )


def error_in_the_sample():
    table(
        "stencil",
        "order",
        "claimed slope",
        "at the paper's step",
        "error over bound",
        "at the best step",
    )
    cases = [(Stencil.minimal(), order) for order in (1, 2, 3)]
    cases += [(Stencil.minimal(0), 2), (Stencil.minimal(0), 3), (Stencil.minimal(1), 3)]
    cases += [(Stencil.intermediate(0, 4), 3)]
    sizes = np.array([256, 16384])
    for stencil, order in cases:
        nodes, weights = stencil.solve(order)
        cancelled = next(
            r
            for r in range(order + 1)
            if sum(w * b**r for b, w in zip(nodes, weights, strict=True))
        )
        holder = order ** (cancelled / 2) / math.factorial(cancelled)
        claimed, errors, shares, best = theory.rate(stencil, order).directions, [], [], []
        for n in sizes:
            step = theory.optimal_step(stencil, order, order, n, holder=holder)

            def mse(step, stencil=stencil, order=order, n=n, nodes=nodes):
                scheme = js.Scheme(stencil=stencil, step=step, perturbation="uniform", noise=0)
                runs = int(n) * sum(b != 0 for b in nodes) + (0 in nodes)
                found = theory.measure(
                    wave, X, range(order), key=KEY, runs=runs, scheme=scheme, trials=200
                )
                return float(found.mse[0])

            errors.append(mse(step))
            shares.append(
                errors[-1] / theory.mse_bound(stencil, order, order, step, n, holder=holder)
            )
            best.append(min(errors[-1], *(mse(step * 1.4**k) for k in range(1, 8))))
        found = slope(sizes, errors)
        row(
            f"`{stencil}`", order, f"{claimed:.2f}", f"{found:.2f}", f"{max(shares):.3f}",
            f"{slope(sizes, best):.2f}",
        )  # fmt: skip


def bias_in_the_dimension():
    table("d", "bias, uniform", "standard error", "bound", "bias, signs")
    stencil = Stencil.high_order(2)
    for d in (5, 50, 500):
        uniform, signs = (
            theory.measure(
                flat, np.zeros(d), key=KEY, runs=500, trials=40,
                scheme=js.Scheme(stencil=stencil, step=0.1, perturbation=kind, noise=0),
            )
            for kind in ("uniform", "signs")
        )  # fmt: skip
        bound = theory.bias_bound(stencil, 1, d, 0.1)
        row(
            d,
            f"{uniform.bias[0]:.2e}",
            f"{uniform.bias_error[0]:.0e}",
            f"{bound:.2e}",
            f"{signs.bias[0]:.2e}",
        )


def main():
    jax.config.update("jax_enable_x64", True)
    bias_in_the_step()
    error_in_the_sample()
    bias_in_the_dimension()


if __name__ == "__main__":
    main()
