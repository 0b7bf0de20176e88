"""Buffers that start at a page, as O_DIRECT and ISA-L want them."""

import numpy as np

from nestraid.devices.device import Bytes
from nestraid.devices.file import PAGE


def aligned_buffer(size: int) -> Bytes:
    memory = np.zeros(size + PAGE, np.uint8)
    return memory[-memory.ctypes.data % PAGE :][:size]


def aligned_noise(size: int, seed: int = 0) -> Bytes:
    buffer = aligned_buffer(size)
    buffer[:] = np.frombuffer(np.random.default_rng(seed).bytes(size), np.uint8)
    return buffer
