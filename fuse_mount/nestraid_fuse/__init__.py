"""Mount an array through FUSE. Only `filesystem` and `session` need pyfuse3."""
