"""Allocate on the host, and refuse beforehand what cannot fit."""

import math

import numpy as np

from jaxphase._core.machine import memory_bytes

_ALIGNMENT = 64


class TooLargeError(MemoryError, ValueError):
    """A request that needs more memory than the machine has."""


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise `TooLargeError` unless `size` bytes fit in the machine."""
    if size > 2**26 and size > (available := memory_bytes()):
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and this process may use "
            f"{available / 1e9:,.1f} GB; {remedy}."
        )


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that JAX can take over on a CPU, without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    first = -raw.ctypes.data % _ALIGNMENT
    return raw[first : first + size].view(dtype).reshape(shape)
