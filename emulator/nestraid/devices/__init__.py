"""What stands behind a disk: a file, and the layers over it."""
