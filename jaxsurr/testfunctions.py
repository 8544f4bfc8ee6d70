"""Reference models whose sensitivity indices are known in closed form.

Each is a callable model with `inputs`, `variance`, `main`, `total` and `total_bound`.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsurr._core.module import Jittable
from jaxsurr._inputs.inputs import Inputs

__all__ = ["g_function", "ishigami"]

_G_TYPES = {"A": [0.0] * 2 + [6.52] * 8, "B": [50.0] * 10, "C": [0.0] * 10}


class _Reference(Jittable):
    inputs: Inputs
    variance: np.ndarray
    main: np.ndarray
    total: np.ndarray
    total_bound: np.ndarray

    def __repr__(self) -> str:
        fields = ("variance", "main", "total", "total_bound")
        with np.printoptions(precision=4):
            lines = [f"{name}: {getattr(self, name)}" for name in fields]
        return "\n".join([f"Test function of {self.inputs.dim} inputs", *lines])


class _Ishigami(_Reference):
    _a: float
    _b: float

    def __call__(self, x: ArrayLike) -> Float[Array, "..."]:
        x1, x2, x3 = jnp.moveaxis(jnp.asarray(x), -1, 0)
        return jnp.sin(x1) * (1 + self._b * x3**4) + self._a * jnp.sin(x2) ** 2


class _GFunction(_Reference):
    _a: np.ndarray

    def __call__(self, x: ArrayLike) -> Float[Array, "..."]:
        x = jnp.asarray(x)
        a = jnp.broadcast_to(jnp.asarray(self._a, jnp.result_type(x, 1.0)), x.shape)
        return jnp.prod((jnp.abs(4 * x - 2) + a) * (1 / (1 + a)), axis=-1)


def ishigami(a: float = 7.0, b: float = 0.1) -> _Ishigami:
    """`sin(x1) + a sin(x2)^2 + b x3^4 sin(x1)`, with three inputs uniform on [-pi, pi].

    Examples:
        >>> import jaxsurr as js
        >>> model = js.testfunctions.ishigami()
        >>> print(model.main.round(3), model.total.round(3))
        [0.314 0.442 0.   ] [0.558 0.442 0.244]
        >>> print(f"{model([1.0, 0.0, 0.0]):.3f}")
        0.841
    """
    pi = math.pi
    first, second, pair = (1 + b * pi**4 / 5) ** 2 / 2, a**2 / 8, 8 * b**2 * pi**8 / 225
    variance = first + second + pair
    # E[(df/dx_j)^2 (pi^2 - x_j^2) / 2]
    bounds = [
        (first + pair) * (pi**2 / 3 - 1 / 4),
        a**2 * (pi**2 / 6 + 1 / 32),
        8 * b**2 * pi**8 / 63,
    ]
    return _Ishigami(
        Inputs([(-pi, pi)] * 3),
        np.asarray(variance),
        np.array([first, second, 0]) / variance,
        np.array([first + pair, second, pair]) / variance,
        np.array(bounds) / variance,
        float(a),
        float(b),
    )


def g_function(coefficients: str | Sequence[float] | np.ndarray = "A") -> _GFunction:
    """Sobol's g-function, `prod_j (|4 x_j - 2| + a_j) / (1 + a_j)`, on the unit cube.

    Args:
        coefficients: The `a_j`, each at least 0, or one of the types with ten inputs: `"A"` (two
            inputs dominate), `"B"` (all equal, nearly additive) or `"C"` (strong interactions).

    Examples:
        >>> import jaxsurr as js
        >>> model = js.testfunctions.g_function([0, 1, 9])
        >>> print(model.inputs.names, model.main.round(3))
        ('x1', 'x2', 'x3') [0.742 0.185 0.007]
    """
    if isinstance(coefficients, str):
        if coefficients not in _G_TYPES:
            raise ValueError(f"The types are 'A', 'B' and 'C', not {coefficients!r}.")
        coefficients = _G_TYPES[coefficients]
    a = np.asarray(coefficients, float)
    if a.ndim != 1 or not a.size or not np.all(np.isfinite(a) & (a >= 0)):
        raise ValueError(f"coefficients must be a list of numbers from 0 up, not {coefficients}.")
    parts = 1 / (3 * (1 + a) ** 2)
    variance = np.expm1(np.log1p(parts).sum())
    total = parts / (1 + parts) * (1 + variance) / variance
    inputs = Inputs([(0.0, 1.0)] * len(a))
    return _GFunction(inputs, np.asarray(variance), parts / variance, total, 4 * total, a)
