"""Models that JAX cannot trace: their workers, their journal, and the way in from `jit`."""
