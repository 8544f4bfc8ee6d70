"""Stored plans, and `load` for every kind of file."""
