"""Derivatives of an analytic model from runs at complex points: `Scheme(complex=True)`.

`first_order` has the gradient, and `circles` the higher orders. `runs` has what they share.
"""
