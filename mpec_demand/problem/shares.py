"""Market shares, read and checked."""

import numpy as np

from ..arrays import Array
from ..data.table import Groups, Table
from ..errors import InputError, counted
from ..model.schema import Columns


def read_shares(table: Table, columns: Columns, markets: Groups) -> Array:
    """Positive shares that leave room for the outside good in every market."""
    if columns.quantity is not None and columns.market_size is not None:
        name = table.require(columns.quantity, "which columns.quantity names")
        size_name = table.require(columns.market_size, "which columns.market_size names")
        shares = table.numbers(name) / _market_sizes(table, size_name, markets)
        remedy = f"Make '{size_name}' count all potential buyers, in the units of '{name}'."
    else:
        name = table.require(columns.share, "for the market shares (set columns.share, or quantity and market_size)")
        shares = table.numbers(name)
        remedy = "Divide sales by the whole potential market, buyers of nothing included."
    if (empty := shares <= 0).any():
        raise InputError(
            f"'{name}' in {table.source} is zero or negative in {table.rows(empty)} "
            f"({counted('market', markets.named(markets.total(empty) > 0))}). The model gives every product on sale a "
            "positive share. Remove products that were not on sale, restore digits lost to rounding, or pool periods."
        )
    totals = markets.total(shares)
    if (full := totals >= 1 - 1e-10).any():
        if columns.quantity is None and totals.max() > 2:
            remedy = (
                "They look like percentages: divide them by 100."
                if totals.max() <= 100.5
                else "They look like quantities: set columns.quantity and columns.market_size."
            )
        raise InputError(
            f"Shares in {table.source} sum to 1 or more (up to {totals.max():.6g}) in "
            f"{counted('market', markets.named(full))}, which leaves nothing for the outside good. {remedy}"
        )
    return shares


def _market_sizes(table: Table, name: str, markets: Groups) -> Array:
    sizes = table.numbers(name)
    if (sizes <= 0).any():
        raise InputError(f"Market size '{name}' is not positive in {table.rows(sizes <= 0)}. Correct those rows.")
    return market_values(table, name, markets)[markets.codes]


def market_values(table: Table, name: str, markets: Groups) -> Array:
    """The one value that a column has in each market."""
    values, found = table.numbers(name), np.empty(len(markets))
    found[markets.codes] = values
    if (varies := ~np.isclose(values, found[markets.codes], rtol=1e-9, atol=0)).any():
        raise InputError(
            f"'{name}' in {table.source} differs between the rows of "
            f"{counted('market', markets.named(markets.total(varies) > 0))}. Give each market one value."
        )
    return found
