"""Experiments and benchmarks on real arrays."""
