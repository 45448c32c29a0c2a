"""A result's tables, as Parquet files in one archive that is named by its checksum."""

import hashlib
import io
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import InputError

_NAME = re.compile(r"data-[0-9a-f]{16}\.zip")


def archives(folder: Path) -> list[Path]:
    return [path for path in folder.glob("data-*.zip") if _NAME.fullmatch(path.name)]


def pack(tables: dict[str, pd.DataFrame]) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, frame in tables.items():
            archive.writestr(zipfile.ZipInfo(f"{name}.parquet"), _storable(frame).to_parquet())
    return content.getvalue()


def _storable(frame: pd.DataFrame) -> pd.DataFrame:
    """Parquet wants one plain type in a column, so mixed ones are stored as text."""

    def plain(column: pd.Series) -> pd.Series:
        if isinstance(column.dtype, pd.CategoricalDtype | pd.SparseDtype):
            column = pd.Series(np.asarray(column), column.index)
        if column.dtype == object or pd.api.types.is_complex_dtype(column):
            column = column.infer_objects()
            mixed = column.dtype.kind in "Oc" and pd.api.types.infer_dtype(column) != "string"
            return column.astype("string") if mixed else column
        return column

    index = (
        frame.index.astype(str)
        if frame.index.inferred_type.startswith("mixed") and frame.index.nlevels == 1
        else frame.index
    )
    columns = {name: plain(column) for name, column in frame.reset_index(drop=True).items()}
    return pd.DataFrame(columns).set_axis(index)


def archive_name(content: bytes) -> str:
    return f"data-{hashlib.sha256(content).hexdigest()[:16]}.zip"


def unpack(folder: Path, name: str) -> dict[str, pd.DataFrame]:
    if not _NAME.fullmatch(name) or not (folder / name).is_file():
        raise InputError(f"{folder} lacks {name:.40}, which holds the result's data. Copy the whole folder.")
    content = (folder / name).read_bytes()
    if archive_name(content) != name:
        raise InputError(f"{folder / name} does not match its checksum. Restore it, or estimate again.")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {Path(member).stem: pd.read_parquet(io.BytesIO(archive.read(member))) for member in archive.namelist()}
