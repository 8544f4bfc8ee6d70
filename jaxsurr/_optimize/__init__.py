"""Estimated gradients where JAX and optax expect exact ones."""

from jaxsurr._optimize.adapters import differentiable, value_and_grad
from jaxsurr._optimize.optimiser import ZerothOrderState, zeroth_order

__all__ = ["ZerothOrderState", "differentiable", "value_and_grad", "zeroth_order"]
