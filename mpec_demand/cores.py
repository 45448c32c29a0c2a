"""How many cores this process may use."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path


def usable_cores() -> int:
    """The least of the machine's cores, this process's affinity, its cgroups' quotas and SLURM's allowance."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    with suppress(ValueError):
        limits.append(int(os.environ.get("SLURM_CPUS_PER_TASK", "")))
    return min(limit for limit in (*limits, *quotas(Path("/"))) if limit > 0)


def thread_allowance() -> int:
    """Workers of a batch set OMP_NUM_THREADS, as clusters do, so that together they do not oversubscribe the cores."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(usable_cores(), (int(limit) if limit.isdigit() else 0) or 8)


@cache
def quotas(root: Path) -> list[int]:
    """The CPU quotas of this process's cgroups and of those above them, in either version, as whole cores."""
    groups, found = {Path()}, []
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                groups |= {Path(group.lstrip("/")), *Path(group.lstrip("/")).parents}
    for each in groups:
        for mount, names in (("", ["cpu.max"]), ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"])):
            with suppress(OSError, ValueError):  # "max" is no quota, and so is −1.
                folder = root / "sys/fs/cgroup" / mount / each
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if quota > 0 and period > 0:
                    found.append(math.ceil(quota / period))
    return found
