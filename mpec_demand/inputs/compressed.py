"""Compressed data files, unpacked in memory and only as far as the size limit."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any, NoReturn

from ..errors import InputError, listing

_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
COMPRESSED = (*_OPENERS, ".zip")
_DATA = (".csv", ".tsv", ".txt", ".dat", ".dta", ".xlsx", ".xlsm", ".xls", ".parquet", ".pq")
_PIECE = 2**24
_MOST_RATIO = 500
"""No table of numbers packs this well."""


def unpack(path: Path, role: str, limit: Callable[[str], int]) -> tuple[io.BytesIO, str]:
    """The file inside, and its name. `limit` gives the most bytes that a file of some name may have."""
    try:
        if path.suffix.lower() != ".zip":
            return _unpack_stream(path, limit(path.stem)), path.stem
        with zipfile.ZipFile(path) as archive:
            member = _member(archive, path, role)
            if member.file_size > limit(member.filename):
                _refuse(str(path), limit(member.filename))
            with archive.open(member) as opened:
                return io.BytesIO(opened.read(member.file_size)), member.filename
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} cannot be unpacked ({error}). Compress it again, or give the plain file.") from None


def check_archive(file: Path | io.BytesIO, source: str, most: int) -> None:
    """A workbook is an archive too."""
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > most:
            _refuse(source, most)


def _unpack_stream(path: Path, most: int) -> io.BytesIO:
    """These formats do not state their size, so it is projected from the part unpacked so far."""
    content, packed = io.BytesIO(), path.stat().st_size
    with path.open("rb") as raw, _OPENERS[path.suffix.lower()](raw) as opened:
        while piece := opened.read(min(_PIECE, most + 1)):
            content.write(piece)
            ratio = content.tell() / raw.tell() if content.tell() >= 4 * _PIECE else 0
            if content.tell() > most or ratio * packed > 1.5 * most:
                _refuse(str(path), most)
            if ratio > _MOST_RATIO:
                raise InputError(
                    f"{path} unpacks to over {_MOST_RATIO} times its size, and may pass the limit of "
                    f"{most / 2**20:,.0f} MiB. Check that it is the right file, and give it unpacked if so."
                )
    content.seek(0)
    return content


def _member(archive: zipfile.ZipFile, path: Path, role: str) -> zipfile.ZipInfo:
    files = {PurePosixPath(each.filename.lower()): each for each in archive.infolist() if not each.is_dir()}
    names = [name for name in files if not name.name.startswith(".") and "__macosx" not in name.parts]
    data = [name for name in names if name.suffix in _DATA and name.stem not in ("readme", "license")] or names
    chosen = [name for name in data if name.stem == role] or data
    if len(chosen) != 1:
        raise InputError(
            f"{path} holds {len(chosen)} data files ({listing(files[name].filename for name in chosen) or 'none'}). "
            f"Name the one to use '{role}', as in {role}.csv, or unpack it."
        )
    return files[chosen[0]]


def _refuse(source: str, most: int) -> NoReturn:
    raise InputError(
        f"{source} unpacks to more than the limit for this kind of file, {most / 2**20:,.0f} MiB. Check that it is "
        "the right file, and remove what the model does not use."
    )
