"""Which market came before which, and when products were new or changed."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, counted
from ..inputs.expression import XI
from ..inputs.schema import Characteristics
from ..inputs.table import Groups
from ..problem.problem import Problem

_ORDERED = re.compile(r"[0-9]+|[0-9]{4}[-/_ ]?[QqMmWwHh]?[0-9]{1,2}([-/][0-9]{1,2})?")
"""Labels whose natural order is their order in time: whole numbers, and dates that start with the year."""


def previous_markets(problem: Problem, settings: Characteristics) -> Array:
    """For each market, the one in the same place in the period before, or −1."""
    markets = problem.markets
    periods, places = (_by_market(problem, settings, key) for key in ("period", "place"))
    periods = periods or Groups(np.arange(len(markets)), markets.labels)
    if unordered := [label for label in periods.labels if not _ORDERED.fullmatch(label)]:
        raise InputError(
            f"Lags need to know the order of markets in time, and '{unordered[0]}' is not a year, a count or a date "
            "like 1990-03. Set characteristics.period (and place, for a panel) to such a column, or use information = "
            '"contemporaneous" with sample = "all".'
        )
    keys = pd.Index(periods.codes + (len(periods) + 1) * (0 if places is None else places.codes))
    if keys.has_duplicates:
        raise InputError(
            f"The {counted('market', markets.named(keys.duplicated(keep=False)))} share a period. Set "
            "characteristics.place to the column that tells them apart, such as the city."
        )
    previous = keys.get_indexer(keys - 1)
    if (previous < 0).all():
        raise InputError('No market has one before it, so there are no lags. Use information = "contemporaneous".')
    return previous


def _by_market(problem: Problem, settings: Characteristics, key: str) -> Groups | None:
    if (name := getattr(settings, key)) is None:
        return None
    groups = problem.table.groups(problem.table.require(name, f"which characteristics.{key} names"))
    codes = np.empty(len(problem.markets), dtype=int)
    codes[problem.markets.codes] = groups.codes
    if (varies := codes[problem.markets.codes] != groups.codes).any():
        raise InputError(
            f"'{name}' varies within a market, in {problem.table.rows(varies)}. Give each market one {key}."
        )
    return Groups(codes, groups.labels)


@dataclass(frozen=True)
class Spells:
    """Each row's condition enters the moments with the instruments of row `start`, times `weight`."""

    start: Array
    weight: Array


def find_spells(problem: Problem, settings: Characteristics, notes: list[str]) -> Spells:
    rows = np.arange(len(problem))
    if settings.sample == "all":
        return Spells(rows, np.ones(len(rows)))
    table, previous = problem.table, previous_markets(problem, settings)[problem.markets.codes]
    name = table.require(
        settings.track or problem.spec.columns.product, "to follow products (set characteristics.track)"
    )
    products = table.groups(name)
    observed = [choice.column for choice in problem.choices if choice.column != XI]
    watched = observed if settings.changes_in is None else settings.changes_in
    now = pd.DataFrame({"row": rows, "product": products.codes, "market": previous})
    pairs = now.merge(now.assign(market=problem.markets.codes), on=["product", "market"], suffixes=("", "_before"))
    pairs["change"] = 0.0
    for column in watched:
        values = table.numbers(table.require(column, "which characteristics.changes_in names"))
        new, old = values[pairs["row"]], values[pairs["row_before"]]
        pairs["change"] = np.maximum(pairs["change"], np.abs(new - old) / np.maximum(np.abs(old), 1e-300))
    # Several versions of a product may share an identifier. Each follows the one that it differs from least.
    pairs = pairs.sort_values(["change", "row_before"]).drop_duplicates("row")
    pairs = pairs[pairs["change"] <= settings.change]
    before = np.full(len(rows), -1)
    before[pairs["row"]] = pairs["row_before"]
    changed = before < 0
    # In a place's first period nothing shows whether a product has just been chosen.
    dated = changed & (previous >= 0)
    if settings.sample == "changed":
        return Spells(rows, 1.0 * dated)

    start, age = rows, np.zeros(len(rows))
    while (earlier := ~changed[start]).any():
        start, age = np.where(earlier, before[start], start), age + earlier
    last_period = ~np.isin(problem.markets.codes, previous)
    unfinished = np.isin(start, start[last_period])
    weight = settings.discount**age * (dated[start] & ~unfinished)
    if (size := problem.spec.columns.market_size) is not None:
        sizes = table.numbers(table.require(size, ""))
        weight *= sizes / sizes[start]
    notes.append(
        f"The conditions are summed over {len(np.unique(start[weight > 0])):,} spells. Spells that began in the first "
        "period or were still running in the last are left out, because their sums are incomplete."
    )
    return Spells(start, weight)
