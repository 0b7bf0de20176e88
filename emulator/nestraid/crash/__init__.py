"""Crash tests: from a write log to the states in which a crash could have left the device, and their checks."""
