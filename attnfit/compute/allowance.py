"""The memory and cores that this job may use, which SLURM or a container sets below the host's."""

import contextlib
import functools
import math
import os
from pathlib import Path

import psutil

MEMBERSHIP, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
"""The limit, the use, and the part of it that the kernel would give back, in cgroups 2 and 1."""


def usable_bytes() -> int:
    free = [psutil.virtual_memory().available]
    for group in _groups():
        for limit, used, spare in _MEMORY_FILES:
            with contextlib.suppress(OSError, ValueError):  # no such file, or no limit
                left = int((group / limit).read_bytes()) - int((group / used).read_bytes())
                counts = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                free.append(max(0, left + int(counts.get(spare, 0))))
    return min(free)


@functools.cache
def usable_cores() -> int:
    cores = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for group in _groups():
        for files in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
            with contextlib.suppress(OSError, ValueError):
                quota, period = map(int, b" ".join((group / f).read_bytes() for f in files).split())
                cores.append(math.ceil(quota / period))
    return min((count for count in cores if count and count > 0), default=1)


@functools.cache
def _groups() -> list[Path]:
    """The control groups that this process is in, and those above them."""
    try:
        lines = [line.split(":", 2) for line in MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return []
    return [
        group
        for _, controllers, path in lines
        if {"", "memory", "cpu"} & set(controllers.split(","))
        for part in (Path(path.lstrip("/")) / "leaf").parents
        if (group := GROUPS / controllers / part).is_dir()
    ]
