"""From what users write to checked marginals."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsurr._core.checks import is_number, is_traced
from jaxsurr._inputs import marginals as laws
from jaxsurr._inputs.discrete import Categorical, DiscreteLaw
from jaxsurr._inputs.scipy_laws import from_scipy, is_scipy
from jaxsurr._inputs.tabulated import Tabulated

# SALib's name of a law: the meaning of its `bounds`, their allowed numbers, and our marginal.
SALIB_LAWS = {
    "unif": ("low, high", (2,), laws.Uniform),
    "logunif": ("low, high", (2,), laws.LogUniform),
    "norm": ("mean, sd", (2,), laws.Normal),
    "lognorm": ("mean and sd of ln X", (2,), laws.LogNormal),
    "truncnorm": ("low, high, mean, sd", (4,), lambda a, b, m, s: laws.TruncatedNormal(m, s, a, b)),
    "triang": ("start, end, peak as a fraction", (2, 3), lambda *b: _triangle(*(0.0, *b)[-3:])),
    "weibull": ("shape, scale, optional location", (2, 3), laws.Weibull),
}


def _triangle(start: float, end: float, peak: float) -> laws.Triangular:
    return laws.Triangular(start, end if peak == 1 else start + peak * (end - start), end)


def _checked(distribution: laws.Marginal) -> laws.Law:
    marginal = laws.law_of(distribution)
    if isinstance(marginal, Tabulated):
        return marginal
    if isinstance(marginal, DiscreteLaw):
        if fault := marginal.fault():
            raise ValueError(fault)
        return marginal
    given = {f.name: getattr(marginal, f.name) for f in dataclasses.fields(marginal)}
    for name, value in given.items():
        if not is_number(value):
            raise ValueError(f"{name} must be one real number, not {value!r}")
    if is_traced(marginal):
        return marginal
    marginal: laws.Law = jax.tree.map(float, marginal)
    for name, value in given.items():
        may_be_infinite = isinstance(distribution, laws.TruncatedNormal) and name in ("low", "high")
        if np.isnan(float(value)) or (np.isinf(float(value)) and not may_be_infinite):
            raise ValueError(f"{name} must be finite, not {value}")
    if fault := marginal.fault():
        raise ValueError(fault)
    low, high = marginal.support()
    return _checked(laws.Fixed(low)) if low == high and len(given) > 1 else marginal


def _reads_as_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def is_category_list(given: object) -> bool:
    """Whether `given` lists booleans or words. Numbers as text are more likely unread bounds."""
    if isinstance(given, np.ndarray | jax.Array) and given.ndim == 1 and not is_traced(given):
        given = given.tolist()
    if not isinstance(given, list | tuple) or not given:
        return False
    if all(isinstance(value, bool | np.bool_) for value in given):
        return True
    return all(isinstance(value, str) for value in given) and not all(map(_reads_as_number, given))


def parse_marginal(name: str, given: PyTree) -> laws.Law:
    """The checked law that `given` stands for, or an error that names the input."""
    try:
        if isinstance(given, laws.Marginal):
            return _checked(given)
        if is_scipy(given):
            return from_scipy(given)
        if is_category_list(given):
            return _checked(Categorical(given))
        if isinstance(given, np.bool_):
            return laws.FixedLaw(float(given))
        if is_number(given):
            return _checked(laws.Fixed(given))
        is_row = isinstance(given, jax.Array | np.ndarray) and given.ndim == 1
        if (is_row or isinstance(given, tuple | list)) and len(given) == 2:
            return _checked(laws.Uniform(*given))
    except ValueError as error:
        raise ValueError(f"Input {name!r}: {error}.") from None
    raise TypeError(
        f"Input {name!r} must be a pair (low, high), a number, a distribution of jaxsurr or "
        f"SciPy, or a dict or list of those, not {given!r}. For a choice among values use "
        "Categorical([...]), and for a vector a pair of NumPy arrays (low, high)."
    )


def parse_salib(
    problem: Mapping[str, Any],
) -> tuple[list[str], list[laws.Marginal], list[str | None] | None]:
    """The names, marginals and groups of a SALib problem."""
    if "bounds" not in problem:
        raise ValueError("A SALib problem needs 'bounds', and usually 'names'.")
    bounds = list(problem["bounds"])
    d = len(bounds)
    if problem.get("num_vars", d) != d:
        raise ValueError(f"num_vars is {problem['num_vars']}, but there are {d} bounds.")
    for field in ("names", "dists", "groups"):
        if problem.get(field) is not None and len(problem[field]) != d:
            raise ValueError(f"There are {len(problem[field])} {field}, but {d} bounds.")
    names, dists = problem.get("names"), problem.get("dists")
    names = default_names(d) if names is None else list(names)
    dists, marginals = ["unif"] * d if dists is None else dists, []
    for name, row, dist in zip(names, bounds, dists, strict=True):
        if dist not in SALIB_LAWS:
            raise ValueError(f"Input {name!r}: {dist!r} is not one of {', '.join(SALIB_LAWS)}.")
        meaning, counts, build = SALIB_LAWS[dist]
        if np.ndim(row) != 1 or len(row) not in counts:
            raise ValueError(f"Input {name!r}: the bounds of {dist!r} are ({meaning}), not {row}.")
        marginals.append(build(*row))
    groups = problem.get("groups")
    return names, marginals, None if groups is None else [None if g == "NA" else g for g in groups]


def default_names(d: int) -> list[str]:
    """Names for inputs that were given none."""
    return [f"x{j + 1}" for j in range(d)]


def are_default(names: Sequence[str]) -> bool:
    """Whether these inputs were given no names, and so go by position."""
    return list(names) == default_names(len(names))
