"""`Scheme`: the user's choices about how derivatives are estimated."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import check_choice, is_number, is_traced
from jaxsurr._designs.perturbations import KINDS
from jaxsurr._designs.stencils import Stencil
from jaxsurr._names.matching import labelled


def is_numbers(value: PyTree) -> bool:
    """Whether `value` is a list or tuple that stands for a vector."""
    return type(value) in (list, tuple) and len(value) > 0 and all(map(is_number, value))


def _sizes(name: str, tree: PyTree, allow_zero: bool = False) -> PyTree:
    """Sizes as arrays, so that a new value does not compile again."""

    def convert(leaf: ArrayLike) -> EitherArray:
        if is_traced(leaf):
            return jax.numpy.asarray(leaf, float)
        if not (eqx.is_array(leaf) or is_number(leaf) or is_numbers(leaf)):
            raise TypeError(f"{name} must hold numbers, not {leaf!r}.")
        array = np.asarray(leaf, np.float64)
        if not np.all(np.isfinite(array) & (array >= 0 if allow_zero else array > 0)):
            least = "at least 0" if allow_zero else "above 0"
            raise ValueError(f"{name} must be finite and {least}, not {leaf!r}.")
        return array

    if hasattr(tree, "loc"):  # pandas or xarray, which are no pytrees
        tree = dict(labelled(tree) or ()) or np.asarray(tree)
    return jax.tree.map(convert, tree, is_leaf=is_numbers)


class Scheme(eqx.Module):
    """How to estimate derivatives. What is left out is chosen for the problem and the budget.

    The model is run at `x + node * step * direction`.

    Args:
        stencil: The nodes and weights along each direction.
        perturbation: The directions. `"orthogonal"` signs cancel the sampling error over a block;
            `"coordinate"` moves the inputs of one subset at a time; `"uniform"` (with the paper's
            dimension-free width), `"normal"` and `"signs"` are independent draws.
        step: The paper's `h`, in the inputs' own units: one number, or one for each input.
        scale: The distance over which the model changes appreciably: one number, or one for each
            input. The default step is a fraction of it.
        noise: The standard deviation of the noise in the model's output, or `"auto"` to measure
            it with a few runs of the budget.
        sparse: Whether to shrink a gradient from fewer runs than inputs, by a law that is learned
            from the same runs. It is then biased, and has far less error if a few inputs matter
            much more than the rest. It chooses its own stencil and directions.
        complex: Whether to run the model at complex points, on a circle about `x` in each line. It
            must take them, and be analytic as written: no `abs`, and no cast to float. Far fewer
            digits are then lost. From order 2, a `step` is the circle's radius.

    Examples:
        >>> import jax, jaxsurr as js
        >>> f = js.blackbox(lambda x: round(x[0] ** 2 + 3 * x[1], 4))  # it prints four decimals
        >>> scheme = js.Scheme(noise=1e-4)
        >>> print(js.gradient(f, [1.0, 2.0], key=jax.random.key(0), scheme=scheme).value.round(1))
        [2. 3.]
    """

    stencil: Stencil | None
    perturbation: str | None = eqx.field(static=True)
    step: PyTree
    scale: PyTree
    sparse: bool = eqx.field(static=True)
    complex: bool = eqx.field(static=True)
    _level: EitherArray | None
    _measured: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        stencil: Stencil | None = None,
        perturbation: str | None = None,
        step: PyTree = None,
        scale: PyTree = None,
        noise: ArrayLike | Sequence[float] | str | None = None,
        sparse: bool = False,
        complex: bool = False,
    ) -> None:
        if not isinstance(stencil, Stencil | None):
            raise TypeError(
                f"stencil must be a Stencil, such as js.Stencil.central(4), not {stencil!r}."
            )
        check_choice("perturbation", perturbation, (*KINDS, None))
        if isinstance(noise, str) and noise != "auto":
            raise ValueError(f"noise must be a standard deviation or 'auto', not {noise!r}.")
        for name, flag in (("sparse", sparse), ("complex", complex)):
            if not isinstance(flag, bool):
                raise TypeError(f"{name} must be True or False, not {flag!r}.")
        if complex and (sparse or any(a is not None for a in (stencil, perturbation, noise))):
            raise ValueError(
                "complex=True has its own nodes and directions, and needs a model without noise: "
                "leave out stencil=, perturbation=, noise= and sparse=."
            )
        self.complex = complex
        if sparse and (stencil is not None or perturbation not in (None, "orthogonal")):
            raise ValueError("sparse=True has its own runs: leave out stencil= and perturbation=.")
        self.stencil, self.perturbation, self.sparse = stencil, perturbation, sparse
        self.step, self.scale = _sizes("step", step), _sizes("scale", scale)
        self._measured = isinstance(noise, str)
        self._level = None if self._measured else _sizes("noise", noise, allow_zero=True)

    @property
    def noise(self) -> EitherArray | str | None:
        """The noise level as given: a number, `"auto"` or `None`."""
        return "auto" if self._measured else self._level

    def __repr__(self) -> str:
        names = ("stencil", "perturbation", "step", "scale", "noise")
        given = [(name, getattr(self, name)) for name in names] + [
            (name, True) for name in ("sparse", "complex") if getattr(self, name)
        ]
        return f"Scheme({', '.join(f'{n}={_show(v)}' for n, v in given if v is not None)})"


def _show(value: PyTree) -> str:
    return repr(value.tolist() if isinstance(value, np.ndarray) and value.size < 10 else value)


def as_scheme(scheme: Scheme | None) -> Scheme:
    """The scheme that an argument stands for."""
    if not isinstance(scheme, Scheme | None):
        raise TypeError(f"scheme must be a js.Scheme(...) or None, not {scheme!r}.")
    return Scheme() if scheme is None else scheme
