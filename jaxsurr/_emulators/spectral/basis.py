"""Orthonormal functions of each input: polynomials of one of four variables, with one break.

The variables are the standardised input, its distribution function `u`, its normal score, and
`cos(pi u)`, whose polynomials are the cosines. Stored files rely on these definitions.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import is_double, xp
from jaxsurr._backend.primitives import cholesky, ndtri, set_at, solve_lower
from jaxsurr._backend.programs import call_differentiating
from jaxsurr._emulators.spectral.tuning import TUNING
from jaxsurr._inputs.joint import JointLaw

# A family is one of the four variables, or the first of them with a kink or a jump.
VARIABLES, FAMILIES = 4, 6
KINK, JUMP = 4, 5
_LARGEST = 1e9  # keeps polynomials finite far out in a heavy tail


class Basis(NamedTuple):
    """Functions of mean 0 and variance 1, as `mix` times the polynomials, a hinge and a step."""

    family: Int[Array, " d"]
    recurrence: Float[Array, "d degree 2"]
    knot: Float[Array, " d"]
    mix: Float[Array, "d degree degree+3"]

    def series(self, coefficients: Float[Array, "d degree"], t: Float[Array, "d n"]) -> Array:
        """A sum of each input's functions, by Clenshaw's recurrence, with no table in memory."""
        raw = xp.sum(coefficients[:, :, None] * self.mix, axis=1).T[:, :, None]
        centres, norms = self.recurrence.T[..., None]
        now, after = raw[-3], 0
        for k in reversed(range(len(norms))):
            scaled = now * (1 / norms[k])
            now, after = raw[k] + (t - centres[k]) * scaled - after * norms[k], scaled
        hinge, step = breaks(t, self.knot[:, None])
        return now + raw[-2] * hinge + raw[-1] * step

    def __call__(self, t: Float[Array, "d n"]) -> Float[Array, "d degree n"]:
        extra = xp.stack(breaks(t, self.knot[:, None]), axis=1)
        return self.mix @ xp.concatenate([polynomials(t, self.recurrence), extra], axis=1)


class RunTables(NamedTuple):
    """Each input's four variables and their polynomials at the runs, which all fits share.

    The layers are the values, then with gradients the slopes.
    """

    inputs: JointLaw
    recurrences: Float[Array, "4 d degree 2"]
    variables: Float[Array, "d 4 layers n"]
    polynomials: Float[Array, "d 4 degree+1 layers n"]
    order: Int[Array, "d n"]  # sorts each input
    allowed: Int[Array, "d 6"]  # how many functions of each family a fit may use

    def tabulate(self, basis: Basis) -> Float[Array, "layers d degree n"]:
        """The functions of a basis at the runs."""
        smooth = of_family(self.polynomials.swapaxes(0, 1), basis.family)
        extra = loops.vmap(layered_breaks)(self.variables[:, 0], basis.knot)
        return basis.mix[None] @ xp.moveaxis(xp.concatenate([smooth, extra], axis=1), 2, 0)


def of_family(options: Sequence[Array] | Array, family: Int[Array, " d"]) -> Float[Array, "d ..."]:
    """For each input, the option that belongs to its family's variable."""
    family = family.reshape(-1, *[1] * (options[0].ndim - 1))
    chosen = options[0]
    for k in range(1, VARIABLES):
        chosen = xp.where(family == k, options[k], chosen)
    return chosen


def standardise(inputs: JointLaw, x: Float[Array, "n all"]) -> Float[Array, "d n"]:
    """The varying inputs, in standard deviations from their means."""
    mean, std = inputs.narrow(inputs.mean), inputs.narrow(inputs.std)
    return (inputs.narrow(x).T - mean[:, None]) / std[:, None]


def _score_edge(inputs: JointLaw) -> Float[Array, "d 1"]:
    """A bounded input is asked for at its very ends, where the score must stay moderate."""
    bounded = inputs.narrow(xp.isfinite(inputs.high - inputs.low))
    return xp.where(bounded, 1e-4, 1e-15)[:, None]


