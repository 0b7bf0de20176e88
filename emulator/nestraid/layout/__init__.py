"""Layouts as data: notation, placement and codes. No I/O."""
