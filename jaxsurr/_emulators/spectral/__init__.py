"""The spectral emulator: a sparse expansion in an orthonormal basis of each input.

`basis` and `expansion` define it. `training` fits it to all the runs and without each fold, each
time by a `search`. A round of that search weighs the `rows`, then makes a `refit`: it chooses
`families`, proposes `candidates`, and selects among them by `stepwise` regression.
`variance_parts` and `shares` give the indices, and `tangent` the derivative through a fit. The
chosen numbers are in `tuning`.
"""
