"""Injected faults: what they are, where they are kept, and the layers that act them out."""
