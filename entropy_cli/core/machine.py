"""How many cores and how much memory this process may use, within a container or a SLURM job too."""

from __future__ import annotations

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress

_FALLBACK_MEMORY = 8 << 30
_PROC = "/proc"
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENAS = -1, -3, -8


def _text(path: str) -> str:
    with suppress(OSError), open(path, errors="surrogateescape") as file:
        return file.read()
    return ""


def _numbers(folder: str, *names: str) -> list[int]:
    return [int(word) for name in names for word in _text(f"{folder}/{name}").split() if word.isdigit()]


def _control_groups(controller: str) -> Iterator[str]:
    """The folders of this process's own group and of its parents, each of which may set a limit."""
    memberships = re.findall(r"^\d+:([^:]*):(.*)", _text(f"{_PROC}/self/cgroup"), re.MULTILINE)
    mounts = re.findall(
        r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)", _text(f"{_PROC}/self/mountinfo"), re.MULTILINE
    )
    for root, mount, kind, options in mounts:
        wanted = "" if kind == "cgroup2" else controller  # version 2 has one group for all controllers
        for controllers, group in memberships:
            if wanted in controllers.split(",") and wanted in ("", *options.split(",")):
                steps = os.path.relpath(group, root).split("/")
                steps = [] if steps[0] in (".", "..") else steps  # a container sees its own group as the top
                yield from (os.path.join(mount, *steps[:depth]) for depth in range(len(steps) + 1))


def usable_cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _control_groups("cpu"):
        quota = _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        limits += [math.ceil(quota[0] / quota[1])] if len(quota) == 2 else []
    return min(limits)


def usable_memory() -> int:
    """In bytes."""
    if sys.platform == "win32":
        import ctypes

        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its own size, then the total and the free memory
        return status[2] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else _FALLBACK_MEMORY
    limits = [1024 * int(size) for size in re.findall(r"MemAvailable:\s*(\d+)", _text(f"{_PROC}/meminfo"))]
    for group in _control_groups("memory"):
        limits += _numbers(group, "memory.max", "memory.high", "memory.limit_in_bytes")
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits, default=_FALLBACK_MEMORY)


def keep_freed_memory() -> None:
    """glibc would hand one image's memory back and fault it in again for the next, and keep a heap for each thread."""
    import ctypes

    with suppress(AttributeError, OSError, TypeError):
        for setting, size in ((_TRIM_THRESHOLD, 256 << 20), (_MMAP_THRESHOLD, 24 << 20), (_ARENAS, 1)):
            ctypes.CDLL(None).mallopt(setting, size)
