"""Stencils, perturbations, steps and scrambled Sobol' points."""
