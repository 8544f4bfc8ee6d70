"""Derivatives at many points at once, for screening and the kernel emulator."""
