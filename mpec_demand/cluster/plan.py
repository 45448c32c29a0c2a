"""Which worker keeps which markets, from a look at each file's column of markets."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, counted
from ..inputs.folders import FolderTable, Piece, check_columns, fingerprint, pieces_of
from ..inputs.labels import natural_order
from ..inputs.schema import Specification
from ..inputs.table import Table, folded
from ..parallel.dask_jobs import Sealed


@dataclass(frozen=True)
class Source:
    """The files that hold some markets' products or agents."""

    name: str
    pieces: list[Piece]
    first_rows: Array
    """Where each file begins in the whole table."""


@dataclass(frozen=True)
class Assignment:
    spec: Specification
    markets: list[str]
    products: Source
    agents: Source | None
    earlier: Array
    """For each market, the agents, or else the markets, that come before it. Generated draws go in that order."""


@dataclass(frozen=True)
class Plan:
    markets: list[str]
    assignments: list[Assignment]
    links: dict[str, dict[str, str]]
    notes: list[str]


@dataclass(frozen=True)
class _Contents:
    rows: int
    columns: list[str]
    markets: dict[str, int] | None
    """The rows of each, if the file has the column."""
    digest: str


def market_labels(frame: pd.DataFrame, name: str, source: str) -> tuple[Array, list[str]] | None:
    table = Table(frame, source)
    return None if (column := table.find(name)) is None else ((own := table.groups(column)).codes, own.labels)


def _look(request: Sealed) -> _Contents | InputError:
    piece, market = request.arguments
    columns: list[str] = list(piece.keys)

    def wanted(name: str) -> bool:
        columns.extend([] if name.startswith("__") else [name])
        return folded(name) == folded(market)

    try:
        if not len(frame := piece.read(wanted)):
            return _Contents(0, columns, {}, piece.digest())
        found = market_labels(frame, market, str(piece.path))
    except InputError as error:
        return error
    sizes = None if found is None else dict(zip(found[1], np.bincount(found[0]).tolist(), strict=True))
    return _Contents(len(frame), columns, sizes, piece.digest())


class _Files:
    def __init__(self, client: Any, location: Path, market: str) -> None:
        self.name, self.pieces = str(location), pieces_of(location)
        self.contents = client.gather(client.map(_look, [Sealed((p, market)) for p in self.pieces], pure=False))
        for error in (each for each in self.contents if isinstance(each, InputError)):
            raise error
        check_columns(self.pieces, [each.columns for each in self.contents], self.name)
        self.by_market = all(each.markets is not None for each in self.contents)
        self.sizes: Counter[str] = Counter()
        for each in self.contents:
            self.sizes.update(each.markets)
        self.first_rows = np.cumsum([0, *(each.rows for each in self.contents)])
        self.link = {"path": self.name, "fingerprint": fingerprint([each.digest for each in self.contents])}

    def holding(self, markets: set[str]) -> Source:
        chosen = [
            k for k, own in enumerate(self.contents) if own.markets is None or not markets.isdisjoint(own.markets)
        ]
        return Source(self.name, [self.pieces[k] for k in chosen], self.first_rows[chosen])


def make_plan(client: Any, spec: Specification, locations: dict[str, Path], threads: list[int]) -> Plan:
    """Markets are dealt out in the order of the files, so that few files are read twice, in proportion to threads."""
    name, notes = spec.columns.market, []
    files = {role: _Files(client, location, name) for role, location in locations.items()}
    products, agents = files["products"], files.get("agents")
    if not products.by_market:
        header = FolderTable(pd.DataFrame(0, [0], products.contents[0].columns), products.name)
        header.require(name, "which identifies markets (set columns.market)")
    if not products.sizes:
        raise InputError(f"{products.name} has no rows of data. Check that it is the right folder.")
    in_files, ordered = list(products.sizes), sorted(products.sizes, key=natural_order)
    consumers = dict.fromkeys(ordered, 1 if agents is None else int(agents.first_rows[-1]))
    if agents is not None and agents.by_market:
        if lacking := [label for label in ordered if label not in agents.sizes]:
            raise InputError(
                f"{agents.name} has no agents for {counted('market', lacking)}. It has "
                f"{counted('market', agents.sizes)}. Add agents, and spell markets the same way in both tables."
            )
        if unused := sorted(agents.sizes.keys() - products.sizes.keys(), key=natural_order):
            notes.append(f"Agents of {counted('market', unused)} are unused: no products are there.")
        consumers = {label: agents.sizes[label] for label in ordered}
    earlier = dict(zip(ordered, np.cumsum([0, *consumers.values()]).tolist(), strict=False))
    work = np.array([products.sizes[label] * consumers[label] for label in in_files], dtype=float)
    worker = np.searchsorted(np.cumsum(threads) / sum(threads), (np.cumsum(work) - work / 2) / work.sum())
    assignments = []
    for number in np.unique(worker):
        own = sorted((in_files[k] for k in np.flatnonzero(worker == number)), key=natural_order)
        sources = products.holding(set(own)), None if agents is None else agents.holding(set(own))
        assignments.append(Assignment(spec, own, *sources, np.array([earlier[label] for label in own])))
    return Plan(ordered, assignments, {role: each.link for role, each in files.items()}, notes)
