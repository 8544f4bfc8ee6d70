"""The form of `_derivatives/arguments.py` that `theory.py` still imports."""

from jaxtyping import PyTree

from jaxsurr._derivatives import arguments

Operands = arguments.Call
Options = arguments.Options
Problem = arguments.Problem


def parse_arguments(*args: PyTree, keep_dtypes: bool) -> tuple[arguments.Call, arguments.Problem]:
    call = arguments.parse_arguments(*args, keep_dtypes=keep_dtypes)
    return call, call.problem
