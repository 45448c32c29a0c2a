"""Writing files so that a crash leaves the old one or the new one, and a spreadsheet runs nothing."""

import json
import math
import os
import re
import secrets
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError

_FORMULA = re.compile(r"[\t\r]|\s*[=@]|\s*[-+](?![0-9.]+(?:[eE][-+]?[0-9]+)?$)")


def is_leftover(path: Path) -> bool:
    """Whether this is the temporary file of a process that was killed while writing."""
    return re.fullmatch(r"\..+\.[0-9a-f]{8}\.tmp", path.name) is not None


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Choose another place.") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write in {folder}. Choose another folder, or change its permissions.")


def as_text_cell(value: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def csv_text(frame: pd.DataFrame) -> str:
    safe = frame.rename(columns=as_text_cell)
    for position, kind in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(as_text_cell))
    return safe.to_csv(index=False, lineterminator="\r\n")


def write_text(text: str, path: Path) -> None:
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        write_through(temporary, text.encode())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_through(path: Path, content: bytes) -> None:
    """Write all the way to the disk, so that a full one is found out now."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def json_text(content: Any) -> str:
    """Strict JSON: a number that is not finite becomes null."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(content), indent=1, allow_nan=False) + "\n"
