"""From a pytree of distributions to a list of named ones, and the structure that restores it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_number, is_traced
from jaxsurr._inputs.columns import aligned, row_labels
from jaxsurr._inputs.discrete import Categorical, Listed
from jaxsurr._inputs.marginals import Marginal, Parameter, Uniform
from jaxsurr._inputs.parse import default_names, is_category_list
from jaxsurr._inputs.scipy_laws import ScipyLaw, element, is_scipy, parameter_shape
from jaxsurr._inputs.structure import Branch, Constant, Leaf, Node, plain
from jaxsurr._inputs.tabulated import Tabulated
from jaxsurr._names.matching import is_series, labelled, match_names
from jaxsurr._names.tree import child_name, fields_of, is_record

_EXACT_IN_FLOAT32 = 2**24


def _is_array(value: object) -> TypeGuard[EitherArray]:
    return isinstance(value, np.ndarray | jax.Array) and value.ndim > 0


def _is_pair(value: object) -> bool:
    """Whether `value` is `(low, high)`, of numbers or of arrays."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        return False
    return all(is_number(end) or _is_array(end) for end in value)


def _open_fields(record: PyTree) -> dict[str, PyTree]:
    """The fields that may hold inputs: all but the static ones."""
    fields = fields_of(record)
    if dataclasses.is_dataclass(record):
        for field in dataclasses.fields(record):
            if field.metadata.get("static") or not field.init:
                fields.pop(field.name, None)
    return fields


def _holds_law(value: object) -> bool:
    """Whether a record's field has a distribution in it. Numbers and arrays are not such."""
    if isinstance(value, Marginal) or is_scipy(value) or _is_pair(value):
        return True
    if is_record(value):
        return any(map(_holds_law, _open_fields(value).values()))
    if isinstance(value, Mapping):
        return any(map(_holds_law, value.values()))
    if isinstance(value, list | tuple):
        return is_category_list(value) or any(map(_holds_law, value))
    return False


class Flattened:
    """The inputs of a pytree, in the order written.

    Attributes:
        names: Each input's name.
        given: What was written for each, for `parse_marginal`.
        traced: The traced arrays among the constants.
    """

    def __init__(self) -> None:
        self.names: list[str] = []
        self.given: list[object] = []
        self.traced: list[Array] = []

    def add_named(self, names: Sequence[str], values: Sequence[PyTree]) -> Branch:
        """Add the top level of a dict, or of a list whose entries have been named."""
        children = [self._add(n, v, False) for n, v in zip(names, values, strict=True)]
        if len(set(names)) < len(names) and len(set(self.names)) == len(self.names):
            raise ValueError(f"Input {max(names, key=names.count)!r} appears twice.")
        return Branch("dict", tuple(names), tuple(children))

    def add_record(self, name: str, record: PyTree) -> Branch:
        """Add a record. Its fields that hold no distribution are constants, and not inputs."""
        fields, open_fields, children = fields_of(record), _open_fields(record), []
        for key, value in fields.items():
            if key in open_fields:
                children.append(self._add(child_name(name, "record", key), value, True))
            else:
                children.append(Constant(value, self.traced))
        return Branch("record", tuple(fields), tuple(children), type(record))

    def _add(self, name: str, value: PyTree, in_record: bool) -> Node:
        if in_record and not _holds_law(value):
            return Constant(value, self.traced)
        if _is_pair(value):
            if any(map(_is_array, value)):
                return self._add_law(name, Uniform(*value))
            return self._add_leaf(name, value)
        if isinstance(value, Marginal) or is_scipy(value):
            return self._add_law(name, value)
        if is_record(value):
            return self.add_record(name, value)
        if isinstance(value, Mapping) and value:
            form, entries = "dict", dict(value)
        elif _is_vector(value):
            form, entries = "tuple" if isinstance(value, tuple) else "list", dict(enumerate(value))
        else:
            return self._add_leaf(name, value)
        children = []
        for key, item in entries.items():
            is_entry = form != "dict" and is_number(item)  # a fixed input, even in a record
            children.append(
                self._add(child_name(name, form, key), item, in_record and not is_entry)
            )
        return Branch(form, tuple(entries), tuple(children))

    def _add_law(self, name: str, law: Marginal | ScipyLaw) -> Node:
        """Add one distribution, or one for each element of its array parameters."""
        if isinstance(law, Categorical | Listed | Tabulated):
            return self._add_leaf(name, law)
        try:
            shape = _shape_of(law)
        except ValueError:
            raise ValueError(f"Input {name!r}: the shapes of its parameters differ.") from None
        if 0 in shape:
            raise ValueError(f"Input {name!r}: its parameters are empty arrays.")

        def add(name: str, index: tuple[int, ...]) -> Node:
            if len(index) == len(shape):
                return self._add_leaf(name, _element_of(law, shape, index))
            keys = tuple(range(shape[len(index)]))
            children = [add(child_name(name, "list", k), (*index, k)) for k in keys]
            return Branch("list", keys, tuple(children))

        return add(name, ())

    def _add_leaf(self, name: str, given: object) -> Leaf:
        position = len(self.names)
        self.names.append(name)
        self.given.append(given)
        if isinstance(given, bool | np.bool_):
            return Leaf(position, bool)
        if isinstance(given, int | np.integer):
            exact = int(given) if abs(int(given)) > _EXACT_IN_FLOAT32 else None
            return Leaf(position, int, exact)
        return Leaf(position)


