"""Accuracy of the default derivatives against autodiff, beside numdifftools.

Run as `python benchmarks/derivatives.py [smooth] [peer] [noise] [errors]`; by default all parts.
"""

import functools
import sys

import jax
import numdifftools
import numpy as np
from derivatives_models import NAMES, model, points

import jaxsurr as js

POINTS = 6
EXACT = {"gradient": jax.grad(model), "hessian": jax.hessian(model)}
compiled = jax.jit(model)
every_point = jax.jit(jax.vmap(model, (0, None, None, None)))


def on_all(function, d):
    """`function(x, which, trial)` for every model and point."""
    rows = [[function(x, w, k) for k, x in enumerate(points(d, POINTS))] for w in range(len(NAMES))]
    return np.array(rows, float)


@functools.cache
def truth(task, d):
    exact = jax.jit(EXACT["hessian" if task == "pairs" else task])
    found = on_all(lambda x, which, _: exact(x, which), d)
    return (
        found[..., *np.triu_indices(d, 1)]
        if task == "pairs"
        else found.reshape(*found.shape[:2], -1)
    )


def estimate(task, d, runs, noise=0.0, scheme=None):
    """Values and stated errors, of shape `(models, points, entries)`."""

    def one(x, which, trial):
        args = (np.array(which), np.array(noise), np.array(trial))
        options = {"key": jax.random.key(trial), "runs": runs, "scheme": scheme, "args": args}
        if task == "pairs":
            found = js.cross_partials(model, x, 2, **options)
            return np.asarray(found.value)[d:], np.asarray(found.error)[d:]
        found = getattr(js, task)(model, x, **options)
        return np.ravel(np.asarray(found.value)), np.ravel(np.asarray(found.error))

    return np.moveaxis(on_all(one, d), 2, 0)


def relative(values, task, d):
    """For each model, the median over the points of the relative error in norm."""
    exact = truth(task, d)
    return np.median(
        np.linalg.norm(values - exact, axis=-1) / np.linalg.norm(exact, axis=-1), axis=1
    )


def peer(task, d, noise=0.0):
    """The relative errors of numdifftools at its defaults, and its runs."""
    method = {"gradient": numdifftools.Gradient, "hessian": numdifftools.Hessian}[task]
    calls = []

    def one(x, which, trial):
        calls.clear()
        return np.ravel(
            method(lambda x: calls.append(0) or float(compiled(x, which, noise, trial)))(x)
        )

    return relative(on_all(one, d), task, d), len(calls)


def central_differences(d, runs, noise, step):
    """The textbook formula, with the budget spent on averaging independent repeats."""
    shifts = step * np.concatenate([np.eye(d), -np.eye(d)])

    def one(x, which, trial):
        seeds = range(1000 * trial, 1000 * trial + runs // (2 * d))
        values = np.mean([every_point(x + shifts, which, noise, seed) for seed in seeds], axis=0)
        return (values[:d] - values[d:]) / (2 * step)

    return relative(on_all(one, d), "gradient", d)


def table(*columns):
    print("\n| " + " | ".join(columns) + " |\n|" + " --- |" * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def spread(values, style=".0e"):
    return f"{np.median(values):{style}} / {np.max(values):{style}}"


def smooth():
    table("case", "runs", "error: median / worst model")
    for task, d, runs in (("gradient", 50, 128), ("pairs", 10, 300)):
        errors = relative(estimate(task, d, runs)[0], task, d)
        row(f"{task}, d = {d}", runs, spread(errors))
    for d, runs in ((10, None), (50, 128)):
        with jax.enable_x64(False):
            values = estimate("gradient", d, runs)[0]
        errors = relative(values, "gradient", d)
        row(
            f"float32 gradient, d = {d}",
            runs or "default",
            spread(errors),
        )


def against_peer():
    table("case", "runs", "error", "numdifftools: runs", "error", "ratio")
    for task, d in (
        ("gradient", 3),
        ("gradient", 10),
        ("gradient", 50),
        ("hessian", 3),
        ("hessian", 10),
    ):
        theirs, runs = peer(task, d)
        ours = relative(estimate(task, d, runs // 2)[0], task, d)
        ratio = ours / theirs
        row(
            f"{task}, d = {d}",
            runs // 2,
            spread(ours),
            runs,
            spread(theirs),
            spread(ratio, ".2f"),
        )


def with_noise():
    table(
        "gradient", "noise", "error", "over numdifftools", "over best central step",
        "over best own step",
    )  # fmt: skip
    for d in (3, 10):
        for noise in (1e-6, 1e-3):
            theirs, runs = peer("gradient", d, noise)
            steps = noise ** (1 / 6) * np.logspace(-1.5, 1, 8)
            fixed = [
                estimate("gradient", d, runs, noise, js.Scheme(step=h, noise=noise))[0]
                for h in steps
            ]
            own = np.min([relative(values, "gradient", d) for values in fixed], axis=0)
            steps = noise ** (1 / 3) * np.logspace(-1, 1.33, 8)
            textbook = np.min([central_differences(d, runs, noise, h) for h in steps], axis=0)
            for label, told in (("given", noise), ("auto", "auto"), ("not declared", None)):
                values = estimate("gradient", d, runs, noise, js.Scheme(noise=told))[0]
                ours = relative(values, "gradient", d)
                ratios = [spread(ours / other, ".2f") for other in (theirs, textbook, own)]
                row(
                    f"d = {d}, {runs} runs",
                    f"{noise:.0e}, {label}",
                    spread(ours),
                    *ratios,
                )


def stated_errors():
    table(
        "d = 10",
        "runs",
        "noise",
        "within 3 errors: all / worst model",
        "stated over true: median / worst",
    )
    cases = [("gradient", runs, 0.0, None) for runs in (8, 20, None, 150, 301)]
    cases += [("gradient", None, 1e-6, None), ("gradient", 301, 1e-3, "auto")]
    cases += [
        ("hessian", None, 0.0, None),
        ("hessian", 1500, 0.0, None),
        ("pairs", 600, 1e-6, "auto"),
    ]
    for task, runs, noise, told in cases:
        values, stated = estimate(task, 10, runs, noise, js.Scheme(noise=told))
        true = np.abs(values - truth(task, 10))
        covered = (true <= 3 * stated).mean(axis=(1, 2))
        excess = np.median(np.linalg.norm(stated, axis=-1) / np.linalg.norm(true, axis=-1), axis=1)
        row(
            task, runs or "default", f"{noise:.0e}, {told or 'not declared'}" if noise else "none",
            f"{covered.mean():.0%} / {covered.min():.0%}", spread(excess, ".1f"),
        )  # fmt: skip


def main():
    jax.config.update("jax_enable_x64", True)
    parts = {"smooth": smooth, "peer": against_peer, "noise": with_noise, "errors": stated_errors}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
