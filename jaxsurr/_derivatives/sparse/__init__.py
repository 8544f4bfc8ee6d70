"""Gradients from fewer runs than inputs, for `Scheme(sparse=True)`.

`recovery` has the directions and the estimator. `engine` uses them at a point, and
`at_sample.field.Shrunk` at the many points of a screening.
"""
