"""Linux md arrays, read from their members and never changed."""