def variables(
    inputs: JointLaw, x: Float[Array, "n all"], families: Int[Array, "..."] | None = None
) -> list[Float[Array, "d n"]]:
    """The four variables of each varying input. Those unused by `families` are not computed."""
    standard = standardise(inputs, x)

    def for_families(kinds: list[int], make: Callable[[], Array]) -> Array:
        if families is None:
            return make()
        return loops.cond(xp.isin(families, np.array(kinds)).any(), make, lambda: standard)

    def score() -> Array:
        edge = _score_edge(inputs).astype(u.dtype)
        return ndtri(xp.minimum(edge + (1 - 2 * edge) * u, 1 - xp.finfo(u.dtype).epsneg))

    u = for_families([1, 2, 3], lambda: inputs.narrow(inputs.cdf(x)).T)
    cosine = for_families([3], lambda: -xp.cos(xp.pi * u))
    return [standard, 2 * u - 1, for_families([2], score), cosine]


def _slopes_of_cdf(inputs: JointLaw, x: Float[Array, "n all"]) -> Float[Array, "n all"]:
    """A tabulated law's `pdf` is only near this."""
    return jax.jvp(inputs.cdf, (x,), (xp.ones_like(x),))[1]


def variable_slopes(
    inputs: JointLaw, x: Float[Array, "n all"], t: Float[Array, "4 d n"]
) -> Float[Array, "4 d n"]:
    """The slope of each of the `variables`, whose values are `t`, along its own input."""
    density = inputs.narrow(call_differentiating(_slopes_of_cdf, inputs, x)).T
    of_standard = xp.ones_like(density) / inputs.narrow(inputs.std)[:, None]
    of_score = (1 - 2 * _score_edge(inputs)) * (2 * np.pi) ** 0.5 * xp.exp(t[2] ** 2 / 2)
    of_cosine = np.pi * xp.cos(np.pi / 2 * t[1])
    return xp.stack([of_standard, 2 * density, of_score * density, of_cosine * density])


def polynomials(
    t: Float[Array, "*batch n"],
    recurrence: Float[Array, "*batch degree 2"],
    slopes_of: Float[Array, "*batch degree+1 n"] | None = None,
) -> Float[Array, "*batch degree+1 n"]:
    """Orthonormal polynomials from degree 0 up, by their three-term recurrence.

    Given those as `slopes_of`, it gives their slopes, whose recurrence has one more term.
    """

    def step(pair: tuple[Array, Array], item: tuple) -> tuple[tuple[Array, Array], Array]:
        (before, now), (row, value) = pair, item
        centre, norm = row[..., :1], row[..., 1:]
        if value is not None:
            before = before - value
        after = xp.clip(((t - centre) * now - before) / norm, -_LARGEST, _LARGEST)
        return (norm * now, after), now

    rows, zero = xp.moveaxis(recurrence, -2, 0), xp.zeros_like(t)
    first, values = xp.ones_like(t), None
    if slopes_of is not None:
        first, values = zero, xp.moveaxis(slopes_of, -2, 0)
    found = loops.scan(step, (zero, first), (xp.concatenate([rows, rows[-1:]]), values))[1]
    return xp.moveaxis(found, 0, -2)


def breaks(t: Array, knot: Array) -> tuple[Array, Array]:
    """A hinge and a step at `knot`, both 0 on the side that holds the mean."""
    past = xp.where(knot > 0, t - knot, knot - t)
    return xp.where(past > 0, past, 0), (past > 0).astype(t.dtype)


def layered_breaks(
    t: Float[Array, "layers n"], knot: Float[Array, ""]
) -> Float[Array, "2 layers n"]:
    """The hinge and the step, with their slopes if `t` has them."""
    if len(t) == 1:
        return xp.stack(breaks(t, knot))
    hinge, step = breaks(t[0], knot)
    slope = step * xp.where(knot > 0, t[1], -t[1])
    return xp.array([[hinge, slope], [step, xp.zeros_like(step)]])


@functools.cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def quadrature(inputs: JointLaw) -> tuple[Float[Array, "m all"], Float[Array, " m"]]:
    """Nodes and weights for each input's own expectations, evenly spaced in `asinh(score)`."""
    from scipy import special

    reach = 8.0 if is_double(inputs.mean) else 5.2  # where 1 - u has no digits left
    grid = np.linspace(-1, 1, 512) * np.arcsinh(reach)
    weights = np.cosh(grid) * np.exp(-0.5 * np.sinh(grid) ** 2)
    u = np.repeat(special.ndtr(np.sinh(grid))[:, None], inputs.dim, axis=1)
    return inputs.quantile(u), xp.asarray(weights / weights.sum(), float)


