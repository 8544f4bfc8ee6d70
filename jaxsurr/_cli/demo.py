"""`jaxsurr demo`: the paper's test functions, screened and emulated beside their true values."""

import warnings

import jax
import numpy as np

from jaxsurr import testfunctions
from jaxsurr._core.diagnostics import ResultWarning
from jaxsurr._core.tables import Table
from jaxsurr._emulators.api import emulate
from jaxsurr._screening.api import screen


def main() -> None:
    """Print the demonstration."""
    design, fresh = jax.random.split(jax.random.key(0))
    models = {f"g-function {kind}": testfunctions.g_function(kind) for kind in "ABC"}
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", ResultWarning)  # they are printed under their tables
        for title, f in {"Ishigami": testfunctions.ishigami(), **models}.items():
            result = screen(f, f.inputs, key=design, runs=2000)
            columns = {
                "main": result.main,
                "main_interval": result.main_interval,
                "true main": f.main,
                "total bound": result.total_bound,
                "true bound": f.total_bound,
                "true total": f.total,
            }
            print(f"{title}, screened from {result.runs:,} runs")
            print(
                Table("input", result.names, {k: np.asarray(v) for k, v in columns.items()}).text()
            )
            print(*(f"Warning: {warning}\n" for warning in result.warnings), sep="", flush=True)

        f = models["g-function B"]
        x = f.inputs.sample(fresh, 10_000)
        y = np.asarray(f(x))
        for method in ("kernel", "spectral"):
            emulator = emulate(f, f.inputs, key=design, runs=300, method=method)
            q2 = 1 - np.mean((np.asarray(emulator(x)) - y) ** 2) / y.var()
            print(
                f"g-function B, {method} emulator from {emulator.runs} runs: "
                f"Q2 = {q2:.4f} on {len(y):,} fresh points",
                flush=True,
            )
