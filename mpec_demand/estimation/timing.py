"""When products were new or changed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Array
from ..inputs.expression import XI
from ..inputs.schema import Characteristics
from ..problem.panel import previous_markets, tracked
from ..problem.problem import Problem


@dataclass(frozen=True)
class Spells:
    """Each row's condition enters the moments with the instruments of row `start`, times `weight`."""

    start: Array
    weight: Array


def find_spells(problem: Problem, settings: Characteristics, notes: list[str]) -> Spells:
    rows = np.arange(len(problem))
    if settings.sample == "all":
        return Spells(rows, np.ones(len(rows)))
    table, products = problem.table, tracked(problem.spec, "characteristics", problem.table)
    previous = previous_markets(problem.spec, "characteristics", table, problem.markets)[problem.markets.codes]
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
