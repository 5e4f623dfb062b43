"""Count the cores that this process may keep busy."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath


def available_cores(root: Path = Path("/")) -> int:
    """Return the number of cores that this process may run on, or its CPU quota if that is smaller."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *(math.ceil(quota) for folder in _cgroups(root) if (quota := _quota_cores(folder)))])


def _cgroups(root: Path) -> Iterator[Path]:
    """Yield the folders of the process's control groups and of all above them, since each may set a quota."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            # Version 2 names no controller. Version 1 mounts each in a folder of its own.
            if controllers == "" or "cpu" in controllers.split(","):
                mount, group = root / "sys/fs/cgroup" / ("cpu" if controllers else ""), PurePosixPath(name.lstrip("/"))
                yield from (mount / each for each in (group, *group.parents))


def _quota_cores(cgroup: Path) -> float | None:
    """Return a control group's CPU quota in cores, or None if it sets none."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        # No quota reads as "max" or -1.
        with suppress(OSError, ValueError, ZeroDivisionError):
            quota_us, period_us = (int(word) for name in names for word in (cgroup / name).read_text().split())
            return quota_us / period_us if quota_us > 0 else None
    return None
