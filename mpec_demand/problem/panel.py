"""Which market came before which, and each product's row in the period before."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, counted
from ..inputs.labels import note
from ..inputs.schema import Specification
from ..inputs.table import Groups, Table
from .absorb import grouped_by

_ORDERED = re.compile(r"[0-9]+|[0-9]{4}[-/_ ]?[QqMmWwHh]?[0-9]{1,2}([-/][0-9]{1,2})?")
"""Labels whose natural order is their order in time: whole numbers, and dates that start with the year."""
_WITHOUT_LAGS = ', or use information = "contemporaneous" with sample = "all"'


def panel_column(spec: Specification, section: str, key: str) -> str | None:
    """[characteristics] and [innovations] each fall back on the other's `track`, `period` and `place`."""
    tables: Sequence[object] = getattr(spec, section), spec.characteristics, spec.innovations
    return next((name for each in tables if (name := getattr(each, key, None))), None)


def previous_markets(spec: Specification, section: str, table: Table, markets: Groups) -> Array:
    """For each market, the one in the same place in the period before, or −1."""
    periods, places = (_by_market(spec, section, key, table, markets) for key in ("period", "place"))
    periods, otherwise = periods or Groups(np.arange(len(markets)), markets.labels), section == "characteristics"
    if unordered := [label for label in periods.labels if not _ORDERED.fullmatch(label)]:
        raise InputError(
            f"Lags need to know the order of markets in time, and '{unordered[0]}' is not a year, a count or a date "
            f"like 1990-03. Set {section}.period (and place, for a panel) to such a column{_WITHOUT_LAGS * otherwise}."
        )
    keys = pd.Index(periods.codes + (len(periods) + 1) * (0 if places is None else places.codes))
    if keys.has_duplicates:
        raise InputError(
            f"The {counted('market', markets.named(keys.duplicated(keep=False)))} share a period. Set "
            f"{section}.place to the column that tells them apart, such as the city."
        )
    previous = keys.get_indexer(keys - 1)
    if (previous < 0).all():
        raise InputError(
            f"No market has one before it, so there are no lags. Check {section}.period{_WITHOUT_LAGS * otherwise}."
        )
    if all(label.isdigit() and len(label) <= 4 for label in periods.labels):
        gaps = np.diff([int(label) for label in periods.labels])
        if (at := gaps.argmax()) != gaps.argmin():
            before, after = periods.labels[at : at + 2]
            note(table.notes, f"The periods are unevenly spaced. Each follows the last one, as {after} does {before}.")
    return previous


def _by_market(spec: Specification, section: str, key: str, table: Table, markets: Groups) -> Groups | None:
    if (name := panel_column(spec, section, key)) is None:
        return None
    groups = table.groups(table.require(name, f"which {section}.{key} names"))
    codes = np.empty(len(markets), dtype=int)
    codes[markets.codes] = groups.codes
    if (varies := codes[markets.codes] != groups.codes).any():
        raise InputError(f"'{name}' varies within a market, in {table.rows(varies)}. Give each market one {key}.")
    return Groups(codes, groups.labels)


def tracked(spec: Specification, section: str, table: Table) -> Groups:
    name = panel_column(spec, section, "track") or spec.columns.product
    return grouped_by(name, table, f"to follow products (set {section}.track)")


def previous_rows(spec: Specification, table: Table, markets: Groups) -> Array:
    """For [innovations]. A product that is new, or whose identifier is not its own in either period, has −1."""
    products, before = tracked(spec, "innovations", table), previous_markets(spec, "innovations", table, markets)
    keys = pd.Index(markets.codes * len(products) + products.codes)
    own = np.flatnonzero(~(repeated := keys.duplicated(keep=False)))
    found = keys[own].get_indexer(before[markets.codes] * len(products) + products.codes)
    previous = np.where(repeated | (found < 0), -1, np.append(own, -1)[found])
    if (previous < 0).all():
        raise InputError(
            f"No product of {table.source} is in two periods running, so there are no innovations. Set "
            "innovations.track to a column that stays the same as long as the product does."
        )
    if repeated.any():
        note(
            table.notes,
            f"Products share an identifier within a market in {table.rows(repeated)}, so those have no lag and are "
            "no product's lag. Set innovations.track to a column that tells them apart.",
        )
    return previous
