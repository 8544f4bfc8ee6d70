"""The random directions along which a model is differenced: the paper's `V` (section 3.1)."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsurr._designs import walsh
from jaxsurr._designs.stencils import Stencil, accuracy, gamma, is_rough

INDEPENDENT = ("uniform", "normal", "signs")
KINDS = ("orthogonal", "coordinate", *INDEPENDENT)


def variance(kind: str, d: int) -> float:
    """The mean square of one entry of `draw`: the paper's `sigma**2`."""
    return {"uniform": 1 / 3, "coordinate": 1 / d}.get(kind, 1.0)


def magnitude(kind: str) -> float:
    """The largest absolute value that an entry of `draw` can take."""
    return math.inf if kind == "normal" else 1.0


def width(kind: str, d: int, stencil: Stencil, order: int) -> float:
    """The factor on `draw`: for uniform entries the paper's `xi`, which frees the bias of `d`.

    The two formulas follow Corollary 2 and Corollary 1.
    """
    if kind != "uniform":
        return 1.0
    nodes, weights = stencil.solve(order)
    if is_rough(stencil):
        return 1 / (d * gamma(nodes, weights, order + 1))
    power = accuracy(nodes, weights, order, stride=2)
    return d**-0.5 * max(1.0, gamma(nodes, weights, order + power)) ** (-1 / power)


def draw(kind: str, key: PRNGKeyArray, n: int, d: int, order: int = 1) -> Float[Array, "n d"]:
    """`n` directions. Orthogonal ones come in blocks that separate all subsets up to `order`."""
    if kind == "uniform":
        return jax.random.uniform(key, (n, d), minval=-1, maxval=1)
    if kind == "normal":
        return jax.random.normal(key, (n, d))
    if kind == "signs":
        return walsh.random_signs(key, (n, d))
    if kind == "coordinate":
        return jax.nn.one_hot(jnp.arange(n) % d, d)
    labels, bits = walsh.labels(d, order, mirrored=False)
    rows = jnp.arange(n, dtype=jnp.uint32)
    size = min(2**bits, n)
    flips = walsh.random_signs(key, (-(-n // size), d))[rows // size]
    salt = jax.random.bits(jax.random.fold_in(key, 1), (4,), jnp.uint32)
    return flips * walsh.entries(walsh.shuffle(rows, bits, salt)[:, None], labels[None])