def recurrences(
    t: Float[Array, "*batch m"], weights: Float[Array, " m"], degree: int
) -> tuple[Float[Array, "*batch degree 2"], Float[Array, "*batch degree"]]:
    """The recurrence (Stieltjes' method) and the kurtosis of a rule's orthonormal polynomials."""

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        before, now = pair
        centre = xp.sum(t * now**2, axis=-1, keepdims=True)
        after = (t - centre) * now - before
        norm = xp.sqrt(xp.sum(after**2, axis=-1, keepdims=True) + 1e-20)
        fourth = xp.sum((after / norm) ** 4 * inverse, axis=-1, keepdims=True)
        return (norm * now, after / norm), xp.concatenate([centre, norm, fourth], axis=-1)

    start = xp.zeros_like(t), xp.broadcast_to(xp.sqrt(weights), t.shape)
    inverse = xp.broadcast_to(1 / weights, t.shape)
    found = xp.moveaxis(loops.scan(step, start, length=degree)[1], 0, -2)
    return found[..., :2], found[..., 2]


def count_allowed(kurtosis: Float[Array, "4 d degree"], n: int) -> Int[Array, "d 6"]:
    """How many functions of each family `n` runs can pin down; all, if the input has no tails."""
    degree = kurtosis.shape[-1]
    position = np.arange(degree, dtype=np.int32)[None, None]
    limit = max(TUNING.max_kurtosis, n / TUNING.runs_per_kurtosis)
    ruled_by_tails = (kurtosis > limit) & (position > 0)
    counts = xp.min(xp.where(ruled_by_tails, position, degree), axis=-1).T
    # A kink adds the hinge to the plain polynomials, and a jump the step too.
    counts = xp.concatenate([counts, counts[:, :1] + 1, counts[:, :1] + 2], axis=1)
    return xp.where(counts[:, :1] < TUNING.light_tail_degree, counts, degree)


def orderings(degree: int) -> np.ndarray:
    """For each family, which of the polynomials, hinge and step it uses, the simplest first."""
    hinge, step, rest = degree + 1, degree + 2, range(2, degree - 1)
    smooth = [list(range(degree + 1))] * VARIABLES
    return np.array([*smooth, [0, 1, hinge, *rest, step], [0, step, 1, hinge, *rest]])


def make_basis(
    inputs: JointLaw,
    options: Float[Array, "4 d degree 2"],
    family: Int[Array, " d"],
    knot: Float[Array, " d"],
) -> Basis:
    """Orthonormalise each input's family, given the recurrences of all four variables."""
    degree, recurrence = options.shape[2], of_family(options, family)
    # The hinge and the step are integrated over the side of the knot where they are smooth.
    at_knot = inputs.cdf(inputs.mean + inputs.std * inputs.spread(knot))
    end = inputs.spread(xp.where(knot > 0, 1.0, 0.0))
    nodes, weights = gauss_legendre(96)
    nodes, weights = (xp.asarray(a, float) for a in (nodes**4, 4 * nodes**3 * weights))
    edge = xp.finfo(knot.dtype).epsneg  # the nodes crowd towards the end, where a tail may be
    u = xp.clip(end[None] + (at_knot - end)[None] * nodes[:, None], edge, 1 - edge)
    weights = inputs.narrow(xp.abs(at_knot - end))[:, None] * weights[None]
    t = standardise(inputs, inputs.quantile(u))
    extra = xp.stack([xp.abs(t - knot[:, None]), xp.ones_like(t)], axis=1)
    raw = xp.concatenate([polynomials(t, recurrence), extra], axis=1)
    moments = xp.einsum("jam,jbm->jab", raw, extra * weights[:, None])

    identity = xp.eye(degree + 3, dtype=t.dtype)
    gram = xp.broadcast_to(identity, (len(knot), degree + 3, degree + 3))
    gram = set_at(set_at(gram, np.s_[:, :, -2:], moments), np.s_[:, -2:], moments.mT)
    used = identity[xp.asarray(orderings(degree))[family]]
    gram = used @ gram @ used.mT
    gram = gram * (1 + 8 * xp.finfo(t.dtype).eps * identity[None, :-2, :-2])
    mix = solve_lower(cholesky(gram), used)[:, 1:]
    return Basis(family, recurrence, knot, xp.nan_to_num(mix))
