"""The part of the engine that numba compiles, and that runs without the GIL.

`records` is what it shares with Python, and needs no numba. `entries` loads the rest.
"""
