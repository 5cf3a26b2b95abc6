"""Refuse, before allocating, what cannot fit."""

from jaxphase._core.machine import memory_bytes


class TooLargeError(MemoryError, ValueError):
    """A request that needs more memory than the machine has."""


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise `TooLargeError` unless `size` bytes fit in the machine."""
    if size > 2**26 and size > (available := memory_bytes()):
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and this process may use "
            f"{available / 1e9:,.1f} GB; {remedy}."
        )
