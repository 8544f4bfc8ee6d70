"""The form of `_derivatives/driver.py` that `theory.py` still imports."""

from jaxsurr._derivatives import driver
from jaxsurr._derivatives.arguments import Call, Options, Problem


def differentiate(call: Call, problem: Problem, options: Options) -> tuple:
    return driver.differentiate(call)
