"""Serving an array over NBD."""
