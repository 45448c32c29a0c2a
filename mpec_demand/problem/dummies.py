"""Terms that are zero outside one cell of labels: their rows, and which of them other terms span."""

from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..inputs.expression import ONE, Call, Expression, Is, call
from ..inputs.table import Table
from .rank import dependencies


def split_dummies(expression: Expression) -> tuple[list[Is], Expression]:
    """The dummies among a product's factors, and the product of the other factors."""
    if isinstance(expression, Is):
        return [expression], ONE
    if not (isinstance(expression, Call) and expression.function == "*"):
        return [], expression
    (first, left), (second, right) = map(split_dummies, expression.arguments)
    return first + second, call("*", left, right)


def cell_rows(dummies: Sequence[Is], table: Table) -> Array:
    """The rows in which all the dummies are 1."""
    rows = np.arange(0 if dummies else len(table))
    for index, dummy in enumerate(dummies):
        groups = table.groups(dummy.name)
        code = groups.position.get(dummy.level, -1)
        rows = groups.members[code] if index == 0 and code >= 0 else rows[groups.codes[rows] == code]
    return rows


def redundant(terms: dict[int, Expression], crossed: Collection[int], table: Table, absorbed: bool) -> set[int]:
    """The keys of the `crossed` terms that add nothing to the rest. As in `C(x)`, early cells give way to later."""
    families: dict[Expression, dict[int, Array]] = defaultdict(dict)
    if absorbed:
        families[ONE][-1] = np.arange(len(table))
    for key in sorted(terms, key=lambda key: (key in crossed, -key)):
        dummies, rest = split_dummies(terms[key])
        families[rest][key] = cell_rows(dummies, table)
    spare = [_spanned(family, len(table)) for family in families.values() if any(key in crossed for key in family)]
    return {key for keys in spare for key in keys if key in crossed}


def _spanned(columns: dict[int, Array], count: int) -> set[int]:
    """The keys of the dummies, given by their rows, that earlier ones span."""
    filled = [key for key, rows in columns.items() if len(rows)]
    rows = [columns[key] for key in filled]
    ends = np.cumsum([0, *map(len, rows)])
    matrix = sparse.csr_array((np.ones(ends[-1]), np.concatenate([ends[:0], *rows]), ends), (len(rows), count))
    # One row of each kind is enough, and a random sum of the dummies tells the kinds apart.
    kinds = np.unique(np.random.default_rng(0).normal(size=len(rows)) @ matrix, return_index=True)[1]
    spanned = dependencies(matrix[:, kinds].T.toarray(), exact=True)
    return (columns.keys() - set(filled)) | {filled[at] for at in spanned}
