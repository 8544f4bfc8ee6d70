"""`jaxsurr demo`: a simulator and one of the paper's functions, beside their true indices."""

import argparse
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxsurr import testfunctions
from jaxsurr._inputs.inputs import Inputs
from jaxsurr._names.tables import Table
from jaxsurr._screening.api import screen
from jaxsurr._studies.sobol import sobol

_RANGES = {
    "reproduction": (1.5, 3.5),
    "days infectious": (4.0, 9.0),
    "immune at start": (0.0, 0.25),
    "day of measures": (10.0, 40.0),
    "contacts cut": (0.1, 0.5),
}
_MANY_RUNS = 800_000  # for the true indices, which then have an error of about 1e-4


def _peak_of_outbreak(x: Array) -> Array:
    """The largest share of a town that is ill at once, by a daily SIR model with measures."""
    reproduction, days, immune, start, cut = x

    def day(state: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], Array]:
        healthy, ill = state
        caught = reproduction / days * (1 - cut * jax.nn.sigmoid((t - start) / 2)) * healthy * ill
        return (healthy - caught, ill + caught - ill / days), ill

    return jax.lax.scan(day, (1 - immune, jnp.array(1e-3)), jnp.arange(150.0))[1].max()


def _show(
    title: str, names: tuple[str, ...], columns: Mapping[str, ArrayLike], doubts: tuple[str, ...]
) -> None:
    arrays = {name: np.asarray(column) for name, column in columns.items()}
    print(title, Table("input", names, arrays).text(), sep="\n")
    print(*(f"Warning: {doubt}\n" for doubt in doubts), sep="", flush=True)


def _outbreak(key: Array) -> None:
    inputs = Inputs(_RANGES)
    result = sobol(_peak_of_outbreak, inputs, key=key, runs=100)
    truth = sobol(_peak_of_outbreak, inputs, key=key, runs=_MANY_RUNS, method="sampling")
    columns = {
        "main": result.main,
        "main_interval": result.main_interval,
        "true main": truth.main,
        "total": result.total,
        "total_interval": result.total_interval,
        "true total": truth.total,
    }
    title = f"The peak of an outbreak, from {result.runs} runs; the truth is from {truth.runs:,}"
    _show(title, result.names, columns, result.warnings)


def _ishigami(key: Array) -> None:
    f = testfunctions.ishigami()
    result = screen(f, f.inputs, key=key, runs=2000)
    columns = {
        "main": result.main,
        "main_interval": result.main_interval,
        "true main": f.main,
        "total bound": result.total_bound,
        "true bound": f.total_bound,
        "true total": f.total,
    }
    _show(f"Ishigami, screened from {result.runs:,} runs", result.names, columns, result.warnings)


def demo(options: argparse.Namespace) -> None:
    """Print the demonstration."""
    with jax.enable_x64(True):
        _outbreak(jax.random.key(0))
        _ishigami(jax.random.key(0))
