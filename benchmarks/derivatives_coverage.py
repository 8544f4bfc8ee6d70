"""How often a derivative's error covers the truth, or the call warns, on models of any scale.

Run as `python benchmarks/derivatives_coverage.py [--seed N] [--cases N]`. The models are black
boxes in NumPy, and the truth is autodiff of the same formulas. A call is covered if every entry is
within three errors of the truth. The first profile of each kind, the hinge and the normal
likelihood resemble models on which the checks were developed. The other eight are independent.
"""

import argparse
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxsurr as js

DATA = np.random.default_rng(0).normal(size=(2, 40))

# Functions of `u` with features of width 1, written for NumPy or JAX as `xp`.
PROFILES = {
    "peaks": [
        lambda u, xp: xp.exp(-(u**2) / 2),
        lambda u, xp: 1 / (1 + u**2),
        lambda u, xp: xp.exp(-xp.sqrt(1 + u**2)) * (2 + xp.tanh(u)),
    ],
    "waves": [
        lambda u, xp: xp.sin(u),
        lambda u, xp: xp.exp(xp.cos(u)),
        lambda u, xp: xp.sin(u) + xp.cos(2.7 * u + 1) / 3,
    ],
    "kinks": [
        lambda u, xp: xp.abs(u),
        lambda u, xp: xp.maximum(u, 0),
        lambda u, xp: xp.clip(u, -2.5, 2.5),
        lambda u, xp: xp.sqrt(xp.abs(u)),
    ],
    "likelihoods": [
        lambda u, xp: xp.mean(xp.logaddexp(0, u * DATA[0]) - (DATA[1] > 0) * u * DATA[0]),
        lambda u, xp: xp.mean((DATA[0] - u) ** 2) / 2,
        lambda u, xp: xp.mean(xp.log1p((DATA[0] - u) ** 2)),
        lambda u, xp: xp.mean(xp.abs(DATA[0] - u)),
    ],
}
SMOOTH = [
    lambda u, xp: xp.sin(u) + u / 3,
    lambda u, xp: xp.exp(u / 2),
    lambda u, xp: xp.log(2 + u**2),
    lambda u, xp: u**3 - xp.arctan(u),
]
# The function, the number of inputs, the budget, and its name. Two inputs at `2 d` runs move along
# signs, and three along the axes.
CALLS = [
    ("gradient", 3, None, "default"),
    ("gradient", 3, 120, "120"),
    ("gradient", 3, 6, "2 d"),
    ("gradient", 2, 4, "2 d"),
    ("hessian", 3, None, "default"),
    ("hessian", 3, 200, "200"),
]


def model(profile, xp, x, middle, width, trend):
    """A feature in the first input, whose height the second sets, on a smooth background."""
    feature = profile((x[0] - middle) / width, xp) * x[1]
    return feature + trend * x[0] + xp.sum(xp.log(1 + x[1:] ** 2))


@functools.cache
def autodiff(profile):
    def both(*args):
        f = functools.partial(model, profile, jnp)
        return {"gradient": jax.grad(f)(*args), "hessian": jax.hessian(f)(*args)}

    return jax.jit(both)


def draw(rng, decades):
    """A point of three inputs, and the position, width and background of a feature near it."""
    width = 10 ** rng.uniform(-decades, decades)
    x = rng.uniform(0.5, 2, 3)
    x[0] *= rng.choice([0, 1, width])  # at the origin, at an ordinary size, or in the same units
    middle = x[0] + width * rng.uniform(0.1, 2) * rng.choice([-1, 1])
    return x, (middle, width, rng.choice([0, 1]) / max(width, 1))


def outcomes(profile, x, shape, key):
    """For each call: whether it is covered or warns, warns, is right to 0.1%; and its runs."""
    box, found = js.blackbox(lambda p: model(profile, np, p, *shape)), []
    truths = autodiff(profile)(x, *shape)
    for task, d, runs, _ in CALLS:
        # The background is a sum, so leaving out an input changes no other derivative.
        truth = np.asarray(truths[task])
        truth = truth[(slice(d),) * truth.ndim]
        estimate = getattr(js, task)(box, x[:d], key=key, runs=runs)
        off, warned = np.abs(np.asarray(estimate.value) - truth), bool(estimate.warnings)
        is_covered = np.all(off <= 3 * np.asarray(estimate.error))
        is_right = off.max() <= 1e-3 * np.abs(truth).max()
        found.append((is_covered or warned, warned, is_right, estimate.runs))
    return found


def survey(profiles, cases, decades, rng):
    """The outcomes of so many models, of shape `(cases, calls, 4)`."""
    keys = (jax.random.key(seed) for seed in rng.integers(2**31, size=cases))
    found = [
        outcomes(profiles[k % len(profiles)], *draw(rng, decades), key)
        for k, key in enumerate(keys)
    ]
    return np.array(found, float)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=90210)
    parser.add_argument("--cases", type=int, default=36, help="models of each kind")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", js.ResultWarning)

    rng = np.random.default_rng(options.seed)
    kinds = {name: survey(each, options.cases, 8, rng) for name, each in PROFILES.items()}
    smooth = survey(SMOOTH, options.cases, 0.3, rng).mean(axis=0)
    overall = np.concatenate(list(kinds.values())).mean(axis=0)

    print(
        f"{options.cases} models of each kind, with widths from 1e-8 to 1e8; seed {options.seed}\n"
    )
    columns = ["call", "runs", "covered or warned", " / ".join(kinds), "warned", "right to 0.1%"]
    columns += ["mean runs", "smooth models: warned"]
    row(*columns)
    row(*["---"] * len(columns))
    for k, (task, d, _, budget) in enumerate(CALLS):
        *shares, runs = overall[k]
        honest, warned, right = (f"{share:.1%}" for share in shares)
        by_kind = " / ".join(f"{found[:, k, 0].mean():.0%}" for found in kinds.values())
        call = f"{task}, d = {d}"
        row(call, budget, honest, by_kind, warned, right, f"{runs:.0f}", f"{smooth[k, 1]:.1%}")


if __name__ == "__main__":
    main()
