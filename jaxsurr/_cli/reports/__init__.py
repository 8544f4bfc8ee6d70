"""Printing indices, and writing them to files."""
