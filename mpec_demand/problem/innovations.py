"""[innovations]: its parameters, the lagged columns that instruments may use, and its moments."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..equations.innovations import InnovationMoments
from ..equations.structure import Structure
from ..inputs.schema import Specification
from ..inputs.table import Table
from .design import matrix
from .instruments import lagged_entry, listed_terms


def with_lags(spec: Specification, table: Table, previous: Array) -> Table:
    """With a column for each lag(...) among the instruments. It is zero where there is no period before."""
    chosen = spec.characteristics.instruments if spec.characteristics else ()
    lists = {"demand": spec.demand.instruments, "supply": spec.supply.instruments if spec.supply else ()}
    for side, entries in (lists | {"characteristics": () if isinstance(chosen, str) else chosen}).items():
        table = _with_lags(entries, table, previous, f"{side}.instruments")
    return table


def _with_lags(entries: Sequence[str], table: Table, previous: Array, where: str) -> Table:
    if not (inner := [found for entry in entries if (found := lagged_entry(entry)) is not None]):
        return table
    table = _with_lags(inner, table, previous, where)
    terms = listed_terms(inner, table, (), where)
    values = np.where(previous[:, None] < 0, 0, matrix(terms, table)[previous])
    return table.changed({f"lag({term.label})": column for term, column in zip(terms, values.T, strict=True)})


def innovation_moments(spec: Specification, structure: Structure, previous: Array) -> InnovationMoments:
    assert spec.innovations is not None
    phi: dict[str, list[tuple[str, int]]] = {}
    for position, key in enumerate(spec.innovations.entries, structure.phi.start):
        phi.setdefault(key.split(",")[0], []).append((key.split(",")[-1], position))
    return InnovationMoments(phi, previous, spec.innovations.differenced)
