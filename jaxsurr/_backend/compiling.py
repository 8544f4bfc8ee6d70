"""The one cache of jitted functions."""

import enum
import functools
import os
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax

from jaxsurr._backend.arrays import call_in_numpy, in_numpy
from jaxsurr._backend.precision import in_precision_of, is_eager, standard_promotion
from jaxsurr._core.checks import is_traced
from jaxsurr._core.waiting import is_waiting, is_watched, waiting

T = TypeVar("T")


class Effort(enum.Enum):
    """How hard XLA optimises for a CPU. Less suits a program whose time goes to the compiler."""

    # XLA's older generator of kernels takes half the time, and leaves long loops slower.
    SMALL_ARRAYS = enum.auto()
    MANY_STEPS = enum.auto()
    FULL = enum.auto()
    # The widest vectors that the processor has, which XLA leaves unused. They suit long formulas.
    ARITHMETIC = enum.auto()


def _is_known(options: dict[str, int | bool]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)  # pyright: ignore[reportArgumentType]
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _options(effort: Effort) -> dict[str, int | bool] | None:
    """The options for an effort, if this is a CPU and this release of XLA knows them."""
    if effort is Effort.FULL or jax.default_backend() != "cpu":
        return None
    light = {
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": min(32, os.cpu_count() or 1),
    }
    choices: list[dict[str, int | bool]] = [light]
    if effort is Effort.ARITHMETIC:
        choices = [{"xla_cpu_prefer_vector_width": 512}]
    if effort is Effort.SMALL_ARRAYS:
        choices.insert(0, light | {"xla_cpu_use_fusion_emitters": False})
    return next(filter(_is_known, choices), None)


@functools.cache
def _jit(function: Callable[..., T], effort: Effort) -> Callable[..., T]:
    options: dict = {"compiler_options": _options(effort)} if _options(effort) else {}
    return eqx.filter_jit(function, **options)


def call_compiled(
    function: Callable[..., T], *args: object, effort: Effort = Effort.FULL, **kwargs: object
) -> T:
    """Call `function` under `jit`, with all arguments but arrays static.

    Inside another `jit`, that one's effort holds.
    """
    if effort is not Effort.FULL and not is_eager(args, kwargs):
        effort = Effort.FULL
    # JAX returns before the work is done, and a longer call's wait for it would go unexplained.
    awaited = is_waiting() or is_watched()
    # By default a GPU multiplies float32 matrices with 10 bits, which no fit survives.
    with (
        jax.default_matmul_precision("highest"),
        standard_promotion(),
        waiting("Compiling and running", unless_said=True),
    ):
        result = _jit(function, effort)(*args, **kwargs)
        return jax.block_until_ready(result) if awaited and not is_traced(result) else result


def call_program(function: Callable[..., T], *args: object, effort: Effort = Effort.FULL) -> T:
    """`call_compiled` for a function that is written on `xp`. In NumPy it is simply called."""
    if in_numpy():
        return function(*args)
    return call_compiled(function, *args, effort=effort)


def call_once(function: Callable[..., T], *args: object) -> T:
    """Call a small function on `xp`: in NumPy if that gives numbers now, and else compiled.

    It works in float64 if its first array is of that type, whatever JAX's setting.
    """
    if not is_eager(args):
        return call_compiled(function, *args)
    return in_precision_of(jax.tree.leaves(args)[0].dtype, call_in_numpy, function, *args)


def computed_once(compute: Callable[[], jax.Array], word: jax.Array) -> jax.Array:
    """Keep XLA from repeating cheap integer work in every kernel that reads its result.

    It fuses across `optimization_barrier`, but not across a branch. No square is 2 modulo 4.
    """
    if in_numpy():
        return compute()
    shape = jax.eval_shape(compute)
    return jax.lax.cond(word * word != 2, compute, lambda: jax.numpy.zeros_like(shape))
