"""From a user's `Scheme` to a layout and a step, for derivatives all over the inputs."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurr._backend.types import Scalar
from jaxsurr._core.checks import check_runs, is_whole
from jaxsurr._derivatives.at_sample.field import (
    Autodiff,
    Coordinate,
    Directional,
    Given,
    Layout,
    Shrunk,
)
from jaxsurr._derivatives.estimator import weight_tables
from jaxsurr._designs import perturbations, walsh
from jaxsurr._designs.scheme import Scheme
from jaxsurr._designs.stencils import Stencil
from jaxsurr._evaluation.evaluator import has_gradients
from jaxsurr._inputs.data import per_input
from jaxsurr._inputs.joint import JointLaw

# Steps are relative to an input's local spread, unless stated.
_SHORTEST_STEP = 1e-3  # indices need few digits, and a long step bears an offset or noise
# A difference of order k keeps its step above 2**(-bits / (k + 1)), so that it bears an output
# with about half the bits of float64.
_OUTPUT_BITS = 26
_NOISE_FACTOR = 1.5  # on the root of the relative noise; balances noise against bias
_LONGEST_STEP = 0.3  # beyond it, a difference is no longer local

MAX_COORDINATES = 2**26  # in the runs around one point
_LEAST_DIRECTIONS = 8  # of a sparse gradient


class Steps(NamedTuple):
    """Each step is `factor * scale`. Without a `scale`, it follows each input's local spread."""

    factor: Scalar
    scale: Array | None


def choose_layout(
    scheme: Scheme,
    d: int,
    order: int,
    directions: int | None,
    derivatives: str | None,
    copies: int | None = None,
) -> Layout:
    """One-sided differences, unless the scheme or `directions` asks for the paper's estimator.

    `copies` asks for that estimator, with so many independent estimates at each point.
    """
    if directions is not None and (not is_whole(directions) or directions < 1):
        raise ValueError(f"directions must be a whole number from 1 up, not {directions!r}.")
    if scheme.sparse:
        raise ValueError(
            "Scheme(sparse=True) suits js.gradient, the optimisers, and js.screen with its default "
            "method, order and derivatives: leave it out here."
        )
    if scheme.complex:
        raise ValueError(
            "Scheme(complex=True) is for derivatives at one point, such as js.gradient: leave it "
            "out here."
        )
    kind = scheme.perturbation
    if has_gradients(derivatives):
        given = (kind, scheme.stencil, scheme.step, scheme.scale, scheme.noise, directions)
        if any(option is not None for option in given):
            raise ValueError(
                f"derivatives={derivatives!r} takes no steps: leave out scheme= and directions=."
            )
        if derivatives == "autodiff":
            return Autodiff(d, order)
        if order > 1:
            raise ValueError(
                "derivatives='given' has first derivatives only, and so order 1. For interactions "
                "use js.sobol, which takes the same model."
            )
        return Given(d, order)
    if kind == "coordinate" and directions is not None:
        raise ValueError("The 'coordinate' perturbation has its own directions: leave them out.")
    plain = kind is None and directions is None and copies is None
    if scheme.stencil is None and (plain or kind == "coordinate"):
        layout = Coordinate(d, order)
    else:
        layout = _directional(scheme, d, order, directions, copies)
    if layout.runs * d > MAX_COORDINATES:
        raise ValueError(
            f"{layout.runs:,} runs around each point, of {d:,} inputs each, are past the limit of "
            f"{MAX_COORDINATES:,} numbers: lower the order, or use derivatives='autodiff'."
        )
    return layout


def _directional(
    scheme: Scheme, d: int, order: int, directions: int | None, copies: int | None
) -> Directional:
    """The paper's estimator, in two independent halves wherever it has sampling error."""
    kind, stencil = scheme.perturbation or "orthogonal", scheme.stencil or Stencil.central(2)
    if kind == "coordinate":
        if order > 1:
            raise ValueError("Above order 1, 'coordinate' takes no stencil: use 'orthogonal'.")
        count, halves = d, False
    elif copies is not None:
        count, halves = copies * (directions or 1), copies > 1
    elif kind == "orthogonal":
        block = 2 ** walsh.labels(d, order, mirrored=False)[1]
        count = directions or block
        halves = count % block > 0
    else:
        count, halves = directions or 2 * d, True
    tables = list(weight_tables(stencil, tuple(range(1, order + 1))).values())
    used = [node for node in tables[0] if any(table[node] for table in tables)]
    moves = [node for node in used if node != 0]
    return Directional(
        d,
        order,
        perturbation=kind,
        width=perturbations.width(kind, d, stencil, order),
        count=int(count),
        nodes=tuple(map(float, moves)),
        weights=tuple(tuple(float(table[node]) for node in moves) for table in tables),
        centred=0 in used,
        halves=halves and count > 1,
    )


def sparse_layout(d: int, runs: int, points: int, directions: int | None) -> Layout:
    """The layout for a budget that must reach so many points.

    The budget buys directions first, up to a quarter of the inputs, and then further points.
    """
    if directions is not None:
        if not is_whole(directions) or not _LEAST_DIRECTIONS <= directions <= d:
            raise ValueError(
                f"With sparse=True, directions must be a whole number from {_LEAST_DIRECTIONS} to "
                f"the number of inputs that vary, {d}, not {directions!r}."
            )
        return Shrunk(d, 1, int(directions))
    each = (
        check_runs(runs, points * (1 + min(d, _LEAST_DIRECTIONS)), "a sparse screening") // points
    )
    if each > d:  # differences in each input fit, and leave nothing to guess
        return Coordinate(d, 1)
    points = max(points, runs // (1 + max(d // 4, 8 * _LEAST_DIRECTIONS)))
    return Shrunk(d, 1, runs // points - 1)


def _step_for_noise(ratio: Array, order: int) -> Array:
    """The relative step for noise that is `ratio` times the output's standard deviation.

    The noise then adds less than `ratio` to each bound, and the step's bias is of the same order.
    """
    return jnp.minimum(_NOISE_FACTOR * ratio ** (0.5 / order), _LONGEST_STEP)


def choose_steps(
    scheme: Scheme, inputs: JointLaw, order: int, eps: float, ratio: Scalar = 0.0
) -> Steps:
    """Steps for the varying inputs, given the output's precision and its relative noise.

    Indices need derivatives to a few digits only. So the step is far larger than a single
    derivative would want, which lets the output carry a large offset or a little noise.
    """
    name = "step" if scheme.step is not None else "scale"
    scale = per_input(inputs, getattr(scheme, name), name, fill=1.0)
    if scale is not None:
        if np.shape(scale) not in ((), (inputs.dim,)) or not hasattr(scale, "shape"):
            raise ValueError(f"{name} must be one number, or one for each of {inputs.dim} inputs.")
        scale = inputs.narrow(jnp.broadcast_to(jnp.asarray(scale, float), (inputs.dim,)))
    if name == "step":
        return Steps(1.0, scale)
    for_few_bits = math.pow(2.0, -_OUTPUT_BITS / (order + 1))
    least = max(eps ** (1 / (order + 2)), _SHORTEST_STEP, for_few_bits)
    return Steps(jnp.maximum(least, _step_for_noise(jnp.asarray(ratio, float), order)), scale)
