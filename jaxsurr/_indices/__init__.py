"""Screening, and Sobol' indices from an emulator."""
