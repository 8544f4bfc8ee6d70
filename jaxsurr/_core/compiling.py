"""The one cache of jitted functions."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from jaxsurr._core.precision import is_eager

T = TypeVar("T")


@functools.cache
def _options(level: int) -> dict[str, Any] | None:
    """Options for less optimisation, if this is a CPU and this release of XLA knows them."""
    options = {
        "xla_backend_optimization_level": level,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": min(32, os.cpu_count() or 1),
    }
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return None
    return options if jax.default_backend() == "cpu" else None


@functools.cache
def _jit(function: Callable[..., T], effort: int | None) -> Callable[..., T]:
    options: Any = {} if effort is None else {"compiler_options": _options(effort)}
    return eqx.filter_jit(function, **options)


def call_compiled(
    function: Callable[..., T], *args: Any, effort: int | None = None, **kwargs: Any
) -> T:
    """Call `function` under `jit`, with all arguments but arrays static.

    `effort` is XLA's level of optimisation. 0 or 1 suits a program of many small steps, whose time
    goes to the compiler more than to the run. Inside another `jit`, that one's level holds.
    """
    if effort is not None and not is_eager(args, kwargs):
        effort = None
    # By default a GPU multiplies float32 matrices with 10 bits, which no fit survives.
    with jax.default_matmul_precision("highest"):
        return _jit(function, effort)(*args, **kwargs)
