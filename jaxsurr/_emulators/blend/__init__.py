"""The default emulator: the process and the spectral one, blended by their held-out errors."""
