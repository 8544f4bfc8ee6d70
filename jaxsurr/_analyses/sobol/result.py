"""The result of `sobol`."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxsurr._analyses.sobol.fields import choose_route, group_indices, result_fields
from jaxsurr._analyses.sobol.groups import GroupIndices, group_table, members, pool, singles_of
from jaxsurr._analyses.sobol.model_runs import ModelRuns
from jaxsurr._analyses.sobol.sampled import SampledIndices, measured_group
from jaxsurr._analyses.sobol.weighing import weigh_sets, weigh_shares
from jaxsurr._backend.compiling import Effort, call_once
from jaxsurr._core import hooks
from jaxsurr._core.container import PathLike
from jaxsurr._core.diagnostics import doubts_of, names_of
from jaxsurr._core.hooks import Limits
from jaxsurr._core.waiting import waiting
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.public import Predictor, surrogate_of
from jaxsurr._names.by_output import ByOutput, for_each, join
from jaxsurr._names.labels import Labels
from jaxsurr._names.outputs import Outputs, Part
from jaxsurr._names.tables import SHOWN_NOISE, IndexTable, Table

E = TypeVar("E", bound=Predictor | None, covariant=True)  # the type of `emulator`
P = TypeVar("P", bound=Predictor)
_NEGLIGIBLE = 0.01  # the share of the variance that may lie above the reported order
_SHOWN_PAIRS, _LEAST_PAIR = 5, 0.005
# The fields that are shares of an output's variance.
_SHARES = ("main", "total", "shapley", "noise", "q2", "_pairs", "_order_shares")
_SHARES += ("main_interval", "total_interval", "shapley_interval")


class SobolIndices(IndexTable, Generic[E]):
    """Which inputs cause the variance of a model's output, as shares from 0 to 1.

    `sobol` and `Emulator.indices` return it. Arrays have the output's axes first, and then one for
    the inputs. The shares of a constant output are 0.

    With dependent inputs, `main` is `Var E[Y | X_j] / Var Y`, and `total` is
    `E Var[Y | all others] / Var Y`, which may be the smaller. Rank such inputs by `shapley`.

    Attributes:
        names: The inputs' names.
        main: Each input's main (first-order) index: the share that it causes alone.
        total: Each input's total index: its share with all its interactions. An input whose total
            is near 0 can be fixed.
        shapley: Each input's Shapley effect, which divides interactions equally among their
            inputs. With `noise` they add up to 1.
        noise: The share that is the model's own randomness, as far as the runs can tell that from
            the emulator's error.
        main_interval: A 95% interval, with a last axis (low, high).
        total_interval: The same for `total`.
        shapley_interval: The same for `shapley`.
        variance: The model's variance, with any noise.
        q2: The share of it that the emulator predicts on runs it has not seen.
        emulator: The emulator behind the indices.
        converged: With a `tolerance`, whether every main and total interval came within it before
            the budget was spent. Without one, `None`.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> def power(volts, amps):
        ...     return volts * amps
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> result = js.sobol(power, inputs, key=jax.random.key(0), runs=32)
        >>> print(result.to_pandas()[["main", "total", "shapley"]].round(2))
               main  total  shapley
        input
        volts  0.19   0.25     0.22
        amps   0.75   0.81     0.78
        >>> print(f"{result.pairs[0, 1]:.2f}")  # the share that only the two together cause
        0.06
    """

    names: tuple[str, ...] = eqx.field(static=True)  # pyright: ignore[reportIncompatibleMethodOverride]
    main: Float[Array, "*output d"]
    total: Float[Array, "*output d"]
    shapley: Float[Array, "*output d"]
    noise: Float[Array, "*output"]
    main_interval: Float[Array, "*output d 2"]
    total_interval: Float[Array, "*output d 2"]
    shapley_interval: Float[Array, "*output d 2"]
    variance: Float[Array, "*output"]
    q2: Float[Array, "*output"]
    emulator: E
    _pairs: Float[Array, "*output d d"] | None
    _order_shares: Float[Array, "*output d"] | None
    _weights: Float[Array, "..."] | None = None  # of an aggregate: the variance of each output
    # Of a JAX model with a large budget: the result of the runs that the emulator did not take.
    _sample: SampledIndices | None = None
    _key: UInt32[Array, "..."] | None = None  # the data of the key that chose the points
    converged: bool | None = eqx.field(static=True, default=None, kw_only=True)
    _shortfall: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)  # its warning

    @property
    def _source(self) -> FittedSurrogate:
        return cast(FittedSurrogate, surrogate_of(cast(Predictor, self.emulator)))

    @property
    def pairs(self) -> Float[Array, "*output d d"]:
        """A symmetric matrix: the index of each interaction of exactly two independent inputs."""
        self._source.inputs.require("An index of a pair", continuous=False)
        return cast(Array, self._pairs)

    @property
    def order_shares(self) -> Float[Array, "*output d"]:
        """The emulator's shares in components of 1, 2, ... independent inputs."""
        self._source.inputs.require("An interaction order", continuous=False)
        return cast(Array, self._order_shares)

    @property
    def order(self) -> Int[Array, "*output"]:
        """The interaction order that the model needs: the paper's class `A_s`.

        It is the least `s` such that components of up to `s` inputs hold 99% of the emulator's
        variance.
        """
        from_here = self.order_shares[..., ::-1].cumsum(axis=-1)
        return (from_here > _NEGLIGIBLE).sum(axis=-1, dtype=np.int32)

    @property
    def runs(self) -> int:
        """The number of model runs, failed ones included."""
        if self._sample is None:
            return self._source.runs
        return self._source.runs + self._sample.runs

    @property
    def failed(self) -> Int[Array, ""]:
        """How many runs gave NaN or infinity."""
        if self._sample is None:
            return self._source.failed
        return self._source.failed + self._sample.failed

    @property
    def failed_point(self) -> Float[Array, " d"]:
        """The first point that failed, or NaN."""
        if self._sample is None:
            return self._source.failed_point
        where = np.where if isinstance(self._source.failed_point, np.ndarray) else jnp.where
        own, sampled = self._source.failed_point, self._sample.failed_point
        return cast(Array, where(self._source.failed[..., None] > 0, own, sampled))

    @property
    def constant(self) -> Bool[Array, "*output"]:
        """Whether each output is constant up to rounding."""
        flags = (self._source if self._sample is None else self._sample).constant
        return flags if self._weights is None else flags.all()

    @property
    def heavy_tails(self) -> Bool[Array, "*output"]:
        """Whether much of each output's variance lies where no run has been."""
        flags = (self._source if self._sample is None else self._sample).heavy_tails
        return flags if self._weights is None else flags.any()

    def _labels(self) -> Labels | None:
        return None if isinstance(self._source, ByOutput) else self._source.labels

    def _inputs(self) -> object:
        return names_of(self._source)

    def _doubts_about_runs(self) -> tuple[str, ...]:
        return doubts_of(self._source)[0]

    def _doubts(self) -> Iterator[str]:
        about_runs, own = doubts_of(self._source)
        yield from about_runs
        if self._sample is None:
            yield from own
        else:
            sampled = doubts_of(self._sample)[1]
            yield from sampled
            taken = f"Of the emulator, which took only the first {self._source.runs:,} runs"
            yield from (f"{taken}: {doubt}" for doubt in own if doubt not in sampled)
        yield from self._shortfall

    @property
    def aggregate(self) -> "SobolIndices[E]":
        """The indices of all outputs together, each weighted by its variance."""
        if self.variance.ndim == 0:
            return self
        shares = {name: getattr(self, name) for name in _SHARES}
        pooled = jax.tree.map(lambda values: pool(values, self.variance), shares)
        return dataclasses.replace(
            self, **pooled, variance=self.variance.sum(), _weights=self.variance
        )

    def group(self, names: str | Sequence[str | int]) -> GroupIndices:
        """The first-order and the total index of a set of inputs.

        Args:
            names: Names of inputs, names of groups from `Inputs.groups`, or 0-based positions.
        """
        chosen = members(self._source.inputs, names)
        with waiting("Computing the indices of a group"):
            found = for_each(
                lambda fit: fit.compute_once(group_indices, chosen, choose_route(fit)), self._source
            )
        if self._sample is not None and (sampled := measured_group(self._sample, chosen)):
            found = call_once(weigh_sets, found, sampled)[0]
        if self._weights is None:
            return found
        return jax.tree.map(functools.partial(pool, variance=self._weights), found)

    def report(self, path: PathLike, *, above: Limits = None, below: Limits = None) -> None:
        """Write the findings as one HTML page; see `Emulator.report`."""
        hooks.write_report(self, path, above, below)

    def _title(self) -> str:
        whole = self.aggregate
        title = f"Sobol' indices from {self.runs:,} runs"
        if np.all(self.constant):
            return title
        title += f": q2 = {float(whole.q2):.4f}"
        if self._sample is not None:
            title += f" for an emulator of the first {self._source.runs:,}"
        if self._pairs is not None:
            title += f", interaction order {int(whole.order)}"
        if whole.noise >= SHOWN_NOISE:
            title += f", noise {float(whole.noise):.3f} of the variance"
        if self.converged:
            title += ", within the tolerance"
        return title

    def _reading_notes(self) -> list[str]:
        if self._pairs is not None:
            return []
        return [
            "The inputs are dependent: rank them by shapley. main is what an input tells of the "
            "output, through the inputs that go with it too; total is what the others cannot tell."
        ]

    def _columns(self) -> dict[str, Array]:
        names = ["main", "main_interval", "total", "total_interval", "shapley"]
        if self._pairs is None:
            names.append("shapley_interval")
        return {name: getattr(self, name) for name in names}

    def _largest_pairs(self) -> list[Table]:
        if self._pairs is None:
            return []
        first, second = np.triu_indices(len(self.names), 1)
        values = np.asarray(self.pairs)[first, second]
        shown = [k for k in np.argsort(-values)[:_SHOWN_PAIRS] if values[k] >= _LEAST_PAIR]
        if not shown:
            return []
        labels = [f"{self.names[first[k]]}, {self.names[second[k]]}" for k in shown]
        return [Table("largest pairs", labels, {"interaction": values[shown]})]

    def _further_tables(self) -> list[Table]:
        return [*self._largest_pairs(), *group_table(self._source.inputs, self.group)]


