"""The spectral emulator: a sparse expansion in an orthonormal basis of each input."""
