"""What a firm expects its market to look like when it chooses characteristics."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..equilibrium.economy import Economy
from ..equilibrium.prices import SOLVED
from ..errors import InputError
from ..inputs.expression import XI, Column, leaves
from ..inputs.table import Groups
from ..kernels.markets import Point
from ..problem.build import with_products
from ..problem.problem import Problem
from ..problem.rank import dependencies

PIECE_CELLS = 2**23
"""Products × consumers in the imagined markets that are worked on at one time."""


@dataclass(frozen=True)
class InformationSet:
    """Imagined markets, in which rows `imagined` stand for the data's rows `real`."""

    economy: Economy
    imagined: Array
    real: Array


def lagged_information_sets(economy: Economy, previous: Array, notes: list[str]) -> Iterator[InformationSet]:
    """For each firm and period: its products against its rivals' of the period before, at re-solved prices."""
    problem = economy.problem
    assert problem.firms is not None
    firms, members = problem.firms.codes, problem.markets.members
    pairs = [(market, firm) for market in np.flatnonzero(previous >= 0) for firm in np.unique(firms[members[market]])]
    cells = sum(problem.markets.sizes[market] * problem.agents.sizes[market] for market, _ in pairs)
    failed = 0
    for piece in np.array_split(np.array(pairs), min(len(pairs), cells // PIECE_CELLS + 1)):
        parts = []
        for market, firm in piece:
            now, before = members[market], members[previous[market]]
            parts.append(np.concatenate([now[firms[now] == firm], before[firms[before] != firm]]))
        source, codes = np.concatenate(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))
        markets = Groups(codes, [problem.markets.labels[market] for market in piece[:, 0]]), piece[:, 0]
        imagined = with_products(problem, problem.table.changed({}, source), problem.shares[source], source, markets)
        solved, errors = Economy(imagined, Point(economy.point.theta, economy.point.variables[source])).in_equilibrium()
        own = firms[source] == piece[codes, 1]
        failed += int((own & (errors > SOLVED)).sum())
        yield InformationSet(solved, np.flatnonzero(own & (errors <= SOLVED)), source[own & (errors <= SOLVED)])
    if failed:
        notes.append(
            f"Against last period's rivals, no price equilibrium was found for {failed:,} products' firms, so "
            "their conditions are left out."
        )


def predicted_information_set(economy: Economy) -> InformationSet:
    """The data at the prices that characteristics and cost shifters predict, with the shares that go with them.

    ξ is predicted too. Away from the true θ, the recovered ξ moves with the realised price, and so with the very
    shock that the instruments must not contain.
    """
    problem, rows = economy.problem, np.arange(len(economy.problem))
    if (problem.data.price <= 0).any():
        raise InputError("characteristics.predicted_prices fits log prices, and some prices are not positive.")
    basis = price_basis(problem)
    outcomes = np.hstack([np.log(problem.data.price), economy.xi])
    # Each row is predicted from the other rows, so that its own shock does not leak into its instruments.
    basis = np.linalg.qr(basis)[0]
    leverage = np.minimum(np.einsum("nk,nk->n", basis, basis), 0.5)[:, None]
    fitted = (basis @ (basis.T @ outcomes) - leverage * outcomes) / (1 - leverage)
    table = problem.table.changed({str(problem.price_column): np.exp(fitted[:, 0])})
    return InformationSet(economy.with_table(table, fitted[:, 1:]).settled(), rows, rows)


def price_basis(problem: Problem) -> Array:
    """A polynomial in own and summed rival columns, of the highest degree up to 3 with 20 rows for each coefficient."""
    terms, table, markets = problem.terms, problem.table, problem.markets
    read = set().union(*(leaves(term.expression) for term in (*terms.linear, *terms.random, *terms.costs)))
    names = sorted({leaf.name for leaf in read if isinstance(leaf, Column)} - problem.endogenous - {XI})
    own = [table.numbers(name) for name in names]
    columns = [*own, *(markets.total(values)[markets.codes] - values for values in own)]
    columns = [(values - values.mean()) / values.std() for values in columns if values.std() > 0]
    products: list[tuple[int, ...]] = [()]
    for degree in (1, 2, 3):
        more = list(itertools.combinations_with_replacement(range(len(columns)), degree))
        if degree > 1 and len(products) + len(more) > min(500, len(problem) / 20):
            break
        products += more
    basis = np.column_stack(
        [np.prod([np.ones(len(problem)), *(columns[k] for k in each)], axis=0) for each in products]
    )
    return np.delete(basis, list(dependencies(basis, 1e-5)), axis=1)
