"""Reliability models and the MTTR fit. Moves no data."""
