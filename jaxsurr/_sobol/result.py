"""The result of `sobol`, and how it is drawn from an emulator."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._core import hooks
from jaxsurr._core.checks import is_whole
from jaxsurr._core.diagnostics import name_some
from jaxsurr._core.subsets import check_subset
from jaxsurr._core.tables import IndexTable, Table
from jaxsurr._emulators.base import FittedEmulator
from jaxsurr._inputs.inputs import Inputs

_NEGLIGIBLE = 0.01  # the share of the variance that may lie above the reported order
_SHOWN_PAIRS, _LEAST_PAIR = 5, 0.005


class GroupIndices(eqx.Module):
    """The indices of a set of inputs. It unpacks as `main, total`.

    Attributes:
        main: The share of the variance that the set explains by itself, its own interactions
            included: its first-order (closed) index.
        total: The share that involves any of its inputs.
        main_interval: A 95% interval, with a last axis (low, high).
        total_interval: The same for `total`.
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


class SobolIndices(IndexTable):
    """Shares of a model's variance. Those of a constant output are 0.

    Attributes:
        names: The inputs' names.
        main: Each input's first-order index.
        total: Each input's total index.
        shapley: Each input's Shapley effect. They add up to 1.
        pairs: A symmetric matrix: the index of each interaction of exactly two inputs.
        main_interval: A 95% interval, with a last axis (low, high). It allows for the whole
            unexplained variance to belong to this input, or none of it.
        total_interval: The same for `total`.
        variance: The model's variance, with any noise.
        q2: The share of it that the emulator predicts on runs it has not seen.
        order: The interaction order that the model needs: the least `s` such that components of
            up to `s` inputs hold 99% of the emulator's variance (the paper's class `A_s`).
        order_shares: The emulator's shares in components of 1, 2, ... inputs.
        emulator: The emulator behind the indices.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    main: Float[Array, "*output d"]
    total: Float[Array, "*output d"]
    shapley: Float[Array, "*output d"]
    pairs: Float[Array, "*output d d"]
    main_interval: Float[Array, "*output d 2"]
    total_interval: Float[Array, "*output d 2"]
    variance: Float[Array, "*output"]
    q2: Float[Array, "*output"]
    order: Int[Array, "*output"]
    order_shares: Float[Array, "*output d"]
    emulator: FittedEmulator
    _pooled: bool = eqx.field(static=True, default=False)

    @property
    def runs(self) -> int:
        """The number of model runs, failed ones included."""
        return self.emulator.runs

    @property
    def failed(self) -> Int[Array, ""]:
        """How many runs gave NaN or infinity."""
        return self.emulator.failed

    @property
    def failed_point(self) -> Float[Array, " d"]:
        """The first point that failed, or NaN."""
        return self.emulator.failed_point

    @property
    def constant(self) -> Bool[Array, "*output"]:
        """Whether each output is constant up to rounding."""
        return self.emulator.constant.all() if self._pooled else self.emulator.constant

    @property
    def heavy_tails(self) -> Bool[Array, "*output"]:
        """Whether much of each output's variance lies where no run has been."""
        return self.emulator.heavy_tails.any() if self._pooled else self.emulator.heavy_tails

    def _doubts(self) -> Iterator[str]:
        return self.emulator._doubts()

    @property
    def aggregate(self) -> "SobolIndices":
        """The indices of all outputs together, each weighted by its variance."""
        if self.variance.ndim == 0:
            return self
        names = [
            "main",
            "total",
            "shapley",
            "pairs",
            "main_interval",
            "total_interval",
            "q2",
            "order_shares",
        ]
        pooled = {name: _pool(getattr(self, name), self.variance) for name in names}
        order = _order(pooled["order_shares"])
        return dataclasses.replace(
            self, **pooled, variance=self.variance.sum(), order=order, _pooled=True
        )

    def group(self, names: str | Sequence[str | int]) -> GroupIndices:
        """The first-order and the total index of a set of inputs.

        Args:
            names: Names of inputs, names of groups from `Inputs.groups`, or 0-based positions.
        """
        chosen = _members(self.emulator.inputs, names)
        return self.emulator._compute(_group, chosen, self._pooled)

    def _title(self) -> str:
        whole = self.aggregate
        title = f"Sobol' indices from {self.runs:,} runs"
        if np.all(self.constant):
            return title
        return f"{title}: q2 = {float(whole.q2):.4f}, interaction order {int(whole.order)}"

    def _columns(self) -> dict[str, Any]:
        names = "main", "main_interval", "total", "total_interval", "shapley"
        return {name: getattr(self, name) for name in names}

    def _further_tables(self) -> list[Table]:
        tables = []
        first, second = np.triu_indices(len(self.names), 1)
        values = np.asarray(self.pairs)[first, second]
        shown = [k for k in np.argsort(-values)[:_SHOWN_PAIRS] if values[k] >= _LEAST_PAIR]
        if shown:
            labels = [f"{self.names[first[k]]}, {self.names[second[k]]}" for k in shown]
            tables.append(Table("largest pairs", labels, {"interaction": values[shown]}))
        inputs = self.emulator.inputs
        if groups := list(dict.fromkeys(g for g in inputs.groups if g is not None)):
            found = [self.group([j for j, g in enumerate(inputs.groups) if g == n]) for n in groups]
            names = "main", "main_interval", "total", "total_interval"
            columns = {name: np.array([getattr(one, name) for one in found]) for name in names}
            tables.append(Table("group", groups, columns))
        return tables


