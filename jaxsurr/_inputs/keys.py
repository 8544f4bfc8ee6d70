"""The words that stored files and journals use for each law and parameter.

They are the format: a class or a field may be renamed, but never a key.
"""

import json
import numbers

import jax
import numpy as np

from jaxsurr._core.container import Json
from jaxsurr._inputs import marginals as laws
from jaxsurr._inputs.discrete import (
    Categorical,
    CategoricalLaw,
    DiscreteLaw,
    Integer,
    Listed,
    label_text,
)
from jaxsurr._inputs.tabulated import Tabulated

# A law's key: its class, and its parameters' keys in the order of the class's arguments.
CONTINUOUS: dict[str, tuple[type[laws.Marginal], tuple[str, ...]]] = {
    "Fixed": (laws.Fixed, ("value",)),
    "Uniform": (laws.Uniform, ("low", "high")),
    "Normal": (laws.Normal, ("mean", "std")),
    "TruncatedNormal": (laws.TruncatedNormal, ("mean", "std", "low", "high")),
    "LogNormal": (laws.LogNormal, ("mu", "sigma")),
    "LogUniform": (laws.LogUniform, ("low", "high")),
    "Triangular": (laws.Triangular, ("low", "mode", "high")),
    "Gumbel": (laws.Gumbel, ("loc", "scale")),
    "Weibull": (laws.Weibull, ("shape", "scale", "loc")),
    "Tabulated": (
        Tabulated,
        ("low", "high", "mean", "std", "knots", "slopes", "log_density", "log_stein"),
    ),
}


def continuous_entry(law: laws.Law) -> tuple[str, dict[str, laws.Parameter]]:
    """The key of a continuous or fixed law, and its parameters by their keys."""
    key = next(key for key, (kind, _) in CONTINUOUS.items() if isinstance(law, kind))
    return key, dict(zip(CONTINUOUS[key][1], jax.tree.leaves(law), strict=True))


def discrete_entry(law: DiscreteLaw) -> Json:
    """A discrete law as JSON data."""
    if isinstance(law, Integer):
        return {"law": "Integer", "low": int(law.low), "high": int(law.high)}
    if isinstance(law, Listed):
        return {"law": "Listed", "values": [*law.values], "probabilities": [*law.probabilities]}
    assert isinstance(law, CategoricalLaw)
    values = [_plain(value) for value in law.values]
    if len(set(map(repr, values))) < len(values):  # as with two lambdas
        values = [f"{value} ({k})" for k, value in enumerate(values)]
    probabilities = law.probabilities and [float(p) for p in law.probabilities]
    return {"law": "Categorical", "values": values, "probabilities": probabilities}


def discrete_from_entry(entry: Json) -> laws.Marginal:
    """The inverse of `discrete_entry`."""
    if entry["law"] == "Integer":
        return Integer(entry["low"], entry["high"])
    kind = {"Listed": Listed, "Categorical": Categorical}[entry["law"]]
    return kind(entry["values"], entry["probabilities"])


def _plain(label: object) -> object:
    """A category as JSON data. An object, such as a function, is known by its name."""
    if label is None or type(label) in (bool, int, float, str):
        return label
    if isinstance(label, tuple):
        return [_plain(part) for part in label]
    if isinstance(label, numbers.Real):
        return int(label) if isinstance(label, int) else float(label)
    return label_text(label)


def journal_row(law: laws.Law) -> list[str | float]:
    """A law as a text and then numbers. Laws with the same text have as many numbers."""
    if not isinstance(law, DiscreteLaw):
        key, parameters = continuous_entry(law)
        return [key, *(float(p) for p in parameters.values() if np.ndim(p) == 0)]
    entry = discrete_entry(law)
    if isinstance(law, Integer):
        return ["Integer", float(law.low), float(law.high)]
    # SciPy's probabilities may change in their last digits with its version.
    probabilities = [float(f"{p:.9g}") for p in law.levels()[1]]
    if isinstance(law, CategoricalLaw):
        entry["values"] = [entry["values"][k] for k in law.order()]
    return [f"{entry['law']} {json.dumps(entry['values'])}", *probabilities]
