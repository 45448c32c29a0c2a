"""What a fresh table's cells are: which text is numbers, with which decimal mark, and which must stay as typed."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .number_text import decimal_marks, parse_number, plain_floats, widened
from .table import Table, folded

TEXT = pd.StringDtype("pyarrow")
MOST_CODES = 10_000
"""A column of decimals with more values than this is a measurement, unless the model lists it as an identifier."""
_HEAD = 200
_GROUPED = re.compile(r"\s*[-+−]?[1-9]\d{0,2}[.,]\d{3}\s*")
_TRUTH = {word: word.lower() == "true" for word in ("True", "TRUE", "true", "False", "FALSE", "false")}


def settle_cells(table: Table, proven: set[str] | None) -> None:
    """Set the table's decimal mark, doubts and types. `proven` has the marks seen in a text file, or is None."""
    frame, stated, delimited = table.frame, table.decimal is not None, proven is not None
    for name, dtype in frame.dtypes.items():
        if str(dtype).lower() == "float32":
            frame[name] = widened(frame[name])
        elif delimited and dtype == TEXT:
            frame[name] = frame[name].str.strip()
    texts = [name for name, dtype in frame.dtypes.items() if dtype.kind in "OUT" and folded(name) not in table.listed]
    if not stated:
        proven = proven or decimal_marks(cell for name in texts for cell in _words(frame[name].head(_HEAD)))
        grouped = {name: cell for name in texts if (cell := _ambiguous(frame[name]))}
        if grouped and not proven:
            proven = decimal_marks(cell for name in texts for cell in _words(frame[name]))
        table.decimal = next(iter(proven)) if len(proven) == 1 else None
        for name, cell in grouped.items():
            if reading := _doubtful(frame[name], cell, table.decimal, delimited):
                table.doubts[name] = (
                    f"In column '{name}' of {table.source}, the mark in '{cell}' could mark decimals or thousands. "
                    f'It was read as {reading}. Set decimal = "," or decimal = "." under [data] to settle it.'
                )
    for name in texts:
        if delimited and frame[name].dtype == TEXT:
            frame[name] = _typed(frame[name], table.decimal)
        elif frame[name].dtype == object and pd.api.types.infer_dtype(frame[name]).startswith("mixed"):
            frame[name] = _one_mark(frame[name], table.decimal)


def _words(column: pd.Series) -> list[str]:
    with suppress(TypeError):  # A column of lists is no use, but does no harm.
        return [cell for cell in column.unique().tolist() if isinstance(cell, str)]
    return []


def _digits(column: pd.Series) -> np.ndarray:
    return np.array(pc.ascii_is_decimal(pa.array(column)).fill_null(True))


def _ambiguous(column: pd.Series) -> str | None:
    """A cell such as 12.500, if the column holds numbers and none of them shows what the mark means."""
    for cells in (column.head(_HEAD), column):
        if cells.dtype == TEXT:
            cells = cells[~_digits(cells)]
        words = _words(cells)
        if any(parse_number(word, ".") is None or parse_number(word, ",") is None for word in words):
            return None
    return next((word for word in words if _GROUPED.fullmatch(word)), None)


def _doubtful(column: pd.Series, cell: str, decimal: str | None, delimited: bool) -> str | None:
    """How an ambiguous cell is read, unless the rest of the file leaves no doubt. A comma is never guessed."""
    if decimal is not None and decimal not in cell:
        # One program writes a whole text file, but a workbook's columns may come from anywhere.
        return None if delimited else f"{parse_number(cell, decimal):g}, as other columns have '{decimal}' for decimals"
    if "," in cell:
        return None
    words = _words(column)
    pointed = sum("." in word for word in words)
    # Decimals either lose their final zeros or are all padded with them, whole numbers included.
    uneven = pointed < column.nunique() and (pointed > 5 or any(re.search(r"\.\d\d0", word) for word in words))
    return f"{parse_number(cell, '.'):g}" if decimal is None or uneven else None


def _typed(column: pd.Series, decimal: str | None) -> pd.Series | np.ndarray:
    """A column of a text file as numbers, if they would print as they were typed, and otherwise as it is."""
    if column.head(1).isin(_TRUTH).all() and column.isin(_TRUTH).all():
        return column.map(_TRUTH).astype(bool)
    cells = pa.array(column)
    with suppress(pa.ArrowInvalid):
        pc.cast(cells[:_HEAD], pa.int64())
        counts = pc.cast(cells, pa.int64())
        exact = pc.all(pc.equal(pc.cast(counts, cells.type), cells)).as_py()
        values = np.array(counts)  # Floats, if some are missing.
        return values if exact and (not counts.null_count or np.nanmax(np.abs(values)) < 2**53) else column
    floats = plain_floats(column, decimal)
    if floats is None or np.isfinite(floats).sum() < column.count() or _digits(column).all():
        return column
    if len(pc.unique(cells[: 3 * MOST_CODES])) > MOST_CODES or len(distinct := pc.unique(cells)) > MOST_CODES:
        return floats
    words = [word.replace(",", ".") for word in distinct.drop_null().to_pylist()]
    whole = all(re.fullmatch(r"(0|-?[1-9][0-9]{0,14})(\.0*)?", word) for word in words)
    return floats if whole or all(repr(float(word)) in (word, f"{word}.0") for word in words) else column


def _one_mark(column: pd.Series, decimal: str | None) -> pd.Series:
    """Numbers among text with decimal commas, written likewise, because a saved result holds such a column as text."""
    if ({decimal} if decimal else decimal_marks(_words(column))) != {","}:
        return column
    return column.map(lambda cell: str(cell).replace(".", ",") if isinstance(cell, float) and cell == cell else cell)
