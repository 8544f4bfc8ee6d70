"""The one place that knows whether arrays are NumPy's or JAX's: `xp`, its loops, and compiling."""
