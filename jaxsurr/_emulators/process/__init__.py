"""The process emulator: Gaussian processes on bent, projected inputs and a warped output."""
