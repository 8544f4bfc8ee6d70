"""Names for the kinds of array in annotations."""

import jax
import numpy as np

# An array of either library. Code that is written on `xp` says `jax.Array` for both.
EitherArray = jax.Array | np.ndarray
# A number that may be traced.
Scalar = float | jax.Array
