"""Gradients from fewer runs than inputs, for `Scheme(sparse=True)`.

`recovery` has the directions and the estimator. `engine` uses them at a point, and `layout` at the
many points of a screening.
"""
