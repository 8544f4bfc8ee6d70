"""What is computed from a fitted emulator. An analysis makes no run of the model."""
