"""CSV and TSV files as spreadsheets and people save them."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

from ..errors import InputError
from ..model.files import decode
from .numbers import decimal_marks, tidy
from .table import folded

_SAMPLE_ROWS = 200
# Before pandas 3.1, the default parser can be wrong in the last digit.
_EXACT_FLOATS = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def read_delimited(
    path: Path, identifiers: Collection[str], encoding: str | None, decimal: str | None, notes: list[str]
) -> tuple[pd.DataFrame, str | None]:
    """The file's rows and its decimal mark, if known. `identifiers` stay text, so that 007 is not read as 7."""
    content = _as_utf8(path, encoding, notes)
    try:
        separator, sample = _sample(content)
        start = header_position(sample, str(path), notes)
        header = sample[start]
        labels = [index for index, name in enumerate(header) if folded(name) in identifiers]
        cells = {cell for row in sample[start + 1 :] for index, cell in enumerate(row) if index not in labels}
        proven = {decimal} if decimal else decimal_marks(cells)
        decimal = proven.pop() if len(proven) == 1 else None
        # Where the mark is unknown, "1.234" may be a thousand; only a comma-separated file settles it.
        as_text = range(len(header)) if decimal is None and any("," in cell for cell in cells) else labels
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                io.BytesIO(content),
                sep=separator,
                header=None,
                names=range(len(header)),
                index_col=False,
                skiprows=start + 1,
                dtype=dict.fromkeys(as_text, str),
                decimal="," if decimal == "," and separator != "," else ".",
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
                **_EXACT_FLOATS,
            )
    except (csv.Error, pd.errors.ParserError, pd.errors.ParserWarning) as error:
        raise InputError(
            f"{path} is not a regular table: {str(error).strip().rstrip('.')}. Every row needs one cell for each name "
            "in the header; put quotes around text that contains the separator."
        ) from None
    return with_header(frame, header), decimal


def header_position(rows: Sequence[Sequence[object]], source: str, notes: list[str]) -> int:
    """The first row that is mostly filled. Anything above it is a title, and is reported."""
    filled = [[str(cell).strip() for cell in row if not pd.isna(cell) and str(cell).strip()] for row in rows]
    widths = Counter(len(cells) for cells in filled if cells)
    if not widths:
        raise InputError(f"{source} is empty. Check that it is the right file.")
    usual = max(widths, key=lambda width: (widths[width], width))
    start = next(
        index
        for index, cells in enumerate(filled)
        if len(cells) > usual / 2 and not (cells[0].startswith("#") and len(cells) != usual)
    )
    if titles := [cells[0] for cells in filled[:start] if cells and not re.fullmatch(r"sep=.?", cells[0])]:
        notes.append(f"The header of {source} is on line {start + 1}; '{titles[0]:.40}' above it was read as a title.")
    return start


def with_header(frame: pd.DataFrame, header: Sequence[object]) -> pd.DataFrame:
    """Name the columns, and leave out the empty rows and unnamed empty columns that spreadsheets add."""
    names = ["" if pd.isna(name) else tidy(str(name)) for name in header]
    empty = frame.isna()
    for index in frame.columns[[not pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes]]:
        empty[index] |= frame[index].astype(str).str.strip() == ""
    keep = [index for index, name in enumerate(names) if name or not empty.iloc[:, index].all()]
    frame = frame.loc[~empty.all(axis=1)].iloc[:, keep]
    return frame.set_axis([names[index] or f"column {index + 1}" for index in keep], axis=1).reset_index(drop=True)


def _as_utf8(path: Path, encoding: str | None, notes: list[str]) -> bytes:
    content = path.read_bytes()
    try:
        if encoding is not None:
            content = content.decode(encoding).encode()
        elif not content.isascii() or b"\0" in content:
            text, guess = decode(content)
            content = text.encode()
            if guess:
                notes.append(f"{path} is not UTF-8 and was read as {guess}. If labels look wrong, set data.encoding.")
    except LookupError:
        raise InputError(f"data.encoding: '{encoding}' is not known. Try utf-8, cp1252 or shift_jis.") from None
    except UnicodeError:
        kind = f"{encoding} text" if encoding else "text in a known encoding"
        raise InputError(f"{path} is not {kind}. Save it as UTF-8, or set data.encoding.") from None
    if b"\0" in content:
        # Databases pad text cells with zero bytes.
        content = re.sub(rb'(?<!\0)\0++(?=[,;|\t"\r\n]|\Z)', b"", content)
    if (at := content.find(b"\0")) >= 0:
        line = content.count(b"\n", 0, at) + 1
        raise InputError(
            f"{path} is not a text file: line {line} holds a zero byte. Name it .xlsx, .dta or .parquet if it is one, "
            "or save it again as CSV."
        )
    return content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")


def _sample(content: bytes) -> tuple[str, list[list[str]]]:
    """The separator that splits the first rows most evenly, and those rows."""
    text = content[: 2**21].decode(errors="ignore")

    def rows(separator: str) -> list[list[str]]:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
        return list(itertools.islice(reader, _SAMPLE_ROWS))

    def evenness(separator: str) -> int:
        try:
            widths = Counter(len(row) for row in rows(separator) if len(row) > 1)
        except csv.Error:
            return -1
        return max(widths.values(), default=0)

    # On a tie the comma loses, because decimal commas can also split rows evenly.
    separator = max("\t;|,", key=evenness)
    return separator, rows(separator)
