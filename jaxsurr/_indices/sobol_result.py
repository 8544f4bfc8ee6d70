"""The result of `sobol`, and how it is drawn from an emulator."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._checks import check_subset, is_whole
from jaxsurr._emulators.spectral.basis import varying
from jaxsurr._emulators.spectral.emulator import SpectralEmulator
from jaxsurr._indices import sobol_shares as shares
from jaxsurr._inputs.inputs import Inputs
from jaxsurr._report import IndexTable, Table, name_some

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
    emulator: SpectralEmulator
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

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to distrust the result, as sentences."""
        return self.emulator.warnings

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


def _each_output(
    emulator: SpectralEmulator, read: Callable[[shares.Ledger], dict[str, Array]]
) -> tuple[dict[str, Array], Array]:
    """Read arrays `(q, ...)` from the ledgers into the outputs' shape. Also gives the variance."""
    training, shape = emulator._training, emulator.q2.shape
    groups = len(training.effects)

    def one(
        fits: Any, moments: Array, effects: Array, y: Array, r: Array, misfit: Array
    ) -> tuple[dict[str, Array], Array]:
        ledger = shares.open_ledger(fits, moments, effects, y, r, misfit, training.folds)
        return read(ledger), ledger.variance

    by_group = (training.values, training.residuals, training.misfit)
    by_group = (a.reshape(groups, -1, *a.shape[1:]) for a in by_group)
    found, variance = jax.vmap(one, (1, 1, 0, 0, 0, 0))(
        training.fits, training.moments, training.effects, *by_group
    )

    def arrange(values: Array) -> Array:
        constant = emulator.constant.reshape(shape + (1,) * (values.ndim - 2))
        unknown = jnp.isnan(training.scale).reshape(constant.shape)
        values = jnp.where(constant, 0, values.reshape(shape + values.shape[2:]))
        return jnp.where(unknown, jnp.nan, values)

    return jax.tree.map(arrange, found), (variance.ravel() * training.scale**2).reshape(shape)


def _group(emulator: SpectralEmulator, chosen: Bool[Array, " d"], pooled: bool) -> GroupIndices:
    free = varying(emulator.inputs, chosen)

    def read(ledger: shares.Ledger) -> dict[str, Array]:
        index, interval, _ = (
            a[:, 0] * free.any() for a in shares.group_indices(ledger, free[None])
        )
        return dict(
            main=index[0], total=index[1], main_interval=interval[0], total_interval=interval[1]
        )

    found, variance = _each_output(emulator, read)
    return GroupIndices(**{k: _pool(v, variance) if pooled else v for k, v in found.items()})


def indices_of(emulator: SpectralEmulator) -> SobolIndices:
    """All the indices of single inputs and of pairs."""
    inputs, d = emulator.inputs, len(emulator.inputs._free)

    def read(ledger: shares.Ledger) -> dict[str, Array]:
        index, interval, likely = shares.group_indices(ledger, jnp.eye(d, dtype=bool))
        main, total = inputs._spread(index.mT)
        interval = inputs._spread(interval.transpose(0, 2, 3, 1)).mT
        rest = likely[1] / likely[1].sum(axis=0, keepdims=True) * ledger.rest[None]
        shapley = (shares.shapley_variances(ledger) + rest) / ledger.variance[None]
        pairs = shares.pair_variances(ledger) / ledger.variance[:, None, None]
        orders = shares.order_variances(ledger.full)
        explained = orders.sum(axis=1, keepdims=True)
        orders /= jnp.where(explained > 0, explained, 1)
        return dict(
            main=main,
            total=total,
            shapley=inputs._spread(shapley.T),
            pairs=inputs._spread(inputs._spread(pairs).mT),
            main_interval=interval[0],
            total_interval=interval[1],
            order_shares=jnp.pad(orders, ((0, 0), (0, inputs.dim - d))),
        )

    found: dict[str, Any]
    found, variance = _each_output(emulator, read)
    order = _order(found["order_shares"])
    return SobolIndices(
        inputs.names, **found, variance=variance, q2=emulator.q2, order=order, emulator=emulator
    )
