"""Derivatives at one point, with steps chosen by probing the model."""
