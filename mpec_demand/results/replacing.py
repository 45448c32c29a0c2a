"""Replacing a set of files that belong together, so that the folder never shows some old ones and some new.

All are staged first. Then the old ones are moved aside, the index is replaced, and the new ones are moved in. An error
puts the old ones back. A kill can leave some missing, and `missing_files` names those.
"""

import errno
import os
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from .locking import is_live, locked, locks
from .writing import is_leftover, write_through

_REMEDIES = {
    **dict.fromkeys([errno.EACCES, errno.EPERM], "Close any program that has its files open, check its permissions"),
    errno.EBUSY: "Wait and save again",
}


def replace_files(folder: Path, files: Mapping[str, bytes], index: str, check: Callable[[], Iterable[Path]]) -> None:
    """Files go in in their order. Those before `index` are what it needs: a name of theirs has only one content.

    `check` runs under the lock. It raises to refuse the folder, or gives the files of the set that is there now.
    """
    try:
        with locked(folder) as stage:
            earlier = [path for path in check() if path.exists()]
            for name, content in files.items():
                write_through(stage / "new" / name, content)
            _swap(folder, stage, list(files), index, earlier)
            with suppress(OSError):
                for path in filter(is_leftover, list(folder.iterdir())):
                    path.unlink()
    except OSError as error:
        raise explained(error, folder) from error


def explained(error: OSError, place: Path) -> OSError:
    """The same kind of error, with the place and what to do."""
    name = Path(str(error.filename2 or error.filename or ".")).name
    which = f" ({name})" if name and not name.startswith(".") and name != place.name else ""
    remedy = _REMEDIES.get(error.errno or 0, "Check the disk's free space and your quota")
    message = f"Cannot save in {place}{which}: {error.strerror or error}. {remedy}, or save in another folder."
    return OSError(error.errno, message) if error.errno else type(error)(message)


def missing_files(folder: Path) -> list[str]:
    """The files that a killed writer had moved out of the folder, or had yet to move in."""
    staged = {
        path.relative_to(lock / side).as_posix()
        for lock in locks(folder)
        if not is_live(lock) and (lock / "old").is_dir()
        for side in ("old", "new")
        for path in (lock / side).rglob("*.*")
        if path.is_file() and path.suffix != ".zip"
    }
    return sorted(name for name in staged if not (folder / name).exists())


def _swap(folder: Path, stage: Path, names: list[str], index: str, earlier: list[Path]) -> None:
    new, old, backup = stage / "new", stage / "old", stage / index
    needed = names[: names.index(index) + 1]
    kept = {name for name in needed if (folder / name).exists()}
    if index in kept:
        write_through(backup, (folder / index).read_bytes())
    # The old index needs its archive until the new index is in place.
    spent = [path for path in earlier if path.suffix == ".zip" and path.parent == folder and path.name not in names]
    aside = [path.relative_to(folder).as_posix() for path in earlier if path not in spent]
    aside = [name for name in aside if name not in needed]
    for parent in {old, *((old / name).parent for name in aside), *((folder / name).parent for name in names)}:
        parent.mkdir(parents=True, exist_ok=True)
    try:
        for name in reversed(aside):
            _insist(Path.rename, folder / name, old / name)
        for name in names:
            _insist(Path.replace, new / name, folder / name)
    except BaseException:
        with suppress(OSError):  # Wherever this stops, the files that are there belong together.
            for name in reversed(names) if new.is_dir() else ():
                if not (new / name).exists() and name not in kept:
                    (folder / name).unlink()
                elif not (new / name).exists() and name == index:
                    backup.replace(folder / index)
            for name in aside:
                if (old / name).exists():
                    (old / name).rename(folder / name)
        raise
    _flush(folder)
    with suppress(OSError):
        for path in spent:
            path.unlink()


def _insist(move: Callable[[Path, Path], Path], source: Path, target: Path) -> Path:
    """On Windows a reader or a virus scanner holds a file for a moment."""
    for pause in (0.01, 0.05, 0.25):
        with suppress(PermissionError):
            return move(source, target)
        time.sleep(pause)
    return move(source, target)


def _flush(folder: Path) -> None:
    """Make the new names outlast a power cut, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
