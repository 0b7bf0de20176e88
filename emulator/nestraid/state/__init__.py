"""The state of an array's members, and what follows from it. Nothing here does I/O."""
