"""A law as `Inputs` prints it."""

import dataclasses

from jaxsurr._inputs.discrete import Categorical, Integer, Listed
from jaxsurr._inputs.marginals import Marginal
from jaxsurr._inputs.tabulated import Tabulated


def law_text(marginal: Marginal) -> str:
    """The call that makes the law, or a summary of its table."""
    if isinstance(marginal, Tabulated):
        return f"Tabulated distribution on [{marginal.low:.6g}, {marginal.high:.6g}]"
    if isinstance(marginal, Listed):
        low, high = marginal._support()
        return f"Discrete distribution of {marginal._count()} values on [{low:.6g}, {high:.6g}]"
    if isinstance(marginal, Integer):
        return f"Integer(low={marginal.low}, high={marginal.high})"
    if isinstance(marginal, Categorical):
        if marginal.probabilities is None:
            return f"Categorical({list(marginal.values)})"
        shares = ", ".join(f"{float(p):.3g}" for p in marginal.probabilities)
        return f"Categorical({list(marginal.values)}, probabilities=[{shares}])"
    fields = (f"{f.name}={getattr(marginal, f.name):.6g}" for f in dataclasses.fields(marginal))
    return f"{type(marginal).__name__}({', '.join(fields)})"
