"""Single cells, and columns of numbers, as people write them."""

import datetime
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..arrays import Array
from .files import TypedNumber

MISSING = frozenset({"", ".", "na", "n/a", "nan", "null", "none", "#n/a", "<na>"})

_GAPS = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_PATTERNS = {
    mark: re.compile(rf"[-+]?(?:[1-9]\d{{0,2}}(?:\{other}\d{{3}})+|\d+|(?=\{mark}\d))(?:\{mark}\d*)?{_EXPONENT}")
    for mark, other in (".,", ",.")
}
_ONE_ZERO = re.compile(r"-?\d+[.,]0")
_TRUTH = {"true": 1.0, "false": 0.0}


def tidy(text: str) -> str:
    """Text without stray spaces or invisible marks, with accents in one canonical form."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\u200b", ""))
    return text.strip()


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
    """An identifier as text, so that 1971, 1971.0 and "1971" are one market. Other codes stay as typed."""
    if isinstance(value, TypedNumber):
        value = value.text
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    text = tidy(str(value))
    return text[:-2] if _ONE_ZERO.fullmatch(text) else text


def plain_floats(column: pd.Series, decimal: str | None) -> Array | None:
    """A column of text as numbers, quickly, or None unless each cell is empty or a number without separators."""
    if not isinstance(column.dtype, pd.StringDtype):
        return None
    cells = pa.array(column)
    if decimal == ",":
        if pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    try:
        pc.cast(cells[:100], pa.float64())  # A whole column of words is slow to fail.
        return np.array(pc.cast(cells, pa.float64()))
    except pa.ArrowInvalid:
        return None


def widened(column: pd.Series) -> pd.Series:
    """Single-precision numbers as they were typed, if they all are short: 1.6, and not 1.600000023841858."""
    values = column.to_numpy(np.float32, na_value=np.nan)
    for cells in (values[:100], values):
        distinct, position = np.unique(cells, return_inverse=True)
        short = np.array([float(f"{value:.6g}") for value in distinct.tolist()])
        if not np.array_equal(short.astype(np.float32), distinct, equal_nan=True):
            return column
    return pd.Series(short[position], column.index)
