"""`output_bounds=`: the range that a user knows each output to keep within."""

import math
from collections.abc import Mapping, Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np

from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_number, is_traced
from jaxsurr._core.diagnostics import describe_point
from jaxsurr._evaluation.failures import FailedRunsError
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.matching import match_names
from jaxsurr._names.outputs import Outputs, Part, places

Range = tuple[float, float]
UNBOUNDED: Range = (-math.inf, math.inf)
GivenBounds = Sequence[float | None] | Mapping[str, Sequence[float | None]] | None
# As they were given, with the name `None` for a range that is of all outputs.
OutputBounds = tuple[tuple[str | None, Range], ...]


def read_range(pair: object, what: str = "output_bounds") -> Range:
    """A pair `(low, high)` as floats, with an infinity for `None`."""
    ends = list(pair) if isinstance(pair, Sequence) or np.ndim(cast(float, pair)) else []  # pyright: ignore[reportArgumentType]
    if len(ends) != 2 or is_traced(ends) or not all(e is None or is_number(e) for e in ends):
        raise TypeError(
            f"{what} must be two fixed numbers (low, high), with None for no limit, not {pair!r}. "
            "Named outputs take a dict of such pairs."
        )
    low, high = (far if e is None else float(e) for e, far in zip(ends, UNBOUNDED, strict=True))
    if not low < high:
        raise ValueError(f"{what} must have low < high, not {pair!r}.")
    return low, high


def read_bounds(given: GivenBounds) -> OutputBounds:
    """Check a user's argument, as far as that is possible before the outputs are known."""
    if given is None:
        return ()
    if isinstance(given, Mapping):
        return tuple((str(k), read_range(v, f"output_bounds[{k!r}]")) for k, v in given.items())
    return ((None, read_range(given)),)


def range_of_each(bounds: OutputBounds, outputs: Outputs) -> list[Range]:
    """The range of each part of the output."""
    names, named = list(outputs.parts), [(k, pair) for k, pair in bounds if k is not None]
    if named and isinstance(outputs, Part):
        raise ValueError("The output has no names: give output_bounds as one pair (low, high).")
    defaults = dict.fromkeys(names, dict(bounds).get(None, UNBOUNDED))
    return match_names("output_bounds", named, names, defaults=defaults, allow_others=False)


def check_results(
    bounds: OutputBounds, inputs: JointLaw, outputs: Outputs, x: EitherArray, y: EitherArray
) -> EitherArray:
    """The results, if all are within bounds. Under `jit` a run outside them counts as failed."""
    module = jnp if is_traced((x, y)) else np
    flat = module.asarray(y).reshape(len(y), -1) * 1.0
    for (name, place), pair in zip(
        places(outputs).items(), range_of_each(bounds, outputs), strict=True
    ):
        values = flat[:, place]
        finite = module.isfinite(values)
        rounding = 4 * jnp.finfo(flat.dtype).eps * module.where(finite, abs(values), 0).mean()
        outside = finite & ((values < pair[0] - rounding) | (values > pair[1] + rounding))
        runs = outside.any(axis=1)
        if module is jnp:
            y = jnp.where(runs.reshape(-1, *[1] * (y.ndim - 1)), jnp.nan, y)
        elif runs.any():
            run, x = int(runs.argmax()), np.asarray(x)
            raise FailedRunsError(
                f"{runs.sum():,} of {len(y):,} runs are outside output_bounds={pair}"
                f"{name and f' of {name!r}'}. Run {run} (counted from 0) gave "
                f"{values[run][outside[run]][0]}, at {describe_point(x[run], inputs)}. Mend the "
                "model or the bounds. This error keeps the runs in .points and .values.",
                x,
                np.asarray(y),
            )
    return y
