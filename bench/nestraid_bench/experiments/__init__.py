"""Fault-injection experiments: scenarios and torture runs, with every read checked."""
