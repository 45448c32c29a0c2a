"""From a path, an example's name or a data frame to a `Table`."""

import importlib.util
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, suggestion
from ..model.files import check_file
from ..model.model import EXAMPLE_PREFIX
from ..model.schema import Data
from .delimited import header_position, read_delimited, with_header
from .table import Table, folded

MOST_DATA_BYTES = 4 * 2**30
MOST_WORKBOOK_BYTES = 200 * 2**20
EXAMPLES = [f"{name}_{part}" for name in ("nevo", "blp", "petrin") for part in ("products", "agents")]


def read_table(given: Any, role: str, identifiers: Collection[str], options: Data, notes: list[str]) -> Table:
    """Read the products or the agents, as `role` says. Anything assumed about the file goes in `notes`."""
    if isinstance(given, Table):
        return given
    if not isinstance(given, str | os.PathLike):
        return Table(_as_frame(given, role), f"the {role} data", options.decimal)
    source = os.fspath(given)
    path = example_path(source) if source.startswith(EXAMPLE_PREFIX) else Path(source)
    suffix = path.suffix.lower()
    check_file(path, MOST_WORKBOOK_BYTES if suffix in (".xlsx", ".xlsm") else MOST_DATA_BYTES)
    if suffix in (".xls", ".ods", ".pkl", ".pickle", ".rds", ".rdata", ".mat", ".zip", ".gz"):
        raise InputError(f"{source}: {suffix} files are not read. Save it as .csv, .xlsx, .dta or .parquet.")
    if suffix not in (".xlsx", ".xlsm", ".dta", ".parquet", ".pq"):
        frame, decimal = read_delimited(path, set(map(folded, identifiers)), options.encoding, options.decimal, notes)
        return Table(frame, source, decimal)
    try:
        if suffix == ".dta":
            frame = pd.read_stata(path, convert_categoricals=False)
        elif suffix in (".parquet", ".pq"):
            frame = _as_frame(pd.read_parquet(path), role)
        else:
            frame = _read_workbook(path, role, options.sheet, notes)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise InputError(f"{source} cannot be read as a {suffix} file ({error}). Save it again.") from None
    return Table(frame, source, options.decimal)


def portable(given: Any, role: str) -> Any:
    """Data in a form that can be sent to another process."""
    return given if given is None or isinstance(given, str | os.PathLike) else _as_frame(given, role)


def example_path(name: str) -> Path:
    """Where PyBLP keeps an example's data. PyBLP is located, never imported."""
    stem = name.removeprefix(EXAMPLE_PREFIX)
    if stem not in EXAMPLES:
        raise InputError(f"There is no example called '{stem}'. {suggestion(stem, EXAMPLES)}")
    package = importlib.util.find_spec("pyblp")
    if package is None or package.origin is None:
        raise InputError(f"{name} comes with PyBLP, the 'examples' extra. Install it with: pip install pyblp")
    return Path(package.origin).parent / "data" / f"{stem}.csv"


def _as_frame(given: Any, role: str) -> pd.DataFrame:
    if hasattr(given, "collect") and not isinstance(given, pd.DataFrame):
        given = given.collect()
    if hasattr(given, "to_pandas") and not isinstance(given, pd.DataFrame):
        given = given.to_pandas()
    if isinstance(given, Mapping) or (isinstance(given, np.ndarray) and given.dtype.names):
        try:
            given = pd.DataFrame(given)
        except ValueError as error:
            raise InputError(f"The {role} data are not a table: {error}. Give columns of one length.") from None
    if not isinstance(given, pd.DataFrame):
        raise InputError(f"The {role} should be a data frame or a path, not a {type(given).__name__}.")
    indexed = [name for name in given.index.names if name is not None and name not in given.columns]
    return given.reset_index(indexed) if indexed else given.copy()


def _is_number(cell: object) -> bool:
    return isinstance(cell, int | float) and not np.isnan(cell)


def _read_workbook(path: Path, role: str, sheet: str | None, notes: list[str]) -> pd.DataFrame:
    with pd.ExcelFile(path, engine="openpyxl") as book:
        names = {folded(name): name for name in book.sheet_names}
        wanted = role if role in names and (role == "agents" or sheet is None) else sheet
        if wanted is not None and folded(wanted) in names:
            candidates = [names[folded(wanted)]]
        elif wanted is not None and role == "products":
            raise InputError(f"{path} has no sheet '{wanted}'. {suggestion(wanted, book.sheet_names)}")
        else:
            heads = {name: pd.read_excel(book, name, header=None, nrows=20) for name in book.sheet_names}
            filled = [name for name, head in heads.items() if not head.empty]
            # Notes and codebooks are words alone.
            candidates = [name for name in filled if heads[name].map(_is_number).to_numpy().any()] or filled
            if len(candidates) == 1 < len(filled):
                notes.append(f"Sheet '{candidates[0]}' of {path} was read, being the only one with numbers.")
        if len(candidates) != 1:
            raise InputError(
                f"{path} has {len(candidates)} sheets with data. Name the one to use '{role}'"
                + (", or set data.sheet." if role == "products" else ".")
            )
        cells = pd.read_excel(book, candidates[0], header=None, dtype=object, keep_default_na=False, na_values=[""])
    start = header_position(cells.head(200).to_numpy().tolist(), str(path), notes)
    return with_header(cells.iloc[start + 1 :], cells.iloc[start].tolist()).infer_objects()
