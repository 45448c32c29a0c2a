"""Refusing, before it starts, work that cannot fit in memory."""

from contextlib import suppress
from pathlib import Path

import psutil

from .errors import InputError


def usable_bytes() -> float:
    """The machine's memory, or the container's or cluster job's share of it."""
    total = float(psutil.virtual_memory().total)
    with suppress(OSError, ValueError):
        total = min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def require_memory(needed: float, task: str, remedy: str) -> None:
    if needed > 2**28 and needed > (usable := usable_bytes()):
        raise InputError(
            f"{task} needs about {needed / 2**30:,.1f} GiB of memory, and there are {usable / 2**30:,.1f} GiB. {remedy}"
        )
