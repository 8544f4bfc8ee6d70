"""Sobol' and Shapley indices of any emulator."""
