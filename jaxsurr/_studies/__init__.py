"""The calls that run a model, and hand its results to an emulator or an analysis."""
