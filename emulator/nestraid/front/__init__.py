"""What the two *fronts*, the mount and the NBD server, have in common: their threads, and their errors."""
