"""The Unix socket through which other processes reach a running array."""
