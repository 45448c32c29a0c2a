"""Refusing, before it starts, work that cannot fit in memory."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from .errors import InputError

TRIFLE = 2**24
"""Fewer bytes than this are not worth looking up the limits for."""
_CGROUPS = {"": ("/sys/fs/cgroup", "memory.max"), "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes")}
"""Where version 2, which names no controller, and version 1 keep a group's limit."""


def room() -> tuple[float, str]:
    """How many more bytes this process may take, and what sets that limit."""
    used = psutil.Process().memory_info()
    limits = [(psutil.virtual_memory().total - used.rss, "this machine")]
    limits += [(limit - used.rss, "the container's or job's cgroup") for limit in _cgroup_limits()]
    limits += [(limit - used.rss, "the SLURM job's allowance") for limit in _slurm_limits()]
    if sys.platform == "linux":  # Other systems do not enforce these.
        import resource

        for kind, taken, flag in ((resource.RLIMIT_AS, used.vms, "v"), (resource.RLIMIT_DATA, used.data, "d")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append((limit - taken, f"ulimit -{flag}"))
    size, source = min(limits)
    return max(0.0, size), source


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's group and of every group above it."""
    groups = dict.fromkeys(_CGROUPS, "/")
    with suppress(OSError, ValueError):
        for _, controllers, path in (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()):
            groups |= dict.fromkeys(groups.keys() & set(controllers.split(",")), path)
    for controller, (root, name) in _CGROUPS.items():
        own = PurePosixPath(groups[controller].lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # A group without a limit has no file, or one that says "max".
                yield int(Path(root, group, name).read_text())


def _slurm_limits() -> Iterator[int]:
    """SLURM states its allowance in MiB, for the node or for each core. Zero means all that there is."""

    def number(name: str) -> int:
        found = re.fullmatch(r"([0-9]+)([MGT]?)", os.environ.get(name, "").strip().upper())
        return int(found[1]) * 1024 ** "MGT".index(found[2]) if found else 0

    cores = number("SLURM_CPUS_ON_NODE") or number("SLURM_CPUS_PER_TASK") or 1
    if mebibytes := number("SLURM_MEM_PER_NODE") or number("SLURM_MEM_PER_CPU") * cores:
        yield mebibytes * 2**20


def in_words(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.0f} MiB"


def require_memory(needed: float, task: str, remedy: str) -> None:
    """`needed` is in bytes, beyond what the process holds already."""
    if needed > TRIFLE and needed > (left := room())[0]:
        raise InputError(
            f"{task} needs about {in_words(needed)} of memory, and {left[1]} leaves {in_words(left[0])}. {remedy}"
        )
