"""Timed rebuilds, and reports on their law."""
