"""Refuse, before allocating, what cannot fit."""

import os
from pathlib import Path


class TooLargeError(MemoryError, ValueError):
    """A request that needs more memory than the machine has."""


def _machine_bytes() -> float:
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return float("inf")
    try:
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise `TooLargeError` unless `size` bytes fit in the machine."""
    if size > 2**28 and size > (available := _machine_bytes()):
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{available / 1e9:,.1f} GB; {remedy}."
        )
