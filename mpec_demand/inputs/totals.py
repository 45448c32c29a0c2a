"""Rows of totals, which spreadsheets add and which would count as data."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..arrays import Array
from ..errors import InputError
from .cells import TEXT
from .labels import Groups, note
from .table import Table

_WORDS = (
    "(?:sub-?|grand ?)?total[est]?|totales|totaux|totais|totaal|sum|summ[ae]|suma|somm[ae]|soma|(?:ins)?gesamt|"
    "(?:gesamt|zwischen)(?:summe|ergebnis)|ergebnis|razem|ogółem|celkem|összesen|yhteensä|i alt|toplam|jumlah|"
    "итого?|всего|σύνολο|합계|총계|소계|[合総总總小][計计]"
)
# Arrow's \b knows only ASCII.
_TOTAL = rf"(?i)(?:^|[\s(_-])(?:{_WORDS})(?:$|[\s:)_-])|^\s*(?:all(?: \w+s)?|average|mean|overall|計)\s*$"
_REMEDY = "Remove such rows: each counts as data."


def check_grand_total(table: Table) -> None:
    """Note a first or last row that holds the sums of the others."""
    sums = np.zeros(2, dtype=int)
    for name in table.names if len(table) > 4 else ():
        if table.holds_numbers(name) and np.count_nonzero(values := _finite(table, name)) > 4:
            sums += _near(2 * values[[0, -1]], values.sum(), 1e-6) & (values[[0, -1]] != 0)
    for row, count in zip((0, len(table) - 1), sums, strict=True):
        if count > 1 or (count and _labelled(table.changed({}, np.array([row]))).any()):
            note(table.notes, f"Row {row + 1} of {table.source} looks like the total of the other rows. {_REMEDY}")


def check_totals(table: Table, market: str, sales: str, price: str | None) -> None:
    """Refuse rows that are called totals and are totals, and note those that are only one or the other."""
    codes, names = pd.factorize(table.frame[market], use_na_sentinel=False)
    markets, amounts = Groups(codes, [""] * len(names)), _finite(table, sales)
    if (called := _labelled(table)).any() and _check_called(table, market, markets, amounts, called):
        return
    others, rest = markets.sizes[codes] - 1, markets.total(amounts)[codes] - amounts
    equal, close = (_near(amounts, rest, tolerance) & (others > 1) & (rest > 0) for tolerance in (1e-6, 2e-3))
    # A leader may sell as much as the rest by chance, but not in most markets, or at the sum of their prices.
    found = close & (close.sum() >= max(3, len(markets) / 2))
    found |= equal & (others > 4) & (equal.sum() >= len(markets) / 2)
    if close.any() and price is not None and table.holds_numbers(price):
        prices = _finite(table, price)
        found |= close & _near(2 * prices, markets.total(prices)[codes], 1e-6)
    if len(table) > 5 and len(markets) > 1:
        found |= _near(2 * amounts, amounts.sum(), 1e-6) & (amounts > 0)
    if found.any():
        note(
            table.notes,
            f"In {table.rows(found)} of {table.source}, '{sales}' is the sum of other rows, as in a row of totals. "
            "If it is one, remove it: each row counts as a product.",
        )


def _check_called(table: Table, market: str, markets: Groups, amounts: Array, called: Array) -> bool:
    """Total is also an oil company and a toothpaste, so the word alone proves nothing, except of a market."""
    plain = np.where(called, 0, amounts)
    by_market, rows = markets.total(plain), np.flatnonzero(called)
    rest = np.where(markets.total(~called) > 1, by_market, 0)[markets.codes[rows]]
    runs = np.diff(np.concatenate([[0], np.cumsum(plain)[rows], [plain.sum()]]))
    lengths = np.diff(np.concatenate([[-1], rows, [len(table)]])) - 1
    # Each may total its market, all markets, or the rows just above or below it.
    sums = np.array([rest, np.full(len(rows), plain.sum() * ((~called).sum() > 1)), runs[:-1], runs[1:]])
    several = np.array([rest > 0, sums[1] > 0, lengths[:-1] > 1, lengths[1:] > 1])
    exact, close = (_near(amounts[rows], sums, tolerance) & (sums > 0) for tolerance in (1e-6, 1e-2))
    if (matched := exact.any(axis=0)).all() and (exact & several).any():
        raise InputError(f"{table.source} has totals of other rows in {table.rows(called)}. {_REMEDY}")
    found = np.zeros(len(table), dtype=bool)
    suspect = (close & several).any(axis=0) | ((amounts[rows] > rest) & (rest > 0))
    found[rows] = (suspect & (suspect.mean() > 0.75)) | exact[1] | (matched & (matched.mean() > 0.5))
    if (in_market := _has_word(table.frame[market])).mean() <= 0.5:
        found |= in_market
    if found.any():
        note(
            table.notes,
            f"{table.source} seems to have totals in {table.rows(found)}. If so, remove them: each row counts as a "
            "product.",
        )
    return bool(found.any())


def _labelled(table: Table) -> Array:
    """The rows with a word for a total, in a column where that sets them apart."""
    found = np.zeros(len(table), dtype=bool)
    for name in (name for name, dtype in table.frame.dtypes.items() if dtype.kind in "OUT" or name in table.aliases):
        own = _has_word(table.frame[name])
        if name in table.aliases:
            own = own | _has_word(table.frame[name].astype(TEXT).str.removesuffix(".0").map(table.aliases[name]))
        found |= own & (len(table) == 1 or own.mean() <= 0.5)
    return found


def _has_word(column: pd.Series) -> Array:
    if column.dtype.kind not in "OUT":
        return np.zeros(len(column), dtype=bool)
    try:
        codes, distinct = pd.factorize(column)
        found = pc.match_substring_regex(pa.array(distinct.astype(TEXT)), _TOTAL)
    except (TypeError, ValueError):  # Lists or bytes, in a column that nothing uses.
        return np.zeros(len(column), dtype=bool)
    return np.append(np.array(found, dtype=bool), False)[codes]


def _near(values: Array, sums: Array, tolerance: float) -> Array:
    return np.abs(values - sums) <= tolerance * np.abs(sums)


def _finite(table: Table, name: str) -> Array:
    return np.where(np.isfinite(values := table.floats(name)), values, 0)
