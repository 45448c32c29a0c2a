"""Finding another place for finished work, when its own folder will not take it."""

import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path


def save_elsewhere(save: Callable[[Path], object], refused: Path) -> Path | None:
    """The first new folder that works: beside the refused one, in the current one, or among temporary files."""
    for parent in (refused.parent, Path(), None):
        with suppress(Exception):
            folder = Path(tempfile.mkdtemp(prefix=f"{refused.resolve().name[:100]}-rescued-", dir=parent))
            try:
                save(folder)
            except BaseException:
                shutil.rmtree(folder, ignore_errors=True)
                raise
            return folder
    return None
