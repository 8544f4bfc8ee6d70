"""Derivatives at a point, from runs of the model alone."""

from collections.abc import Sequence
from typing import Any

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jaxsurr._derivatives.arguments import Options, Policy, parse_arguments
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.driver import differentiate
from jaxsurr._derivatives.point import Bounds
from jaxsurr._designs.scheme import Scheme
from jaxsurr._evaluation.evaluator import Model


def gradient(
    f: Model,
    x: PyTree,
    *,
    key: PRNGKeyArray,
    runs: int | None = None,
    scheme: Scheme | None = None,
    bounds: Bounds = None,
    args: tuple[Any, ...] = (),
    on_failure: Policy = "raise",
    mesh: Mesh | None = None,
) -> Estimate:
    """The gradient of `f` at `x`, or its Jacobian, with an error for each entry.

    It averages `sum(weights * f(x + nodes * step * v)) * v / (step * var(v))` over directions `v`,
    which is equation (2) of Lamboni (2024). From `d + 1` runs the directions can leave no sampling
    error, and further runs go to finding the step and raising the order of the stencil. With
    fewer, the estimate is random but unbiased.

    Args:
        f: The model `f(x, *args)`, which returns a number or an array. If it has a parameter
            `key`, it is stochastic: the result is the derivative of its mean, and the nodes of a
            stencil share one key.
        x: The point: an array, or any pytree, whose real arrays are the inputs.
        key: The source of randomness.
        runs: The most runs of `f` to make. By default about `8 * d`, and outside `jit` more if
            those show that the steps must shrink.
        scheme: Any choices of stencil, perturbation, step, scale or noise. With
            `complex=True`, an analytic model gives every digit from `d + 1` runs.
        bounds: Limits that no run crosses: a tuple `(low, high)` of numbers, arrays or pytrees
            like `x`; a list with a pair for each input; or an `Inputs`.
        args: Further arguments of `f`.
        on_failure: Whether runs that give NaN or infinity raise `FailedRunsError`, or are dropped.
        mesh: Devices to share the runs among.

    Returns:
        An estimate whose `value` and `error` have the structure of `jax.jacobian(f)(x)`.

    Examples:
        >>> import jax, jaxsurr as js, numpy as np
        >>> f = js.blackbox(lambda x: x[0] ** 2 * np.exp(x[1]))
        >>> print(js.gradient(f, [3.0, 0.0], key=jax.random.key(0)).value.round(3))
        [6. 9.]
    """
    options = Options(runs, scheme, bounds, on_failure, mesh)
    return differentiate(parse_arguments(f, x, args, key, options, "gradient"))[0]


def hessian(
    f: Model,
    x: PyTree,
    *,
    key: PRNGKeyArray,
    runs: int | None = None,
    scheme: Scheme | None = None,
    bounds: Bounds = None,
    args: tuple[Any, ...] = (),
    on_failure: Policy = "raise",
    mesh: Mesh | None = None,
) -> Estimate:
    """All second derivatives of `f` at `x`, the diagonal included.

    From `d**2 + d + 1` runs there is no sampling error; the default is about twice that. The
    arguments are those of `gradient`.

    Returns:
        An estimate whose `value` and `error` have the structure of `jax.hessian(f)(x)`.

    Examples:
        >>> import jax, jaxsurr as js, numpy as np
        >>> f = js.blackbox(lambda x: x[0] ** 2 * np.exp(x[1]))
        >>> print(js.hessian(f, [3.0, 0.0], key=jax.random.key(0)).value.round(3))
        [[2. 6.]
         [6. 9.]]
    """
    options = Options(runs, scheme, bounds, on_failure, mesh)
    return differentiate(parse_arguments(f, x, args, key, options, "hessian"))[0]


def cross_partial(
    f: Model,
    x: PyTree,
    subset: Sequence[int],
    *,
    key: PRNGKeyArray,
    runs: int | None = None,
    scheme: Scheme | None = None,
    bounds: Bounds = None,
    args: tuple[Any, ...] = (),
    on_failure: Policy = "raise",
    mesh: Mesh | None = None,
) -> Estimate:
    """The derivative of `f` at `x`, taken once in each input of `subset`.

    The inputs are counted from 0, in the order of the leaves for a pytree. No others move
    (Remark 2 of the paper), so the cost does not depend on their number: from `2**len(subset)` runs
    there is no sampling error. The other arguments are those of `gradient`.

    Returns:
        An estimate whose `value` and `error` have the shape of the output.

    Examples:
        >>> import jax, jaxsurr as js
        >>> f = js.blackbox(lambda x: x[0] * x[1] * x[2] ** 2)
        >>> estimate = js.cross_partial(f, [1.0, 2.0, 3.0], (0, 2), key=jax.random.key(0))
        >>> print(estimate.value.round(3))
        12.0
    """
    options = Options(runs, scheme, bounds, on_failure, mesh)
    return differentiate(parse_arguments(f, x, args, key, options, "one", subset))[0]


def cross_partials(
    f: Model,
    x: PyTree,
    order: int,
    *,
    key: PRNGKeyArray,
    runs: int | None = None,
    scheme: Scheme | None = None,
    bounds: Bounds = None,
    args: tuple[Any, ...] = (),
    on_failure: Policy = "raise",
    mesh: Mesh | None = None,
) -> Estimate:
    """The cross-partials of `f` at `x` for every subset up to size `order`, from the same runs.

    This is the paper's Theorem 1, with one set of nodes for all orders. The step suits the highest
    order. The other arguments are those of `gradient`.

    Returns:
        An estimate whose `subsets` label the last axis of `value` and `error`, the smaller first.

    Examples:
        >>> import jax, jaxsurr as js
        >>> f = js.blackbox(lambda x: x[0] ** 2 * x[1])
        >>> estimate = js.cross_partials(f, [3.0, 2.0], order=2, key=jax.random.key(0))
        >>> dict(zip(estimate.subsets, estimate.value.round(3).tolist()))
        {(0,): 12.0, (1,): 9.0, (0, 1): 6.0}
    """
    options = Options(runs, scheme, bounds, on_failure, mesh)
    return differentiate(parse_arguments(f, x, args, key, options, "all", order))[0]
