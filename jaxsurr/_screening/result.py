"""The result of a screening."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._core.diagnostics import name_some
from jaxsurr._core.subsets import list_subsets
from jaxsurr._core.subspace import ActiveSubspace, active_subspace
from jaxsurr._names.labels import Labels
from jaxsurr._names.tables import IndexTable, Table


class Screening(IndexTable):
    """Main indices, and upper bounds on total indices, as shares of the output's variance.

    Arrays have the output's axes first. Each `*_interval` adds a last axis `(low, high)`, at 95%.
    An estimate may fall below 0 or above 1; a bound often lies above 1.

    Attributes:
        names: The inputs.
        main: The share of each input alone.
        total_bound: An upper bound on the share of each input with all its interactions.
        interaction: The share of each of `subsets`, beyond that of its parts. Empty at order 1.
        interaction_bound: An upper bound on the shares of all the sets that hold a subset.
        variance: The variance of the output.
        runs: The number of model runs.
        failed: How many of them gave NaN or infinity.
        failed_point: One of those, or NaN.
        constant: Whether the output is constant up to rounding; its indices are then 0.
        jump: Whether the output changes in ways that its derivatives do not explain.
        noisy: Whether noise or rounding in the output shows in the derivatives.
        heavy_tails: Whether a single point carries much of the variance or of a bound.

    Examples:
        >>> import jax, jaxsurr as js
        >>> inputs = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}
        >>> result = js.screen(lambda x: x[0] + 2 * x[1], inputs, key=jax.random.key(0), runs=1024)
        >>> highest = result.total_bound_interval[:, 1]
        >>> [name for name, bound in zip(result.names, highest) if bound < 0.01]  # safe to fix
        ['c']
    """

    names: tuple[str, ...] = eqx.field(static=True)  # pyright: ignore[reportIncompatibleMethodOverride]
    main: Float[Array, "*output d"]
    main_interval: Float[Array, "*output d 2"]
    total_bound: Float[Array, "*output d"]
    total_bound_interval: Float[Array, "*output d 2"]
    interaction: Float[Array, "*output subsets"]
    interaction_interval: Float[Array, "*output subsets 2"]
    interaction_bound: Float[Array, "*output subsets"]
    interaction_bound_interval: Float[Array, "*output subsets 2"]
    variance: Float[Array, "*output"]
    runs: int = eqx.field(static=True)
    failed: Int[Array, ""]
    failed_point: Float[Array, " d"]
    constant: Bool[Array, "*output"]
    jump: Bool[Array, "*output"]
    noisy: Bool[Array, "*output"]
    heavy_tails: Bool[Array, "*output"]
    _jump_at: Bool[Array, "*output d"]
    # One or two estimates of the scaled gradient at some points, over the root of their count.
    _gradients: Float[Array, "*output factors d points"]
    _order: int = eqx.field(static=True)
    _aggregate: "Screening | None" = None
    _guessed: Float[Array, "*output"] | None = None  # the bounds' share that sparse runs left open
    _notes: tuple[str, ...] = eqx.field(static=True, default=())  # on rounding
    _point_notes: tuple[str, ...] = eqx.field(static=True, default=())  # on the points themselves
    _axis: Labels | None = eqx.field(static=True, default=None)

    @property
    def subsets(self) -> tuple[tuple[int, ...], ...]:
        """The sets of two or more inputs, by position, along the last axis of `interaction`."""
        return list_subsets(len(self.names), self._order)[len(self.names) :]

    @property
    def aggregate(self) -> "Screening":
        """The indices of all outputs together, each weighted by its variance."""
        if self._aggregate is None:
            return self
        return eqx.tree_at(lambda r: r._gradients, self._aggregate, self._gradients)

    def active_subspace(self) -> ActiveSubspace:
        """The eigenpairs of the mean outer product of gradients, summed over outputs."""
        gradients = jnp.asarray(self._gradients)
        gradients = gradients.reshape(-1, *gradients.shape[-3:])
        matrix = jnp.einsum("tin,tjn->ij", gradients[:, 0], gradients[:, -1], precision="highest")
        return active_subspace((matrix + matrix.T) / 2)

    def __getitem__(self, name: str) -> "Screening":
        raise TypeError("This model's outputs have no names: index a field, as in result.main[0].")

    def _labels(self) -> Labels | None:
        return self._axis

    def _doubts_about_runs(self) -> tuple[str, ...]:
        return self._point_notes

    def _doubts(self) -> Iterator[str]:
        def which(flags: np.ndarray | np.bool_) -> str:
            if np.size(flags) == 1:
                return "The output"
            first = np.argwhere(flags)[0].tolist()
            more = int(np.sum(flags)) - 1
            return f"Output {first}" + (f" (like {more} more)" if more else "")

        flags = self.constant, self.jump, self.noisy, self.heavy_tails
        constant, jump, noisy, heavy = map(np.asarray, flags)
        found = [*self._point_notes, *self._notes]
        if constant.any():
            found.append(f"{which(constant)} is constant, up to rounding: its indices are 0.")
        if jump.any():
            at = np.asarray(self._jump_at).reshape(-1, len(self.names)).any(axis=0)
            names = [self.names[j] for j in np.flatnonzero(at).tolist()]
            found.append(
                f"{which(jump)} changes in ways that its derivatives do not explain, as at a "
                f"jump{f' in {name_some(names)}' if names else ''}. Screening cannot measure that, "
                "so its indices and bounds may be wrong: use js.sobol."
            )
        if noisy.any() and not self._notes:
            found.append(
                f"{which(noisy)} has noise or rounding that shows at the size of the steps, "
                "and inflates the bounds: pass scheme=js.Scheme(noise='auto'), or use js.sobol."
            )
        if heavy.any():
            found.append(
                f"{which(heavy)} has heavy tails: one point carries much of the variance or of a "
                "bound, so the intervals may be too narrow. Use more runs, or a logarithm."
            )
        if self._guessed is not None and (is_open := np.asarray(self._guessed) > 0.25).any():
            found.append(
                f"{which(is_open)} has gradients that are not sparse enough for {self.runs:,} "
                "runs: over a quarter of the bounds' sum cannot be traced to particular inputs, so "
                "at most the largest are ranked rightly. Allow more runs."
            )
        lost = ~(np.isfinite(self.main) & np.isfinite(self.total_bound)).all(axis=-1)
        if lost.any():
            found.append(
                f"{which(lost)} has indices that are not finite: too many runs failed, or the "
                "inputs or outputs are too large or small for this precision: rescale them."
            )
        yield from found

    def _title(self) -> str:
        return f"Screening from {self.runs:,} runs"

    def _columns(self) -> dict[str, Array]:
        names = ("main", "main_interval", "total_bound", "total_bound_interval")
        return {name: getattr(self, name) for name in names}

    def _further_tables(self) -> list[Table]:
        if self._order == 1:
            return []
        labels = [" x ".join(self.names[j] for j in subset) for subset in self.subsets]
        names = [
            stem + end for stem in ("interaction", "interaction_bound") for end in ("", "_interval")
        ]
        return [Table("inputs", labels, {name: np.asarray(getattr(self, name)) for name in names})]
