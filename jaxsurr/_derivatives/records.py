"""Frozen dataclasses that JAX can flatten, for the internal records of a derivative."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static() -> Any:
    """Marks a field of a `pytree` as part of its structure."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass that JAX can flatten. It costs far less to use than an equinox module."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))
