"""Derivatives at many points at once, for screening and the kernel emulator.

The numbers that size the steps are chosen, not derived, and are checked on the models of
tests/screening. A change to any of them moves the points that are run, on which journals match.
"""
