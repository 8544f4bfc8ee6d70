"""What the processes are fitted to: a few outputs, or the principal components of many."""

import numpy as np
from jaxtyping import Array, Float

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import stop_gradient
from jaxsurr._emulators.process.tuning import TUNING


def reduce_outputs(
    y: Float[Array, "n slots outputs"],
) -> tuple[Float[Array, "groups n slots q"], Float[Array, "groups q outputs"]]:
    """Groups of targets, and the loadings that give the outputs back. Rows not in use are 0.

    The outputs are standardised, so that each step of a series is served alike.
    """
    n, _, outputs = y.shape
    if outputs <= TUNING.separate_outputs:
        return xp.moveaxis(y, -1, 0)[..., None], xp.eye(outputs, dtype=y.dtype)[:, None]
    count = min(n, outputs, sum(TUNING.bands))
    axes, sizes = _principal_axes(stop_gradient(y[:, 0]), count)
    # Scores of variance 1 suit the warp's tuning. An axis of mere rounding gets zeros.
    live = sizes > 100 * xp.finfo(y.dtype).eps ** 0.75 * sizes[0]
    scores = y @ (axes * xp.where(live, 1 / sizes, 0)[:, None]).T
    loadings = axes * xp.where(live, sizes, 0)[:, None]

    starts = [start for start in np.cumsum((0, *TUNING.bands[:-1])) if start < count]
    ends = [*starts[1:], count]
    places = np.array(starts)[:, None] + np.arange(max(np.subtract(ends, starts)))[None]
    places = np.where(places < np.array(ends)[:, None], places, count)  # `count` is the padding
    scores = xp.pad(scores, ((0, 0), (0, 0), (0, 1)))[:, :, places]
    return xp.moveaxis(scores, 2, 0), xp.pad(loadings, ((0, 1), (0, 0)))[places]


def _principal_axes(y: Float[Array, "n outputs"], count: int) -> tuple[Array, Array]:
    """The leading axes as rows, and the root mean square along each."""
    n, outputs = y.shape
    if min(n, outputs) <= 8 * count:
        _, sizes, axes = xp.linalg.svd(y, full_matrices=False)
        return axes[:count], sizes[:count] / n**0.5
    # A random sketch with one power step finds them at a cost that is linear in both sizes.
    sketch = y @ xp.asarray(np.random.RandomState(0).standard_normal((outputs, 4 * count)), y.dtype)
    span = xp.linalg.qr(y @ xp.linalg.qr(y.T @ sketch)[0])[0]
    _, sizes, axes = xp.linalg.svd(span.T @ y, full_matrices=False)
    return axes[:count], sizes[:count] / n**0.5
