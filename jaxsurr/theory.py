"""The paper's bounds, optimal steps and rates, and a measurement of any scheme to set beside them.

The numbers of theorems and equations are those of Lamboni (2024).
The bounds are for independent perturbations. They also cover the bias of orthogonal signs. In the
formulas `k` is the order, `N` the number of directions, and `G(r) = sum(|weights * nodes**r|)`.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxsurr._core.checks import check_choice, is_whole
from jaxsurr._core.module import Printed
from jaxsurr._core.subsets import check_order, list_subsets
from jaxsurr._derivatives.arguments import Call, Options, parse_arguments
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.driver import differentiate
from jaxsurr._derivatives.exact import exact_partials
from jaxsurr._derivatives.point import Bounds
from jaxsurr._designs import perturbations
from jaxsurr._designs.scheme import Scheme
from jaxsurr._designs.stencils import Stencil, accuracy, gamma, is_rough
from jaxsurr._designs.weights import moment
from jaxsurr._evaluation.chunks import chunk_size, map_chunks
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.fused import call

__all__ = [
    "Measurement",
    "Rate",
    "bias_bound",
    "measure",
    "mse_bound",
    "optimal_step",
    "rate",
    "uniform_width",
    "variance_bound",
]


class Rate(NamedTuple):
    """How the error of a derivative falls with more directions, and grows with more inputs.

    At the optimal step, `mse_bound` goes as `N**directions * d**inputs`.

    Attributes:
        directions: The exponent of the number of directions `N`.
        inputs: The exponent of the number of inputs `d`.

    Examples:
        >>> import jaxsurr as js
        >>> rate = js.theory.rate(js.Stencil.central(2), order=1)
        >>> 4**rate.directions  # four times the directions leave this share of the squared error
        0.25
    """

    directions: float
    inputs: float


def _powers(stencil: Stencil, order: int) -> tuple[int, int]:
    """The power of the step in the paper's bias bound, and its `r* + 1`."""
    nodes, weights = stencil.solve(order)
    cancelled = next(r for r in range(order + 1) if moment(nodes, weights, r))
    if is_rough(stencil):
        return 1, cancelled
    return accuracy(nodes, weights, order, stride=2), cancelled


def _steps(step: ArrayLike, d: int, order: int, perturbation: str) -> np.ndarray:
    check_order(order, d)
    check_choice("perturbation", perturbation, (*perturbations.INDEPENDENT, "orthogonal"))
    steps = np.asarray(step, float)
    if steps.shape not in ((), (d,)) or not np.all(steps > 0):
        raise ValueError(f"step must be one positive number or {d} of them, not {step!r}.")
    return np.broadcast_to(steps, (d,))


def _norm_moment(perturbation: str, d: int, order: int, power: float) -> float:
    """A bound on `E[|R**2|**power * prod(R[:order]**2)]`, for standardised entries `R`.

    It stands for the paper's `K_{1,L}` (over `Gamma`) and `K_{2,r}`, at the law that is used.
    """
    if perturbation != "normal":
        return d ** (power / 2)
    # Integer moments of sum(R**4), from the product of the entries' generating functions.
    n = math.ceil(power / 2)
    series = np.ones(1)
    for j in range(d):
        moments = (math.prod(range(1, 4 * m + 2 * (j < order), 2)) for m in range(n + 1))
        terms = [value / math.factorial(m) for m, value in enumerate(moments)]
        series = np.convolve(series, terms)[: n + 1]
    return float(series[n] * math.factorial(n)) ** (power / 2 / n) if n else 1.0


def uniform_width(stencil: Stencil, order: int, d: int) -> float:
    """The half-width `xi` of uniform perturbations that frees the bias bound of `d`.

    It is `1 / (d G(k + 1))` for the `single`, `antithetic` and `minimal` families (Corollary 2),
    and `d**(-1/2) max(1, G(k + 2L))**(-1 / 2L)` for the others, whose bias is of order `2L`
    (Corollary 1).

    Examples:
        >>> import jaxsurr as js
        >>> stencil = js.Stencil.central(2)
        >>> round(js.theory.uniform_width(stencil, order=1, d=4), 3)
        0.5
    """
    return perturbations.width("uniform", d, stencil, check_order(order, d))


