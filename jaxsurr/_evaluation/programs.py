"""What a traced JAX model shows of itself. A program is a jaxpr, with or without its constants."""

from typing import Any

import numpy as np


def _is_program(value: Any) -> bool:
    return hasattr(value, "eqns")


def calls_out(program: Any) -> bool:
    """Whether it calls Python, other than in a branch, as equinox does to raise an error."""
    for equation in program.eqns:
        if "callback" in equation.primitive.name:
            return True
        if any(map(calls_out, filter(_is_program, equation.params.values()))):
            return True
    return bool(program.effects)


def describe(program: Any) -> tuple[str, list[Any]]:
    """Its steps with their plain settings, and every number and array that it holds."""
    words, constants = [], []

    def read(value: Any) -> None:
        if isinstance(value, tuple | list):
            for part in value:
                read(part)
        elif isinstance(value, int | float | str):
            words.append(str(value))
        elif _is_program(value):
            constants.extend(getattr(value, "consts", ()))
            for equation in value.eqns:
                words.append(equation.primitive.name)
                literals = [variable for variable in equation.invars if hasattr(variable, "val")]
                words.extend(np.asarray(literal.val).tobytes().hex() for literal in literals)
                read(list(equation.params.values()))

    read(program)
    return " ".join(words), constants
