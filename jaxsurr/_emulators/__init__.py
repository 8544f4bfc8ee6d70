"""Kernel and spectral Db-ANOVA emulators."""