def bias_bound(
    stencil: Stencil,
    order: int,
    d: int,
    step: ArrayLike,
    *,
    smoothness: float = 1.0,
    perturbation: str = "uniform",
) -> float:
    """The paper's bound on the bias of a cross-partial: Corollaries 1 and 2.

    With uniform perturbations it is `M xi |h|_1 G(k + 1)` for the `single`, `antithetic` and
    `minimal` families, which is equation (7), and `M xi**2L |h**2|_1**L G(k + 2L)` for the others,
    which is equation (5). For other perturbations the equations are (6) and (4).

    Args:
        stencil: The nodes and weights.
        order: The order `k` of the derivative.
        d: The number of inputs that move.
        step: The step `h`: one number, or one for each input.
        smoothness: `M`, a bound on the partial derivatives of order `k + 1` or `k + 2L`.
        perturbation: `"uniform"`, `"normal"`, `"signs"` or `"orthogonal"`.

    Examples:
        >>> import jaxsurr as js
        >>> stencil = js.Stencil.central(2)
        >>> [round(js.theory.bias_bound(stencil, 1, 4, step), 4) for step in (0.2, 0.1)]
        [0.04, 0.01]
    """
    steps, (power, _) = _steps(step, d, order, perturbation), _powers(stencil, order)
    constant = smoothness * gamma(*stencil.solve(order), order + power)
    if perturbation == "uniform":
        size = steps.sum() if power == 1 else np.linalg.norm(steps)
        return float(constant * (uniform_width(stencil, order, d) * size) ** power)
    if power == 1:
        length = math.sqrt(d + 2 * order * (perturbation == "normal"))
        return float(constant * length * np.linalg.norm(steps))
    spread = _norm_moment(perturbation, d, order, power / 2)
    return float(constant * spread * np.linalg.norm(steps**2) ** (power / 2))


def variance_bound(
    stencil: Stencil,
    order: int,
    d: int,
    step: ArrayLike,
    directions: int,
    *,
    holder: float = 1.0,
    perturbation: str = "uniform",
) -> float:
    """The paper's bound on the variance, for the worst subset of this order.

    It is the second term of Theorem 2: of equation (9) if uniform, and otherwise of equation (8).
    With uniform perturbations, and a stencil that cancels the powers below `r = r* + 1`, it is
    `3**k (H G(r))**2 |h|**2r / (N xi**(2k - 2r) prod(h_u**2))`. `directions` is `N`. `holder` is
    `H`: the model differs from its Taylor polynomial of degree `r*` by at most `H |dx|**r`. The
    other arguments are those of `bias_bound`.

    Examples:
        >>> import jaxsurr as js
        >>> stencil = js.Stencil.central(2)
        >>> [round(js.theory.variance_bound(stencil, 1, 4, 0.1, n), 3) for n in (100, 400)]
        [0.12, 0.03]
    """
    steps, (_, r) = _steps(step, d, order, perturbation), _powers(stencil, order)
    if perturbation == "orthogonal" or not directions >= 1:
        raise ValueError("The bound on the variance needs one or more independent directions.")
    constant = (holder * gamma(*stencil.solve(order), r)) ** 2 / directions
    constant /= np.prod(np.sort(steps)[:order] ** 2)
    if perturbation == "uniform":
        width = uniform_width(stencil, order, d)
        return float(constant * 3**order * (steps @ steps) ** r / width ** (2 * (order - r)))
    return float(constant * _norm_moment(perturbation, d, order, r) * np.linalg.norm(steps**2) ** r)


def mse_bound(
    stencil: Stencil,
    order: int,
    d: int,
    step: ArrayLike,
    directions: int,
    *,
    smoothness: float = 1.0,
    holder: float = 1.0,
    perturbation: str = "uniform",
) -> float:
    """The square of `bias_bound`, plus `variance_bound`: Theorem 2, and Theorem 3's bounds.

    Examples:
        >>> import jaxsurr as js
        >>> stencil = js.Stencil.central(2)
        >>> round(js.theory.mse_bound(stencil, order=1, d=4, step=0.1, directions=100), 4)
        0.1201
    """
    shared = (stencil, order, d, step)
    bias = bias_bound(*shared, smoothness=smoothness, perturbation=perturbation)
    return bias**2 + variance_bound(*shared, directions, holder=holder, perturbation=perturbation)


def optimal_step(
    stencil: Stencil,
    order: int,
    d: int,
    directions: int,
    *,
    smoothness: float = 1.0,
    holder: float = 1.0,
    perturbation: str = "uniform",
) -> float:
    """The common step that minimises `mse_bound`, from the proofs of Corollary 3 and Theorem 3.

    With `r* = k - 1` the variance does not depend on the step, and the bound has no minimum. The
    result is then `N**(-3/4)`, the middle of the range in Corollary 4. Rounding and noise play no
    part in either.

    Examples:
        >>> import jaxsurr as js
        >>> stencil = js.Stencil.central(2)
        >>> round(js.theory.optimal_step(stencil, order=1, d=4, directions=10_000), 4)
        0.001
    """
    power, cancelled = _powers(stencil, order)
    shared, excess = (stencil, order, d, 1.0), order - cancelled
    bias = bias_bound(*shared, smoothness=smoothness, perturbation=perturbation)
    variance = variance_bound(*shared, directions, holder=holder, perturbation=perturbation)
    if not excess:
        return directions**-0.75
    return (excess * variance / (power * bias**2)) ** (1 / (2 * (power + excess)))


