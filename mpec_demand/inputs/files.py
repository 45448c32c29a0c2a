"""Reading text and TOML as editors on any system save them."""

import codecs
import io
import itertools
import re
import tomllib
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import charset_normalizer

from ..errors import InputError

MOST_SETTINGS_BYTES = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp932", "gb18030", "cp949", "cp1251"]
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_TYPOGRAPHY = str.maketrans({"“": '"', "”": '"', "‘": "'", "’": "'", "\u00a0": " ", "−": "-"})
_PADDED = re.compile(
    r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*|(?<![\w.:+-])(0[0-9]+(?:\.[0-9]+)?)(?=\s*(?:[,\]}#]|$))""", re.M
)


class TypedNumber(float):
    """A number with its text, which matters if it is a code: product 1.10 is not product 1.1."""

    text: str


def _number(text: str) -> float:
    number = TypedNumber(text)
    number.text = text
    return number


def _loads(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text, parse_float=_number)
    except tomllib.TOMLDecodeError:
        # Word processors curl quotes and harden spaces, and TOML has no 007. Only an invalid text is mended.
        text = _PADDED.sub(lambda match: f'"{match[1]}"' if match[1] else match[0], text.translate(_TYPOGRAPHY))
        return tomllib.loads(text, parse_float=_number)


def check_file(path: Path, most_bytes: int) -> None:
    """Refuse a path that is not a file, or is past a size limit, before reading any of it."""
    if not path.is_file():
        what = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {what}. Check the path; paths in a model file are relative to that file.")
    if (size := path.stat().st_size) > most_bytes:
        raise InputError(
            f"{path} has {size / 2**20:,.1f} MiB, and the limit for this kind of file is {most_bytes / 2**20:,.0f} MiB."
            " Check that it is the right file, and remove what the model does not use."
        )


def decode(content: bytes) -> tuple[str, str | None]:
    """Text in an unstated encoding and, if that had to be guessed, the guess."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding), None
    head = content[:4096].rstrip(b"\0")
    if head.count(0) > len(head) // 4:
        return content.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"), None
    content = content.removeprefix(codecs.BOM_UTF8)
    with suppress(UnicodeDecodeError):
        return content.decode(), None
    unusual = b"\n".join(itertools.islice((line for line in io.BytesIO(content) if not line.isascii()), 500))
    high = sum(byte > 127 for byte in unusual)
    stray = len(unusual) - len(unusual.decode(errors="ignore").encode())
    # Western text has accents one at a time; the other code pages use high bytes in runs.
    in_runs = sum(a > 127 and b > 127 for a, b in itertools.pairwise(unusual))
    foreign = in_runs > high / 4 and stray > high / 2
    if foreign and (best := charset_normalizer.from_bytes(unusual, cp_isolation=_CODE_PAGES).best()):
        return content.decode(best.encoding), best.encoding
    # A UTF-8 file that was edited in a Western program holds both kinds of accent.
    guess = "cp1252" if stray == high else "UTF-8 mixed with cp1252"
    return content.decode(errors="surrogateescape").translate(_STRAY_BYTES), guess


def read_toml(path: Path) -> dict[str, Any]:
    """A settings file's tables."""
    check_file(path, MOST_SETTINGS_BYTES)
    content = path.read_bytes()
    try:
        text, guess = decode(content)
    except UnicodeError:
        raise InputError(f"{path} is not text in a known encoding. Save it as UTF-8.") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    try:
        tables = _loads(text)
    except (ValueError, RecursionError) as error:
        hint = " In a path, use / or single quotes instead of a backslash." if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}. Correct that line.{hint}") from None
    if guess and (word := [part for part in repr(tables).split("'") if not part.isascii()]):
        warnings.warn(
            f"{path} is not UTF-8 and was read as {guess}, which gives '{word[0]:.40}'. If that is wrong, save the "
            "file as UTF-8.",
            stacklevel=2,
        )
    return tables


def parse_setting(text: str) -> tuple[str, Any]:
    """Split "solver.form=full" at the first = outside quotes. A value that is not TOML is taken as text."""
    for at, character in enumerate(text):
        if character == "=" and text.count('"', 0, at) % 2 == 0 and text[:at].strip():
            key, value = text[:at].strip(), text[at + 1 :].strip()
            try:
                return key, _loads(f"value = {value}")["value"]
            except (ValueError, RecursionError):
                return key, value
    raise InputError(f"--set takes KEY=VALUE, such as solver.form=full, not '{text}'.")
