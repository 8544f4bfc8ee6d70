"""The derivative of the default emulator's predictions with respect to a parameter of the model.

Usage: python benchmarks/emulators_derivatives.py
"""

import jax
import jax.numpy as jnp
import numpy as np
from harness import row, table
from scipy.stats import qmc

import jaxsurr as js

RUNS, INPUTS = 80, js.Inputs([(-1.0, 1.0)] * 4)
# Each is differentiated at t = 0.
MODELS = {
    "turns a ridge": lambda t, a, b, c, d: jax.nn.softplus(3 * a + (2 + t) * b - c) + 0.2 * d * a,
    "turns a bump": lambda t, a, b, c, d: 1 / (1 + (a + (t - 0.8) * b + 0.5 * d) ** 2) + 0.1 * c,
    "tilts a ridge to an idle input": lambda t, a, b, c, d: jnp.tanh(1.5 * a - b + t * c) + d / 4,
    "wakes an idle input": lambda t, a, b, c, d: jnp.hypot(a + 1.5, b + c / 2) + t * jnp.tanh(d),
    "wakes an idle factor": lambda t, a, b, c, d: (2 + a + b * c) ** (0.5 + t * d),
    "moves a resonance": lambda t, a, b, c, d: (3 + c) / jnp.hypot(t + a / 2 + d / 9, 0.6 + b / 6),
    "scales a rate": lambda t, a, b, c, d: (2 + c) / (1 + (1 + t) * jnp.exp(a + b * d / 2)),
    "wakes an input of a polynomial": lambda t, a, b, c, d: a * b + c**2 + t * jnp.sinh(d),
    "tilts a wave of two inputs": lambda t, a, b, c, d: jnp.cos(2 * a + b + t * c),
    "shifts a bump": lambda t, a, b, c, d: jnp.exp(-((a + t * d) ** 2) - b * b / 2),
    "rotates a wave": lambda t, a, b, c, d: jnp.sin(2 * (a * jnp.cos(t) + b * jnp.sin(t))),
    "wakes a rate": lambda t, a, b, c, d: (2 + a) * jnp.exp(-1 - b / 2 - t * c),
}


@jax.jit
def through_fit(x, y, change, fresh):
    return jax.jvp(lambda y: js.fit(INPUTS, x, y)(fresh), (y,), (change,))


def errors(model, seed):
    """Those of the predictions and of their derivative, each over the size of the true one."""
    x, fresh = np.split(2 * qmc.Sobol(4, seed=seed).random(1024) - 1, [RUNS])
    at_runs, true = (jax.jvp(lambda t, p=p: model(t, *p.T), (0.0,), (1.0,)) for p in (x, fresh))
    value, slope = through_fit(x, *at_runs, fresh)
    norm = np.linalg.norm
    return np.std(value - true[0]) / np.std(true[0]), norm(slope - true[1]) / norm(true[1])


if __name__ == "__main__":
    table("the parameter", "predictions", "their derivative")
    for name, model in MODELS.items():
        row(name, *(f"{e:.1%}" for e in np.max([errors(model, seed) for seed in (0, 1)], axis=0)))