def rate(stencil: Stencil, order: int) -> Rate:
    """The exponents of `N` and `d` in `mse_bound` at the optimal step, with uniform perturbations.

    With a bias of order `p` and `e = k - r* - 1`, that of `N` is `-p / (p + e)`. This is
    Corollary 3 for `p = 1`, Corollary 4 for `e = 0`, and Theorem 3's equation (10) for `p = 2L'`.

    Examples:
        >>> import jaxsurr as js
        >>> js.theory.rate(js.Stencil.central(2), order=1)
        Rate(directions=-1.0, inputs=1.0)
    """
    power, cancelled = _powers(stencil, order)
    share = power / (power + order - cancelled)
    return Rate(-share, share * cancelled + (1 - share) * (2 if power == 1 else power))


class Measurement(Printed):
    """How a scheme's estimates fall around the truth. Arrays have the shape `(*output, subsets)`.

    Attributes:
        subsets: The labels of the last axis.
        runs: The model runs of one estimate.
        truth: The derivatives by autodiff.
        bias: The mean of the estimates, less the truth.
        bias_error: The standard error of `bias`.
        variance: The variance of one estimate.
        mse: Its mean squared error.
        coverage: The share of estimates within three times their own `error` of the truth.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxsurr as js
        >>> def f(x):
        ...     return x[0] * jnp.sin(x[1])
        >>> found = js.theory.measure(f, jnp.array([2.0, 0.0]), key=jax.random.key(0), runs=4)
        >>> print(found.subsets, found.truth)
        ((0,), (1,)) [0. 2.]
    """

    subsets: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    runs: int = eqx.field(static=True)
    truth: Float[Array, "*output subsets"]
    bias: Float[Array, "*output subsets"]
    bias_error: Float[Array, "*output subsets"]
    variance: Float[Array, "*output subsets"]
    mse: Float[Array, "*output subsets"]
    coverage: Float[Array, "*output subsets"]


def _measure(exact: Model, asked: Call, trials: int) -> Measurement:
    problem = asked.problem
    subsets = (asked.subset,) if asked.subset else list_subsets(problem.d, problem.order)
    x = jnp.asarray(asked.x, float)
    truth = exact_partials(lambda row: call(exact, asked.unravel(row), asked.args), x, subsets)

    def trial(key: PRNGKeyArray) -> Estimate:
        return differentiate(dataclasses.replace(asked, key=key))[0]

    keys = jax.random.split(asked.key, trials)
    found = map_chunks(trial, keys, chunk_size((problem.runs or 8 * len(subsets)) * x.size))
    misses = found.value.reshape(trials, *truth.shape) - truth[None]
    variance = misses.var(axis=0, ddof=1)
    covered = jnp.abs(misses) <= 3 * found.error.reshape(misses.shape)
    return Measurement(
        subsets=subsets,
        runs=found.runs,
        truth=truth,
        bias=misses.mean(axis=0),
        bias_error=jnp.sqrt(variance / trials),
        variance=variance,
        mse=(misses**2).mean(axis=0),
        coverage=covered.mean(axis=0, dtype=misses.dtype),
    )


def measure(
    f: Model,
    x: PyTree,
    which: int | Sequence[int] = 1,
    *,
    key: PRNGKeyArray,
    runs: int | None = None,
    scheme: Scheme | None = None,
    trials: int = 100,
    bounds: Bounds = None,
    args: tuple[Any, ...] = (),
    exact: Model | None = None,
) -> Measurement:
    """Repeat an estimate over many keys, under `vmap`, and compare it with autodiff.

    Args:
        f: The model.
        x: The point.
        which: An order, as for `cross_partials`, or a subset, as for `cross_partial`.
        key: The source of the trials' keys.
        runs: The budget of each trial.
        scheme: The scheme to measure.
        trials: The number of estimates.
        bounds: As for `gradient`.
        args: Further arguments of `f` and `exact`.
        exact: The JAX function whose derivatives are the truth, if `f` is noisy or a black box.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxsurr as js
        >>> def f(x):
        ...     return x[0] * jnp.sin(x[1])
        >>> found = js.theory.measure(f, jnp.array([2.0, 0.0]), key=jax.random.key(0), runs=4)
        >>> print(found.mse < 1e-6)
        [ True  True]
    """
    if not is_whole(trials) or trials < 2:
        raise ValueError(f"trials must be an integer of at least 2, not {trials!r}.")
    options = Options(runs, scheme, bounds, "raise", None)
    task = "all" if is_whole(which) else "one"
    asked = parse_arguments(f, x, args, key, options, task, which, keep_dtypes=True)
    exact = evaluator(f if exact is None else exact).jax_function()
    return evaluator(exact).run(_measure, asked, int(trials))
