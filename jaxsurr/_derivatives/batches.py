"""Running a design whose points are made on demand, so that no matrix of runs by inputs is held."""

import functools
from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsurr._derivatives.at_point.lines import Runner

# A black box is handed at most this many numbers at once: 32 MB, and still dozens of runs.
_NUMBERS_AT_ONCE = 2**22


class Design(Protocol):
    """A pytree that makes the points of numbered groups of runs around `x`."""

    @property
    def x(self) -> Float[Array, " d"]: ...

    def points(self, number: Int[Array, ""]) -> Float[Array, "runs d"]: ...


@eqx.filter_jit
def points_of(design: Design, number: Int[Array, ""]) -> Float[Array, "runs d"]:
    """The points of one group."""
    return design.points(number)


def _run(runner: Runner, design: Design, numbers: Array, keys: PRNGKeyArray | None) -> Array:
    mesh = runner.mesh
    if mesh is not None and len(numbers) < mesh.size:
        mesh = None
    return runner.model.at_groups(
        functools.partial(points_of, design),
        numbers,
        args=runner.args,
        unravel=runner.unravel,
        keys=keys,
        drop=runner.drop,
        mesh=mesh,
    )


def run_groups(
    runner: Runner, design: Design, count: int, keys: PRNGKeyArray | None
) -> Float[Array, "count runs *output"]:
    """The values of the first `count` groups, with one key for each or one for all."""
    if keys is not None:
        keys = jnp.broadcast_to(keys, (count,))
    size, batches = count, []
    if runner.model.on_host:
        size = max(1, _NUMBERS_AT_ONCE // design.x.size)
    for first in range(0, count, size):
        numbers = jnp.arange(first, min(first + size, count))
        own = None if keys is None else keys[first : first + size]
        batches.append(runner.model.call(_run, runner, design, numbers, own))
    return jnp.concatenate(batches)
