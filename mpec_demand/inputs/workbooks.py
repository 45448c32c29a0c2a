"""Excel's workbooks, new and old."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xlrd

from ..errors import InputError, suggestion
from .delimited import header_position, with_header
from .number_text import parse_number
from .table import folded

Cells = Callable[[str, int | None], pd.DataFrame]
"""Reads a sheet's first rows, or all."""


def read_workbook(
    file: Path | io.BytesIO, suffix: str, source: str, role: str, sheet: str | None, notes: list[str]
) -> pd.DataFrame:
    if suffix == ".xls":
        content = file.read_bytes() if isinstance(file, Path) else file.getvalue()
        with xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), on_demand=True) as old:

            def old_cells(name: str, most: int | None) -> pd.DataFrame:
                own = old.sheet_by_name(name)
                rows = [[_value(cell, old.datemode) for cell in own.row(row)] for row in range(own.nrows)[:most]]
                return pd.DataFrame(rows, dtype=object)

            found = old_cells(_choose(old.sheet_names(), old_cells, source, role, sheet, notes), None)
    else:
        with pd.ExcelFile(file, engine="openpyxl") as book:

            def cells(name: str, most: int | None) -> pd.DataFrame:
                return pd.read_excel(
                    book, name, header=None, nrows=most, dtype=object, keep_default_na=False, na_values=[""]
                )

            found = cells(_choose(book.sheet_names, cells, source, role, sheet, notes), None)
    start = header_position(found.head(200).to_numpy().tolist(), source, notes)
    return with_header(found.iloc[start + 1 :], found.iloc[start].tolist()).infer_objects()


def _choose(sheets: Sequence[str], cells: Cells, source: str, role: str, sheet: str | None, notes: list[str]) -> str:
    names = {folded(name): name for name in sheets}
    wanted = role if role in names and (role == "agents" or sheet is None) else sheet
    if wanted is not None and folded(wanted) in names:
        return names[folded(wanted)]
    if wanted is not None and role == "products":
        raise InputError(f"{source} has no sheet '{wanted}'. {suggestion(wanted, sheets)}")
    heads = {name: cells(name, 20) for name in sheets}
    filled = [name for name, head in heads.items() if not head.empty]
    # Notes and codebooks are words alone.
    candidates = [name for name in filled if heads[name].map(_is_number).to_numpy().any()] or filled
    if len(candidates) != 1:
        raise InputError(
            f"{source} has {len(candidates)} sheets with data. Name the one to use '{role}'"
            + (", or set data.sheet." if role == "products" else ".")
        )
    if len(filled) > 1:
        notes.append(f"Sheet '{candidates[0]}' of {source} was read, being the only one with numbers.")
    return candidates[0]


def _is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return parse_number(cell, ".") is not None and any(map(str.isdigit, cell))
    return isinstance(cell, int | float) and not np.isnan(cell)


def _value(cell: Any, date_mode: int) -> Any:
    """A cell of an old workbook, as a new one would give it."""
    if cell.ctype == xlrd.XL_CELL_DATE:
        return xlrd.xldate_as_datetime(cell.value, date_mode)
    if cell.ctype == xlrd.XL_CELL_NUMBER:
        return int(cell.value) if cell.value.is_integer() and abs(cell.value) < 2**53 else cell.value
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    return cell.value if cell.ctype == xlrd.XL_CELL_TEXT and cell.value else np.nan
