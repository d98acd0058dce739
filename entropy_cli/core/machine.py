"""How many cores and how much memory this process may use, within a container or a SLURM job too.

Linux sets such limits through *control groups* (cgroups), which appear as folders of small text files.
"""

from __future__ import annotations

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress

_FALLBACK_MEMORY = 8 << 30  # the bytes to assume where the system does not tell
_PROC = "/proc"  # where Linux describes the process and the memory

# The codes of three settings of glibc's `mallopt`.
_M_TRIM_THRESHOLD = -1  # how many free bytes the heap may keep before it returns them to the system
_M_MMAP_THRESHOLD = -3  # from how many bytes on a block is mapped separately, and returned as soon as it is freed
_M_ARENA_MAX = -8  # how many heaps the threads may have between them


def _read_text(path: str) -> str:
    """Return the text of a file, or "" if it cannot be read."""
    with suppress(OSError), open(path, errors="surrogateescape") as file:
        return file.read()
    return ""


def _read_integers(folder: str, *names: str) -> list[int]:
    """Return the non-negative integers in the named files of a folder. Missing files and other words are skipped."""
    return [int(word) for name in names for word in _read_text(f"{folder}/{name}").split() if word.isdigit()]


def _find_control_groups(controller: str) -> Iterator[str]:
    """Yield the folders of this process's control group and of its parents, each of which may set a limit.

    `controller` is the kind of limit: "cpu" or "memory".
    """
    memberships = re.findall(r"^\d+:([^:]*):(.*)", _read_text(f"{_PROC}/self/cgroup"), re.MULTILINE)
    mounts = re.findall(
        r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)", _read_text(f"{_PROC}/self/mountinfo"), re.MULTILINE
    )
    for root, mount, file_system, options in mounts:
        wanted = "" if file_system == "cgroup2" else controller  # version 2 has one group for all controllers
        for controllers, group in memberships:
            if wanted in controllers.split(",") and wanted in ("", *options.split(",")):
                parts = os.path.relpath(group, root).split("/")
                parts = [] if parts[0] in (".", "..") else parts  # a container sees its group as the root
                yield from (os.path.join(mount, *parts[:depth]) for depth in range(len(parts) + 1))


def count_usable_cores() -> int:
    """Return how many cores this process may use, given its CPU affinity and its control groups' quotas."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _find_control_groups("cpu"):
        # The time allowed in each period, and the period. Where there is no limit, the first is "max" or -1.
        quota = _read_integers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        limits += [math.ceil(quota[0] / quota[1])] if len(quota) == 2 else []
    return min(limits)


def measure_usable_memory() -> int:
    """Return how many bytes of memory this process may use: what is free, or its control groups' limit if lower."""
    if sys.platform == "win32":
        import ctypes

        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its size, then the total and the free memory
        return status[2] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else _FALLBACK_MEMORY
    limits = [1024 * int(size) for size in re.findall(r"MemAvailable:\s*(\d+)", _read_text(f"{_PROC}/meminfo"))]
    for group in _find_control_groups("memory"):
        limits += _read_integers(group, "memory.max", "memory.high", "memory.limit_in_bytes")
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits, default=_FALLBACK_MEMORY)


def keep_freed_memory() -> None:
    """Tell glibc to keep freed memory for reuse, in a single heap. With another C library, do nothing.

    Otherwise it would hand one image's memory back to the system and fault it in again for the next, and keep a heap
    for each thread.
    """
    import ctypes

    with suppress(AttributeError, OSError, TypeError):
        for setting, value in ((_M_TRIM_THRESHOLD, 256 << 20), (_M_MMAP_THRESHOLD, 24 << 20), (_M_ARENA_MAX, 1)):
            ctypes.CDLL(None).mallopt(setting, value)
