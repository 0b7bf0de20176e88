"""Modelled drives, buses and controllers, which delay real I/O."""
