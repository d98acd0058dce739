"""How many cores and how much memory this process may use, containers included."""

from __future__ import annotations

import math
import os
import re
from contextlib import suppress

_FALLBACK_MEMORY = 8 << 30


def _numbers(*paths: str) -> list[int]:
    found = []
    for path in paths:
        with suppress(OSError), open(path) as file:
            found += [int(word) for word in file.read().split() if word.isdigit()]
    return found


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    root = "/sys/fs/cgroup"
    quota = _numbers(f"{root}/cpu.max") or _numbers(f"{root}/cpu/cpu.cfs_quota_us", f"{root}/cpu/cpu.cfs_period_us")
    return min(cores, math.ceil(quota[0] / quota[1])) if len(quota) == 2 else cores


def usable_memory() -> int:
    limits = _numbers("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
    with suppress(OSError), open("/proc/meminfo") as file:
        limits += [1024 * int(size) for size in re.findall(r"MemAvailable:\s*(\d+)", file.read())]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits, default=_FALLBACK_MEMORY)
