"""The device, memory and cores that this process may use, and requests that would not fit."""

import functools
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

_SYSTEM = Path("/")
_ALIGNMENT = 64


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's groups and all their ancestors, in both versions of cgroups."""
    mount = _SYSTEM / "sys/fs/cgroup"
    for line in ["0::/", f"0:{controller}:/", *_words(_SYSTEM / "proc/self/cgroup")]:
        _, names, path = [*line.split(":", 2), "", ""][:3]
        if not names or controller in names.split(","):
            group = Path(path.lstrip("/"))
            for home in {names, controller if names else ""}:
                yield from (mount / home / ancestor for ancestor in (group, *group.parents))


def _limit(path: Path) -> float:
    words = _words(path)
    return float(words[0]) if words and words[0].isdigit() else math.inf


def _address_space() -> float:
    """What `ulimit -v` and `ulimit -d` still allow."""
    if sys.platform == "win32":
        return math.inf
    import resource

    status, room = " ".join(_words(_SYSTEM / "proc/self/status")), math.inf
    for limit, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (allowed := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
            used = re.search(rf"{field}: (\d+) kB", status)
            room = min(room, max(0, allowed - (1024 * int(used[1]) if used else 0)))
    return room


def memory_bytes() -> float:
    """The most memory that can be had."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        total = math.inf
    names = ("memory.max", "memory.limit_in_bytes")
    limits = (_limit(group / name) for group in _control_groups("memory") for name in names)
    return min(total, _address_space(), *limits)


def share_of_mappings() -> float:
    """How many of the memory mappings that Linux allows a process are in use; elsewhere 0."""
    try:
        used = (_SYSTEM / "proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0.0
    return used / _limit(_SYSTEM / "proc/sys/vm/max_map_count")


def count_cores() -> int:
    """The cores that may be used, or that the quota of processor time amounts to."""
    usable = getattr(os, "sched_getaffinity", None)
    cores: float = len(usable(0)) if usable else os.cpu_count() or 1
    for group in _control_groups("cpu"):
        old = _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        quota = _words(group / "cpu.max") or old
        if len(quota) == 2 and all(word.isdigit() for word in quota):
            cores = min(cores, int(quota[0]) / int(quota[1]))
    return max(1, math.ceil(cores))


@functools.cache
def _cores(process: int) -> int:
    return count_cores()


def core_count() -> int:
    """`count_cores`, asked once."""
    return _cores(os.getpid())


def on_cpu() -> bool:
    """Whether work runs on the CPU by default."""
    chosen = jax.default_device.value
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


def device_bytes() -> float:
    """The memory that JAX may use on the default accelerator. A CPU has no limit of its own."""
    if on_cpu():
        return math.inf
    chosen = jax.default_device.value
    device = chosen if isinstance(chosen, jax.Device) else jax.local_devices()[0]
    return float((device.memory_stats() or {}).get("bytes_limit", math.inf))


class TooLargeError(MemoryError, ValueError):
    """A request that needs more memory than the machine has."""


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise `TooLargeError` unless `size` bytes fit in the machine."""
    if size > 2**26 and size > (available := memory_bytes()):
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and this process may use "
            f"{available / 1e9:,.1f} GB; {remedy}."
        )


def require_device_memory(size: float, what: str, remedy: str, devices: int = 1) -> None:
    """The same for work that lives on the default device, or is spread over several."""
    if not math.isfinite(available := devices * device_bytes()):
        require_memory(size, what, remedy)
    elif size > available:
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and the accelerator has "
            f"{available / 1e9:,.1f} GB; {remedy}."
        )


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that JAX can take over on a CPU, without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    first = -raw.ctypes.data % _ALIGNMENT
    return raw[first : first + size].view(dtype).reshape(shape)
