"""Bases for the modules that users hold."""

import equinox as eqx
import numpy as np


class Jittable(eqx.Module):
    """`jax.jit` hashes the function it is given, and arrays have no hash: this goes by identity."""

    def __hash__(self) -> int:
        return id(self)


class Printed(eqx.Module):
    """Prints the numbers in its arrays, where equinox would give only their shapes."""

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=50):
            return eqx.tree_pformat(self, short_arrays=False)
