"""A base for modules that users hand to `jax.jit` as functions."""

import equinox as eqx


class Jittable(eqx.Module):
    """`jax.jit` hashes the function it is given, and arrays have no hash: this goes by identity."""

    def __hash__(self) -> int:
        return id(self)