def _members(inputs: Inputs, names: Any) -> np.ndarray:
    chosen = np.zeros(inputs.dim, bool)
    for name in [names] if isinstance(names, str) or is_whole(names) else names:
        if not isinstance(name, str):
            chosen[check_subset(name, inputs.dim)[0]] = True
        elif name in inputs.names:
            chosen[inputs.names.index(name)] = True
        elif name in inputs.groups:
            chosen |= np.array([group == name for group in inputs.groups])
        else:
            known = [*inputs.names, *dict.fromkeys(g for g in inputs.groups if g is not None)]
            raise ValueError(f"No input or group is named {name!r}: use {name_some(known, 20)}.")
    if not chosen.any():
        raise ValueError("A group needs at least one input.")
    return chosen


def _pool(values: Array, variance: Array) -> Array:
    """Average over the outputs' axes, which lead. A constant output has no weight."""
    weights = variance.reshape(variance.shape + (1,) * (values.ndim - variance.ndim))
    xp = np if isinstance(values, np.ndarray) else jnp
    parts, total = xp.where(weights == 0, 0, values) * weights, variance.sum()
    return parts.sum(axis=tuple(range(variance.ndim))) / xp.where(total == 0, 1, total)


def _order(order_shares: Array) -> Array:
    from_here = order_shares[..., ::-1].cumsum(axis=-1)
    return (from_here > _NEGLIGIBLE).sum(axis=-1, dtype=np.int32)


def _in_output_shape(emulator: FittedEmulator, shares: Float[Array, "outputs ..."]) -> Array:
    """Restore the output's axes. A constant output's shares are 0; NaN if there was no fit."""
    shape, own_axes = emulator.q2.shape, (1,) * (shares.ndim - 1)
    shares = shares.reshape(shape + shares.shape[1:])
    shares = jnp.where(emulator.constant.reshape(shape + own_axes), 0, shares)
    return jnp.where(jnp.isnan(emulator.variance).reshape(shape + own_axes), jnp.nan, shares)


def _group(emulator: FittedEmulator, chosen: Bool[Array, " d"], pooled: bool) -> GroupIndices:
    varying = emulator.inputs._narrow(chosen)
    *shares, variance = emulator._set_shares(varying[None])
    shares = [_in_output_shape(emulator, a[:, 0] * varying.any()) for a in shares]
    if pooled:
        shares = [_pool(a, variance.reshape(emulator.q2.shape)) for a in shares]
    return GroupIndices(*shares)


def _indices(emulator: FittedEmulator) -> SobolIndices:
    inputs, shares = emulator.inputs, emulator._shares()
    singles, fixed = shares.singles, inputs.dim - len(inputs._free)
    found: dict[str, Any] = dict(
        main=inputs._spread(singles.main),
        total=inputs._spread(singles.total),
        shapley=inputs._spread(shares.shapley),
        pairs=inputs._spread(inputs._spread(shares.pairs).mT),
        main_interval=inputs._spread(singles.main_interval.mT).mT,
        total_interval=inputs._spread(singles.total_interval.mT).mT,
        order_shares=jnp.pad(shares.orders, ((0, 0), (0, fixed))),
    )
    found = {name: _in_output_shape(emulator, values) for name, values in found.items()}
    return SobolIndices(
        inputs.names,
        **found,
        variance=singles.variance.reshape(emulator.q2.shape),
        q2=emulator.q2,
        order=_order(found["order_shares"]),
        emulator=emulator,
    )


@hooks.indices_of.define
def indices_of(emulator: FittedEmulator) -> SobolIndices:
    """All the indices of single inputs and of pairs."""
    return emulator._compute(_indices, effort=0)