def indices_of(emulator: P, runs: ModelRuns | None = None) -> SobolIndices[P]:
    """All the indices of single inputs and of pairs; `runs` are any the emulator did not take."""
    fit = cast(FittedSurrogate, surrogate_of(emulator))
    route = choose_route(fit) if runs is None else False
    effort = Effort.SMALL_ARRAYS if route else Effort.MANY_STEPS
    with waiting("Computing the indices"):
        fields = fit.compute_once(result_fields, route, runs, effort=effort)
    return SobolIndices(names=fit.inputs.names, q2=fit.q2, emulator=emulator, **fields)


def with_sample(result: SobolIndices[E], sample: SampledIndices) -> SobolIndices[E]:
    """An emulator's indices, weighed against those that sampling gives from further runs."""
    own, sampled = singles_of(result), singles_of(sample)
    shapley, is_independent = (result.shapley, result.shapley_interval), result._pairs is not None
    fields = call_once(weigh_shares, own, sampled, *shapley, sample.noise, is_independent)
    return dataclasses.replace(
        result, **fields, noise=sample.noise, variance=sample.variance, _sample=sample
    )


def with_key(result: SobolIndices[E], key: PRNGKeyArray) -> SobolIndices[E]:
    """The result, remembering the key of its study for a report."""
    return dataclasses.replace(result, _key=jax.random.key_data(key))


def key_of(result: SobolIndices[E]) -> list[int] | None:
    """The data of that key."""
    return None if result._key is None else np.asarray(result._key).tolist()


def join_indices(outputs: Outputs, each: Sequence[SobolIndices[E]], emulator: E) -> SobolIndices[E]:
    """The result for the whole output, from one for each of its parts."""
    if isinstance(outputs, Part):
        return each[0]
    arrays = [{name: getattr(one, name) for name in (*_SHARES, "variance")} for one in each]
    whole = dataclasses.replace(each[0], **join(outputs, arrays), emulator=emulator)
    return cast(SobolIndices[E], ByOutput(outputs, tuple(each), whole))
