"""Emulators: fast stand-ins for a model. Each kind has a folder, and a line in `methods.py`."""
