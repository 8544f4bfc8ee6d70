"""Marginal distributions and the named set of inputs."""
