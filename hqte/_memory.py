"""Refuse work that cannot fit in memory, before it starts."""

import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

# Less is never refused, so that small fits do not pay for asking the system.
_SURELY_FITS = 2**27
# A container's limit, and the file with what it holds, under cgroups 2 and 1.
_CGROUPS = [
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "rss"),
]


class TooLargeError(MemoryError, ValueError):
    """Caught both as a failed allocation and as a request that is refused."""


def require_memory(needed: float, work: str, way_out: str) -> None:
    """Raise unless this process can have so many more bytes."""
    if needed > _SURELY_FITS and needed > (free := free_bytes()):
        raise TooLargeError(
            f"{work} would not fit in memory: it needs about {needed / 1e9:,.1f} GB, and "
            f"{max(free, 0) / 1e9:,.1f} GB are free. {way_out}"
        )


def free_bytes() -> float:
    """The least that the machine, a container and ``ulimit`` leave; infinite if none tells."""
    return min(_allowances(), default=float("inf"))


def _allowances() -> Iterator[int]:
    if sys.platform == "win32":
        return
    import resource

    machine, process = _figures("/proc/meminfo"), _figures("/proc/self/status")
    swap = machine.get("SwapFree", 0)
    if "MemAvailable" in machine:
        yield machine["MemAvailable"] + swap
    else:
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for kind, used in [(resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")]:
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - process.get(used, 0)
    for limit_file, usage_file, used in _CGROUPS:
        if (text := _read(limit_file).strip()).isdigit():
            yield int(text) - _figures(usage_file).get(used, 0) + swap


def _figures(path: str) -> dict[str, int]:
    """In bytes, from lines such as ``VmSize: 1024 kB`` and ``anon 4096``."""
    lines = re.findall(r"^(\w+):?\s+(\d+)( kB)?$", _read(path), re.MULTILINE)
    return {name: int(number) * (1024 if unit else 1) for name, number, unit in lines}


def _read(path: str) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:  # not Linux, or no container
        return ""
