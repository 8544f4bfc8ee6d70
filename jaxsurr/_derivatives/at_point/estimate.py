"""`Estimate`: derivatives at a point, with their errors."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxsurr._core.diagnostics import Result

_MOST_SHOWN = 50  # entries of an array in print


class Estimate(Result):
    """Derivatives at a point, and how wrong they may be.

    Attributes:
        value: The derivatives: the output's axes first, then those of the inputs or subsets.
        error: For each value, one standard error that covers sampling, rounding, noise and
            truncation. It is infinite where the runs give no ground for one, and never zero.
        runs: The number of times the model was run.
        subsets: The labels of the last axis, from `cross_partials`; otherwise `None`.
        step: The step in each input that moved, as one flat array.
        noise: The noise in each output, as given or measured, and at least its rounding.
        constant: Whether the output was the same all along every line.
        unresolved: Whether the runs show that the steps were too long for the model, and no
            shorter ones settled the matter. The errors concerned are then infinite. With complex
            nodes: whether the model proved not to be analytic there. The values are then NaN.
        failed: The number of runs that gave NaN or infinity.
        failed_point: One of their points as a flat array, or NaN.

    Examples:
        >>> import jax, jaxsurr as js
        >>> f = js.blackbox(lambda p: p["mass"] * p["speed"] ** 2 / 2)
        >>> estimate = js.gradient(f, {"mass": 2.0, "speed": 3.0}, key=jax.random.key(0))
        >>> print(estimate.value["speed"].round(3), estimate.error["speed"] < 1e-6)
        6.0 True
    """

    value: PyTree
    error: PyTree
    runs: int = eqx.field(static=True)
    subsets: tuple[tuple[int, ...], ...] | None = eqx.field(static=True)
    step: Float[Array, " d"]
    noise: Float[Array, "*output"]
    constant: Bool[Array, ""]
    failed: Int[Array, ""]
    failed_point: Float[Array, " inputs"]
    # Released programs pass the fields above by position, so any later one needs a default.
    unresolved: Bool[ArrayLike, ""] = np.False_
    # Whether a Hessian has an error off its diagonal that rivals the diagonal itself.
    _swamped: Bool[ArrayLike, ""] = np.False_
    # See `Allocation.cannot_check_step`.
    _unchecked: bool = eqx.field(static=True, default=False)
    # Whether this is a gradient from `Scheme(sparse=True)`, or one that could have been.
    _is_shrunk: bool = eqx.field(static=True, default=False)
    _could_be_shrunk: bool = eqx.field(static=True, default=False)
    _is_complex: bool = eqx.field(static=True, default=False)

    def _doubts_of_complex_nodes(self, unknown: int) -> Iterator[str]:
        if np.any(self.unresolved):
            yield (
                f"The runs at complex points are not those of an analytic function, so {unknown:,} "
                "of the derivatives are NaN. Either the model is not analytic as written (abs, "
                "max, norm, conj, softplus, a cast to float) or is noisy: leave out complex=True. "
                "Or a pole or a branch cut lies inside the circle of nodes: give the distance to "
                "it as js.Scheme(scale=...), or a smaller step."
            )
        if self._unchecked:
            yield (
                f"{self.runs:,} runs cannot show whether the model is analytic as written. If it "
                "is not (abs, max, norm, a cast to float), this gradient is wrong: allow one more "
                "run."
            )

    def _doubts_of_few_runs(self) -> Iterator[str]:
        """Whether a gradient from fewer runs than inputs is mostly error."""
        value, error = (
            np.concatenate([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)])
            for tree in (self.value, self.error)
        )
        known = np.isfinite(value) & np.isfinite(error)
        size, error = math.hypot(*value[known]), math.hypot(*error[known])
        if np.any(self.constant):
            return
        if self._could_be_shrunk and error > size / 2**0.5:  # its square is half error or more
            yield (
                f"From {self.runs:,} runs this gradient is mostly sampling error. If a few inputs "
                "matter far more than the rest, pass scheme=js.Scheme(sparse=True). Otherwise "
                "allow more runs than there are inputs."
            )
        if self._is_shrunk and error > size / 2:
            yield (
                f"The gradient is not sparse enough for {self.runs:,} runs, or the model is too "
                f"noisy: the error is about {error / math.hypot(size, error):.0%} of its norm, and "
                "most entries are shrunk towards 0. Allow more runs."
            )

    def _doubts(self) -> Iterator[str]:
        errors = [np.asarray(leaf) for leaf in jax.tree.leaves(self.error)]
        unknown = sum(int(np.isinf(error).sum()) for error in errors)
        is_unresolved = np.any(self.unresolved)
        if self._is_complex:
            yield from self._doubts_of_complex_nodes(unknown)
        elif is_unresolved:
            yield (
                f"The differences did not converge in {self.runs:,} runs, so {unknown:,} of the "
                "derivatives have an infinite error. The model has a kink, a jump, a narrow peak "
                "or a fast wave within a step of x, or is noisy or rounded. Give the length over "
                "which it is smooth as js.Scheme(scale=...), or its noise as js.Scheme(noise=...). "
                "Without runs= and outside jit, the steps shrink as far as they can."
            )
        if unknown and np.any(np.asarray(self.step) == 0):
            yield (
                "The bounds leave some inputs no room to move: their derivatives are given as 0, "
                "with an infinite error."
            )
        elif unknown and not is_unresolved:
            yield (
                f"{self.runs:,} runs cannot say how wrong {unknown:,} of the derivatives are, so "
                "their error is infinite: allow more runs."
            )
        if self._unchecked and not (unknown or self._is_complex):
            yield (
                f"{self.runs:,} runs cannot show whether the step suits the model, so the error "
                "holds only if the model is smooth over about max(|x| / 4, 1) in each input: allow "
                "one more run, or give bounds or js.Scheme(scale=...)."
            )
        if np.any(self._swamped):
            yield (
                "An error off the Hessian's diagonal is large beside the diagonal itself, so its "
                "inverse and its eigenvalues may be far off: allow more runs, or give each "
                "input's scale as js.Scheme(scale=...)."
            )
        if np.any(self.constant):
            yield (
                "The output is constant at every step tried. If it is rounded or moves in jumps, "
                "give its resolution as js.Scheme(noise=...), or a longer step."
            )
        if self._is_shrunk or self._could_be_shrunk:
            yield from self._doubts_of_few_runs()

    def _text(self) -> str:
        value, error = jax.tree.map(np.asarray, (self.value, self.error))
        title = f"Estimate from {self.runs:,} runs"
        if self.subsets is not None:
            title += f"\nsubsets: {', '.join(map(str, self.subsets[:_MOST_SHOWN]))}"
            title += ", ..." * (len(self.subsets) > _MOST_SHOWN)
        return f"{title}\nvalue: {_show(value, None)}\nerror: {_show(error, '{:.1e}'.format)}"


def _show(tree: PyTree, style: Callable[[float], str] | None) -> str:
    formatter: Any = {"float_kind": style} if style else None
    with np.printoptions(formatter=formatter, threshold=_MOST_SHOWN):
        if isinstance(tree, np.ndarray):
            return np.array2string(tree, prefix="value: ")
        return eqx.tree_pformat(tree, short_arrays=False)
