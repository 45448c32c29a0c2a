"""One writer at a time in a folder. Network file systems may have no locks, so the lock is a hidden folder.

A writer makes one, named after its machine and process, and goes on only if it then sees no other live writer's. One
that a dead writer left is passed over, so no two writers ever contend to break a lock.
"""

import errno
import hashlib
import os
import random
import re
import secrets
import shutil
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import filterfalse
from pathlib import Path

import psutil

PATIENCE = 120
"""Seconds without a sign of life after which a writer on another machine is taken for dead."""
_NAME = re.compile(r"\.saving-([0-9a-f]{8})-([0-9]{1,10})-[0-9a-f]{8}")
_HELD: set[str] = set()


@contextmanager
def locked(folder: Path) -> Iterator[Path]:
    """Gives the lock's own folder, in which to stage files. After a good save, dead writers' leavings go too."""
    deadline = time.monotonic() + 1.5 * PATIENCE
    while True:
        own = folder / f".saving-{_machine()}-{os.getpid()}-{secrets.token_hex(4)}"
        _HELD.add(own.name)
        try:
            own.mkdir()
            if not (rivals := [lock for lock in locks(folder) if lock != own and is_live(lock)]):
                yield own
                for lock in filterfalse(is_live, locks(folder)):
                    shutil.rmtree(lock, ignore_errors=True)
                return
        finally:
            shutil.rmtree(own, ignore_errors=True)
            _HELD.discard(own.name)
        if time.monotonic() > deadline:
            raise TimeoutError(errno.EBUSY, f"another process is still saving there, and holds {rivals[0].name}")
        time.sleep(random.SystemRandom().uniform(0.01, 0.1))


def locks(folder: Path) -> list[Path]:
    with suppress(OSError):
        return [path for path in folder.iterdir() if _NAME.fullmatch(path.name)]
    return []


def is_live(lock: Path) -> bool:
    _, machine, process, _ = lock.name.split("-")
    try:
        touched = max(path.stat().st_mtime for path in (lock, *lock.glob("new")))
        if machine != _machine():
            return time.time() - touched < PATIENCE
        if int(process) == os.getpid():
            return lock.name in _HELD
        owner = psutil.Process(int(process))
        # A process that began well after the lock was last used has only inherited the number.
        return bool(owner.status() != psutil.STATUS_ZOMBIE and owner.create_time() < touched + PATIENCE)
    except psutil.AccessDenied:
        return True
    except (OSError, psutil.Error):
        return False


def _machine() -> str:
    """Containers may share a host name and yet number their processes apart."""
    name = socket.gethostname()
    with suppress(OSError):
        name += os.readlink("/proc/self/ns/pid")
    return hashlib.sha256(name.encode()).hexdigest()[:8]
