"""When to work in float64 although JAX is set to 32 bits, and where."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxsurr._core.checks import is_traced
from jaxsurr._core.diagnostics import ResultWarning

if TYPE_CHECKING:
    Device = Any  # jaxlib publishes no types for it
else:
    Device = jax.Device

T = TypeVar("T")


def is_eager(*arguments: object) -> bool:
    """Whether work on `arguments` gives numbers now, under no JAX transformation."""
    return not is_traced((arguments, jnp.add(0, 0)))


def standard_promotion() -> contextlib.ExitStack:
    """A context with JAX's usual promotion of types and ranks, although the user's may be strict.

    The algorithms are written as NumPy's are, and multiply by masks and counts.
    """
    stack = contextlib.ExitStack()
    stack.enter_context(jax.numpy_dtype_promotion("standard"))
    stack.enter_context(jax.numpy_rank_promotion("allow"))
    return stack


def _default_device() -> Device:
    """The device on which JAX puts new arrays."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):  # a string names a platform
        return jax.local_devices(backend=chosen)[0]
    return chosen


@functools.cache
def _has_float64(device: Device) -> bool:
    """Whether the device computes in float64. Of those that do not, some raise and some round."""
    if device.platform == "cpu":
        return True
    if device.platform == "tpu":  # it emulates sums, but not all of linear algebra
        return False
    least = float(np.finfo(np.float64).eps)
    try:
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            return float(jax.device_put(np.float64(1), device) + least) == 1 + least
    except (RuntimeError, TypeError, ValueError):
        return False


def _cpu_device() -> Device | None:
    """The CPU, or `None` if JAX was started without that platform."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def _to_default_device(leaf: object) -> object:
    """A copy that is committed to no device, so that it can be combined with any other array."""
    if not isinstance(leaf, jax.Array) or is_traced(leaf):
        return leaf
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        data = jax.device_put(np.asarray(jax.random.key_data(leaf)))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
    return jax.device_put(np.asarray(leaf))


def _without_float64(device: Device, function: Callable[..., T], args: tuple, kwargs: dict) -> T:
    """Call `function` on the CPU, or else in float32, since `device` has no float64."""
    cpu = _cpu_device()
    if cpu is None:
        warnings.warn(
            f"The {device.platform} device has no float64 and JAX has no CPU device, so this work "
            "is done in float32, with about 7 digits. Add cpu to JAX_PLATFORMS to keep all 16.",
            ResultWarning,
            stacklevel=3,
        )
        return function(*args, **kwargs)
    warnings.warn(
        f"The {device.platform} device has no float64, so this work is done on the CPU. No digit "
        "is lost. To choose that yourself, use jax.default_device(jax.devices('cpu')[0]).",
        ResultWarning,
        stacklevel=3,
    )
    with jax.default_device(cpu):
        args, kwargs = jax.tree.map(_to_default_device, (args, kwargs))
        return _with_x64(function, args, kwargs)


def in_float64(function: Callable[..., T], *args: object, **kwargs: object) -> T:
    """Call `function` with 64-bit floats on. If they were off, its arrays come back as NumPy's.

    A device that has no float64 hands the work to the CPU, or else does it in float32, and warns.
    """
    with standard_promotion():
        if jnp.result_type(float) == np.float64:
            return function(*args, **kwargs)
        device = _default_device()
        if not _has_float64(device):
            return _without_float64(device, function, args, kwargs)
        return _with_x64(function, args, kwargs)


def _with_x64(function: Callable[..., T], args: tuple, kwargs: dict) -> T:
    """Switch 64-bit types on for one call, and give to NumPy the results that JAX would round."""
    with jax.enable_x64(True):
        result = function(*args, **kwargs)

        def keep(leaf: object) -> object:
            is_wide = isinstance(leaf, jax.Array) and leaf.dtype in (np.float64, np.int64)
            return np.asarray(leaf) if is_wide else leaf

        return jax.tree.map(keep, result)


def in_precision_of(dtype: DTypeLike, function: Callable[..., T], *args: object) -> T:
    """Call `function` in float64 if the data are of that `dtype`, whatever JAX's setting.

    Under a JAX transformation the precision is the caller's, and cannot be changed.
    """
    if dtype == np.float64 and is_eager(args):
        return in_float64(function, *args)
    with standard_promotion():
        return function(*args)
