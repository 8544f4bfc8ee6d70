"""Indices of sets of inputs, and of several outputs together."""

from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._core.checks import is_whole
from jaxsurr._core.diagnostics import name_some
from jaxsurr._core.subsets import check_subset
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.tables import IndexTable, Table

SET_FIELDS = "main", "total", "main_interval", "total_interval"  # those of `GroupIndices`


class GroupIndices(eqx.Module):
    """The indices of a set of inputs, from `SobolIndices.group`. It unpacks as `main, total`.

    Attributes:
        main: The share of the variance that the set explains by itself, its own interactions
            included: its first-order (closed) index.
        total: The share that involves any of its inputs.
        main_interval: A 95% interval, with a last axis (low, high).
        total_interval: The same for `total`.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> def power(volts, amps):
        ...     return volts * amps
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> result = js.sobol(power, inputs, key=jax.random.key(0), runs=32)
        >>> main, total = result.group(["volts", "amps"])  # together they cause all the variance
        >>> print(f"{main:.2f} {total:.2f}")
        1.00 1.00
    """

    main: Float[Array, "*output"]
    total: Float[Array, "*output"]
    main_interval: Float[Array, "*output 2"]
    total_interval: Float[Array, "*output 2"]

    def __iter__(self) -> Iterator[Array]:
        return iter((self.main, self.total))

    def __getitem__(self, position: int) -> Array:
        return (self.main, self.total)[position]

    def __repr__(self) -> str:
        return f"GroupIndices(main={self.main}, total={self.total})"


def singles_of(result: IndexTable) -> GroupIndices:
    """The main and total indices of a result, with each input as a set of its own."""
    return GroupIndices(*(getattr(result, name) for name in SET_FIELDS))


def pool(values: Array, variance: Array) -> Array:
    """Average over the outputs' axes, which lead. A constant output has no weight."""
    weights = variance.reshape(variance.shape + (1,) * (values.ndim - variance.ndim))
    where = np.where if isinstance(values, np.ndarray) else xp.where
    parts, total = where(weights == 0, 0, values) * weights, variance.sum()
    return parts.sum(axis=tuple(range(variance.ndim))) / where(total == 0, 1, total)


def members(inputs: JointLaw, names: str | Sequence[str | int]) -> np.ndarray:
    """Mark the inputs that a user names: by their own names, their groups' or their positions."""
    chosen = np.zeros(inputs.dim, bool)
    for name in [names] if isinstance(names, str) or is_whole(names) else names:
        if not isinstance(name, str):
            chosen[check_subset(name, inputs.dim)[0]] = True
        elif name in inputs.names:
            chosen[inputs.names.index(name)] = True
        elif name in inputs.groups:
            chosen = chosen | np.array([group == name for group in inputs.groups])
        else:
            known = [*inputs.names, *dict.fromkeys(g for g in inputs.groups if g is not None)]
            raise ValueError(f"No input or group is named {name!r}: use {name_some(known, 20)}.")
    if not chosen.any():
        raise ValueError("A group needs at least one input.")
    return chosen


def named_groups(inputs: JointLaw) -> dict[str, list[int]]:
    """The positions of the inputs in each of `Inputs.groups`."""
    groups: dict[str, list[int]] = {}
    for j, name in enumerate(inputs.groups):
        if name is not None:
            groups.setdefault(name, []).append(j)
    return groups


def group_table(inputs: JointLaw, group: Callable[[list[int]], GroupIndices]) -> list[Table]:
    """A table of the indices of the named groups, if there are any."""
    groups = named_groups(inputs)
    if not groups:
        return []
    found = list(map(group, groups.values()))
    names = "main", "main_interval", "total", "total_interval"
    columns = {name: np.array([getattr(one, name) for one in found]) for name in names}
    return [Table("group", list(groups), columns)]
