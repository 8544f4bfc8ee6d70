"""`Estimate`: derivatives at a point, with their errors."""

from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsurr._core.diagnostics import Result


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
        failed: The number of runs that gave NaN or infinity.
        failed_point: One of their points as a flat array, or NaN.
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

    def _doubts(self) -> Iterator[str]:
        found = []
        errors = [np.asarray(leaf) for leaf in jax.tree.leaves(self.error)]
        unknown = sum(int(np.isinf(error).sum()) for error in errors)
        if unknown and np.any(np.asarray(self.step) == 0):
            found.append(
                "The bounds leave some inputs no room to move: their derivatives are given as 0, "
                "with an infinite error."
            )
        elif unknown:
            found.append(
                f"{self.runs:,} runs cannot say how wrong {unknown:,} of the derivatives are, so "
                "their error is infinite: allow more runs."
            )
        if np.any(self.constant):
            found.append(
                "The output is constant at every step tried. If it is rounded or moves in jumps, "
                "give its resolution as js.Scheme(noise=...), or a longer step."
            )
        yield from found

    def _text(self) -> str:
        value, error = jax.tree.map(np.asarray, (self.value, self.error))
        title = f"Estimate from {self.runs:,} runs"
        return f"{title}\nvalue: {_show(value, 8)}\nerror: {_show(error, 1)}"


def _show(tree: PyTree, digits: int) -> str:
    if isinstance(tree, np.ndarray):
        return np.array2string(tree, precision=digits, threshold=50, prefix="value: ")
    with np.printoptions(precision=digits, threshold=50):
        return eqx.tree_pformat(tree, short_arrays=False)
