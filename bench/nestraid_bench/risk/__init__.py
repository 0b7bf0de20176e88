"""Reports on reliability."""