def flatten(marginals: PyTree, names: Sequence[str] | None) -> tuple[Flattened, Branch | None]:
    """The inputs in the argument of `Inputs`, and their structure; `None` if names say it all."""
    flat = Flattened()
    # A NamedTuple at the top is a sequence like any other, and its model gets one array.
    if is_record(marginals) and not issubclass(type(marginals), tuple | Marginal):
        if names is not None:
            raise TypeError("The fields already name the inputs: leave out names=.")
        return flat, flat.add_record("", marginals)
    if isinstance(marginals, Mapping):
        if "bounds" in marginals and ("names" in marginals or "num_vars" in marginals):
            raise TypeError("This is a SALib problem: use Inputs.from_salib(problem).")
        if names is not None:
            raise TypeError("A mapping already names its inputs: leave out names=.")
        names, marginals = list(marginals), list(marginals.values())
    elif hasattr(marginals, "columns"):
        raise TypeError("This is a table of data: use Inputs.from_data(table).")
    elif is_series(marginals) and (entries := labelled(marginals)):
        names = [label for label, _ in entries] if names is None else list(map(str, names))
        marginals = match_names("The Series", entries, names, or_position=True)
    elif isinstance(marginals, str) or not hasattr(marginals, "__len__"):
        raise TypeError(f"Inputs takes a dict or a list of distributions, not {marginals!r}.")
    d = len(marginals)
    names = [str(name) for name in (default_names(d) if names is None else names)]
    if len(names) != d:
        raise ValueError(f"names and groups need one entry for each of the {d} inputs.")
    tree = flat.add_named(names, list(marginals))
    return flat, None if tree == plain(names) else tree


def _is_vector(value: object) -> bool:
    """Whether `value` lists distributions. A list of numbers or of words alone does not."""
    if _is_array(value):
        return value.ndim > 1 and value.shape[-1] == 2 and value.size > 0
    if not isinstance(value, list | tuple):
        return False
    return not all(is_number(item) or isinstance(item, str | np.bool_ | None) for item in value)


def _shape_of(law: Marginal | ScipyLaw) -> tuple[int, ...]:
    if not isinstance(law, Marginal):
        return parameter_shape(law)
    parameters = [getattr(law, field.name) for field in dataclasses.fields(law)]
    return np.broadcast_shapes(*(_as_array(p).shape for p in parameters))


def _as_array(parameter: Parameter) -> EitherArray:
    return jnp.asarray(parameter) if is_traced(parameter) else np.asarray(parameter)


def _element_of(
    law: Marginal | ScipyLaw, shape: tuple[int, ...], index: tuple[int, ...]
) -> Marginal | ScipyLaw:
    if not shape:
        return law
    if not isinstance(law, Marginal):
        return element(law, index)
    parameters, given = [], fields_of(law)
    for name, parameter in given.items():
        array = _as_array(aligned(parameter, row_labels(given), f"the parameter {name}"))
        own = index[len(index) - array.ndim :]
        parameters.append(
            array[tuple(min(k, n - 1) for k, n in zip(own, array.shape, strict=True))]
        )
    return type(law)(*parameters)
