"""Pick-freeze estimates of a function's variances, for independent inputs.

Of two points `A` and `B`, `AB` is `A` with a set's coordinates from `B`, and `BA` is the reverse.
With the changes `a = f(AB) - f(A)` and `b = f(B) - f(BA)`, the set's total variance is
`E[a^2 + b^2] / 4` and its main variance is `E[a b] / 2`. Each set has its own estimate of the whole
variance too, from the same four values. So on every sample, a main index is at most its total one,
and an index near 0 or 1 has almost no error.
"""

from jaxtyping import Array, Bool, Float, Int

from jaxsurr._backend.arrays import xp
from jaxsurr._emulators.shares import Variances


def swapped(
    first: Float[Array, "n d"], second: Float[Array, "n d"], sets: Bool[Array, "sets d"]
) -> Float[Array, "rows n d"]:
    """`A`, `B`, then `AB` for each set, then `BA` for each."""
    masks = xp.concatenate([xp.zeros_like(sets[:1]), xp.ones_like(sets[:1]), sets, ~sets])
    return xp.where(masks[:, None], second[None], first[None])


def chain(
    first: Float[Array, "n d"], second: Float[Array, "n d"], places: Int[Array, "n d"]
) -> Float[Array, "d-1 n d"]:
    """The points between `A` and `B`, where the inputs change one by one, each at its place."""
    steps = xp.arange(1, first.shape[1], dtype=places.dtype)[:, None, None]
    return xp.where(places[None] < steps, second[None], first[None])


def mean_over_points(values: Float[Array, "rows n outputs"]) -> Float[Array, "rows outputs"]:
    """A mean as a matrix product, which on a CPU is ten times faster than XLA's own reduction."""
    count = values.shape[1]
    return xp.einsum("rno,n->ro", values, xp.full(count, 1 / count, values.dtype))


def _changes(values: Float[Array, "rows n outputs"]) -> tuple[Array, Array]:
    sets = len(values) // 2 - 1
    return values[2 : 2 + sets] - values[:1], values[1:2] - values[2 + sets :]


def set_variances(values: Float[Array, "rows n outputs"]) -> Variances:
    """The estimates from the values at the `swapped` points."""
    a, b = _changes(values)
    apart = values[1:2] - values[:1]
    whole = (apart**2 + (a + b - apart) ** 2) / 4
    return Variances(
        *(mean_over_points(part).T for part in (whole, a * b / 2, (a * a + b * b) / 4))
    )


def pair_variances(values: Float[Array, "rows n outputs"]) -> Float[Array, "outputs d d"]:
    """The variance of each interaction of two inputs, where the sets are the single inputs.

    `AB` of one input and `BA` of another agree in just those two.
    """
    a, b = _changes(values)
    pairs = -xp.einsum("ino,jno->oij", a, b) / a.shape[1]
    return xp.where(xp.eye(len(a), dtype=bool)[None], 0, (pairs + pairs.mT) / 2)


def joint_variances(
    values: Float[Array, "rows n outputs"],
    between: Float[Array, "d-1 n outputs"],
    places: Int[Array, "n d"],
) -> Float[Array, "outputs d"]:
    """Each input's Shapley effect less its main effect, from the values on the `chain`.

    An input's change along the chain, times `a`, estimates its gain when it joins the inputs that
    change later (Goda, 2021); times `b`, the earlier ones. Their mean splits every pair evenly,
    whatever the order.
    """
    a, b = _changes(values)
    steps = xp.diff(xp.concatenate([values[:1], between, values[1:2]]), axis=0)
    own = xp.take_along_axis(steps, places.T[..., None], axis=0)
    return (own * (a + b) / 4 - a * b / 2).mean(axis=1).T
