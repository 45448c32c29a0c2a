"""Numbers and labels as people write them."""

import datetime
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

MISSING = frozenset({"", ".", "na", "n/a", "nan", "null", "none", "#n/a", "<na>"})

_GAPS = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_PATTERNS = {
    mark: re.compile(rf"[-+]?(?:[1-9]\d{{0,2}}(?:\{other}\d{{3}})+|\d+|(?=\{mark}\d))(?:\{mark}\d*)?{_EXPONENT}")
    for mark, other in (".,", ",.")
}
_TRUTH = {"true": 1.0, "false": 0.0}


def tidy(text: str) -> str:
    """Text without stray spaces or invisible marks, with accents in one canonical form."""
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\u200b", "")).strip()


def parse_number(text: str, decimal: str) -> float | None:
    """The number in a cell, NaN if the cell says that it is missing, or None if it is not a number."""
    text = _GAPS.sub("", unicodedata.normalize("NFKC", tidy(text)).replace("−", "-"))
    if text.casefold() in MISSING:
        return np.nan
    if not _PATTERNS[decimal].fullmatch(text):
        return _TRUTH.get(text.casefold())
    return float(text.replace("," if decimal == "." else ".", "").replace(",", "."))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves. "1,234" proves neither; "0,25" proves the comma."""
    proven = set()
    for cell in cells:
        if "," in cell or "." in cell:
            fits = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(fits) == 1:
                proven.add(fits[0])
    return proven


def as_label(value: object) -> str:
    """An identifier as text, so that 1971, 1971.0 and "1971" are one market. Zero padding is kept."""
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", tidy(str(value)))
