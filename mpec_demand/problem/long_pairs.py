"""A long table of market, agent and product, turned into the agents' wide columns."""

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, counted
from ..inputs.schema import Specification
from ..inputs.table import Groups, Table, folded
from ..memory import require_memory
from .pair_terms import words_about_consumers
from .preparing import PLACE, places

LISTED = "listed"
"""A column that need not be there: 1 for a pair that the table has, and 0 for any other."""


def positions(theirs: Groups, ours: Groups) -> Array:
    """For each row of another table, the code of its label among ours, or −1. One spelled another way is matched."""

    def code(label: str) -> int:
        if label in ours.position:
            return ours.position[label]
        spelled = ours.spellings(theirs.aliases.get(label, label))
        return ours.position[spelled[0]] if len(spelled) == 1 and spelled[0] not in theirs.position else -1

    return np.array(list(map(code, theirs.labels)), dtype=int)[theirs.codes]


def product_rows(spec: Specification, products: Table, markets: Groups, other: Table, codes: Array) -> Array:
    """For each row of another table, in the markets `codes`, the row of the product that it names, or −1."""
    name = spec.columns.product
    ours = products.groups(products.require(name, f"by which {other.source} names products (set columns.product)"))
    keys = pd.Index(markets.codes * len(ours) + ours.codes)
    if keys.has_duplicates:
        raise InputError(
            f"Products share an identifier within a market in {products.rows(keys.duplicated(keep=False))} of "
            f"{products.source}, so {other.source} cannot name them. Give each its own."
        )
    theirs = positions(other.groups(other.require(name, "which names each row's product")), ours)
    return in_market(keys, ours, codes, theirs)


def in_market(keys: pd.Index, labels: Groups, markets: Array, codes: Array) -> Array:
    """Where each pair of a market and a label's code is among `keys`, which are market × labels + code. Or else −1."""
    return np.where((markets < 0) | (codes < 0), -1, keys.get_indexer(markets * len(labels) + codes))


def wide_columns(
    spec: Specification, pairs: Table, products: Table, markets: Groups, agents: Table, rows: Array, codes: Array
) -> pd.DataFrame:
    """For the agents' `rows`, which are in the markets `codes`. A pair that is not in the table has no value."""
    columns, words = spec.columns, words_about_consumers(spec)
    identifiers = {pairs.find(name) for name in (columns.market, columns.agent, columns.product)}
    names = [name for name in pairs.names if folded(name) in words and name not in identifiers]
    listed = LISTED in words and not pairs.find(LISTED)
    if not (names or listed):
        raise InputError(f"The model uses no column of {pairs.source}. Name one in demand.pi or demand.availability.")
    for name in (name for name in names if agents.find(name) or agents.find(f"{name}0")):
        raise InputError(f"Both {pairs.source} and {agents.source} have '{name}'. Remove or rename one.")
    people = agents.groups(agents.require(columns.agent, f"by which {pairs.source} names them (set columns.agent)"))
    keys, person = np.unique(codes * len(people) + people.codes[rows], return_inverse=True)
    source = np.arange(len(pairs))
    if (column := pairs.find(columns.market)) is None:
        require_memory(64.0 * len(pairs) * len(markets), f"Copying {pairs.source} to each market", "Give it markets.")
        pairs.notes.append(f"There is no column '{columns.market}' in {pairs.source}, so it serves every market.")
        source, market = np.tile(source, len(markets)), np.repeat(np.arange(len(markets)), len(pairs))
    else:
        market = positions(pairs.groups(column), markets)
    pairs.groups(pairs.require(columns.product, "which names each row's product"))
    theirs = positions(pairs.groups(pairs.require(columns.agent, "which names each row's agent")), people)[source]
    who = in_market(pd.Index(keys), people, market, theirs)
    what = product_rows(spec, products, markets, pairs.changed({}, source) if column is None else pairs, market)
    used, place = (who >= 0) & (what >= 0), places(products, markets)
    if (spare := np.bincount(source, used, len(pairs)) == 0).any():
        why = " Those of products that data.where left out are among them." * (PLACE in products.names)
        pairs.notes.append(
            f"{spare.sum():,} of the {len(pairs):,} rows of {pairs.source} name a market, agent or product that the "
            f"data lack, and are not used ({pairs.rows(spare)}).{why}"
        )
    width, source = int(place.max()) + 1, source[used]
    cells = who[used] * width + place[what[used]]
    if (twice := pd.Index(cells).duplicated(keep=False)).any():
        repeated = pairs.rows(np.bincount(source, twice, len(pairs)) > 0)
        raise InputError(f"{pairs.source} has the same market, agent and product in {repeated}. Keep one of each.")
    if (lacking := np.bincount(keys[who[used]] // len(people), minlength=len(markets)) == 0).any():
        raise InputError(f"{pairs.source} has no pairs for {counted('market', markets.named(lacking))}. Add them.")
    require_memory(
        24.0 * len(rows) * width * (len(names) + listed), f"Spreading out {pairs.source}", "Use fewer agents."
    )
    found = []
    for name, values in [*((name, pairs.floats(name)[source]) for name in names), *[(LISTED, 1.0)] * listed]:
        wide = np.full((len(keys), width), np.nan if name in names else 0.0)
        wide.flat[cells] = values
        found.append(pd.DataFrame(wide[person], columns=[f"{name}{k}" for k in range(width)]))
    return pd.concat(found, axis=1)
