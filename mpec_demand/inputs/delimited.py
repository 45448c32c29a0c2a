"""CSV and TSV files as spreadsheets and people save them."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from ..errors import InputError
from .cells import TEXT
from .files import decode
from .number_text import decimal_marks, tidy
from .table import folded

_SAMPLE_ROWS = 200
# Before pandas 3.1, the default parser can be wrong in the last digit.
_EXACT_FLOATS = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def read_delimited(
    content: bytes, source: str, listed: Collection[str], encoding: str | None, decimal: str | None, notes: list[str]
) -> tuple[pd.DataFrame, set[str]]:
    """The file's rows, and the decimal marks that the first ones prove.

    Any column may turn out to hold codes, so cells stay text, except in columns of numbers with long decimals.
    """
    content = _as_utf8(content, source, encoding, notes)
    try:
        separator, sample, ends = _sample(content)
        start = header_position(sample, source, notes)
        header, body = sample[start], [row for row in sample[start + 1 :] if any(row)]
        if row_names := bool(body) and _has_row_names(header, body):
            header = ["", *header]
        cells = [
            [] if folded(name) in listed else [row[index] for row in body if index < len(row)]
            for index, name in enumerate(header)
        ]
        proven = {decimal} if decimal else decimal_marks(set().union(*cells))
        if separator == "," and not any("," in cell for column in cells for cell in column):
            proven = proven or {"."}
        mark = "," if proven == {","} else "."
        measured = [mark != separator and _is_measured(set(column), mark) for column in cells]
        frame = _parse(content, ends[start], separator, "." if mark == separator else mark, measured)
        if row_names and not content[ends[start] : ends[start] + 99].lstrip().startswith(b'"'):
            notes.append(
                f"The header of {source} is one name short, so its first column was read as R's row names. If another "
                "column lacks its name, add it."
            )
    except (csv.Error, pd.errors.ParserError, pd.errors.ParserWarning) as error:
        raise InputError(
            f"{source} is not a regular table: {str(error).strip().rstrip('.')}. Every row needs one cell for each "
            "name in the header; put quotes around text that contains the separator."
        ) from None
    frame = with_header(frame, header)
    if b'"' in content:
        _check_quotes(frame, separator, source, notes)
    return frame, proven


def _check_quotes(frame: pd.DataFrame, separator: str, source: str, notes: list[str]) -> None:
    """Two stray quotes, such as inch marks, make one cell of all the rows between them."""
    for name, column in frame.items():
        if column.dtype == TEXT and len(broken := column[column.str.contains(r"[\r\n]", na=False)]):
            long = broken.index[[cell.count(separator) >= frame.shape[1] - 1 for cell in broken]]
            if len(long) and separator != " ":
                notes.append(
                    f"In row {long[0] + 1} of {source}, the quoted cell under '{name}' runs over lines that look "
                    "like rows, which are not read as such. If a quote is stray, remove it."
                )


def _is_measured(cells: set[str], mark: str) -> bool:
    """Whether a column has long decimals, and no two that differ only in their final zeros."""
    long = re.compile(rf"-?[0-9]+\{mark}[0-9]{{5,}}(?:[eE][-+]?[0-9]+)?")
    decimals = [cell.rstrip("0") for cell in cells if mark in cell]
    return any(map(long.fullmatch, cells)) and len(set(decimals)) == len(decimals)


def _has_row_names(header: list[str], body: list[list[str]]) -> bool:
    """R's write.table starts each row with a name of its own, and gives that column no heading."""
    wider = all(len(row) == len(header) + 1 for row in body) and any(row[-1].strip() for row in body)
    return wider and len({row[0] for row in body}) == len(body)


def _parse(content: bytes, start: int, separator: str, mark: str, measured: list[bool]) -> pd.DataFrame:
    """The rows from byte `start`. Arrow is the faster, and pandas also takes short rows and spaces before quotes."""
    names, quoted = list(map(str, range(len(measured)))), b'"' in content
    if separator != " " and not (quoted and (b' "' in content or content.count(b'"') % 2)):
        kinds = {name: pa.float64() if own else pa.large_string() for name, own in zip(names, measured, strict=True)}
        with suppress(pa.ArrowInvalid):
            return pyarrow.csv.read_csv(
                pa.BufferReader(pa.py_buffer(content)[start:]),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=quoted),
                pyarrow.csv.ConvertOptions(
                    column_types=kinds, null_values=[""], strings_can_be_null=True, decimal_point=mark
                ),
            ).to_pandas(types_mapper={pa.large_string(): TEXT}.get, split_blocks=True, use_threads=False)
    # Blank lines stand for those above, so that an error has the file's own line number.
    above = len(content[:start].splitlines())
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        return pd.read_csv(
            io.BytesIO(b"\n" * above + re.sub(rb"\r(?!\n)", b"\n", memoryview(content)[start:])),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            names=names,
            index_col=False,
            dtype={name: TEXT for name, own in zip(names, measured, strict=True) if not own},
            decimal=mark,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=[""],
            **_EXACT_FLOATS,
        )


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
    keep = [index for index, name in enumerate(names) if name or not _blank(frame.iloc[:, index]).all()]
    empty = np.arange(len(frame))
    for index in keep:
        column = frame.iloc[:, index]
        empty = empty[_blank(column if len(empty) == len(frame) else column.iloc[empty])]
    frame = (frame.drop(frame.index[empty]) if len(empty) else frame).iloc[:, keep]
    return frame.set_axis([names[index] or f"column {index + 1}" for index in keep], axis=1).reset_index(drop=True)


def _blank(column: pd.Series) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column):
        return column.isna().to_numpy()
    return (column.astype(TEXT).str.strip().fillna("") == "").to_numpy(bool)


def _as_utf8(content: bytes, path: str, encoding: str | None, notes: list[str]) -> bytes:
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


def _sample(content: bytes) -> tuple[str, list[list[str]], list[int]]:
    """The separator that splits the first rows most evenly, those rows, and the byte at which each ends."""
    lines = content[: 2**21].splitlines(keepends=True)[: 20 * _SAMPLE_ROWS]
    texts, ends = [line.decode(errors="ignore") for line in lines], list(itertools.accumulate(map(len, lines)))

    def split(separator: str) -> tuple[list[list[str]], list[int]]:
        own = (text.strip() + "\n" for text in texts) if separator == " " else texts
        reader = csv.reader(own, delimiter=separator, skipinitialspace=True)
        found = [(row, ends[reader.line_num - 1]) for row in itertools.islice(reader, _SAMPLE_ROWS)]
        return [row for row, _ in found], [end for _, end in found]

    def evenness(separator: str) -> tuple[int, int]:
        """The number of rows that have the usual number of cells, and that number."""
        try:
            widths = Counter(len(row) for row in split(separator)[0] if len(row) > 1)
        except csv.Error:
            return -1, 0
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    # On a tie the comma loses, because decimal commas can also split rows evenly.
    even = {separator: evenness(separator) for separator in "\t;|, "}
    separator = max("\t;|,", key=lambda each: even[each][0])
    # Spaces are also in names and titles, so they separate only where nothing else is in every row.
    filled = [text for text in texts[:_SAMPLE_ROWS] if text.strip()]
    if even[" "][0] >= even[separator][0] and even[" "][1] > even[separator][1]:
        header = next((text for text in filled if separator in text or len(text.split()) >= even[" "][1] - 1), "")
        separator = separator if separator in header else " "
    return separator, *split(separator)
