"""What a firm expects its market to look like when it chooses characteristics."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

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
ROUGH = 1e-7
"""The tolerance of their prices. They give only instruments, which need not be exact to be valid."""


@dataclass(frozen=True)
class InformationSet:
    """Imagined markets, in which rows `imagined` stand for the data's rows `real`."""

    economy: Economy
    imagined: Array
    real: Array
    focus: Array | None = None
    """The rows of the one firm whose view each market is."""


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
        solved, errors = Economy(imagined, Point(economy.point.theta, economy.point.variables[source])).in_equilibrium(
            None, ROUGH
        )
        own = firms[source] == piece[codes, 1]
        found = own & (errors <= 10 * ROUGH)
        failed += int((own & ~found).sum())
        yield InformationSet(solved, np.flatnonzero(found), source[found], own)
    if failed:
        notes.append(
            f"Against last period's rivals, no price equilibrium was found for {failed:,} products' firms, so "
            "their conditions are left out."
        )


def predicted_information_set(economy: Economy, solve: bool) -> InformationSet:
    """The data at the prices that characteristics and cost shifters predict, with the shares that go with them.

    With `solve` they predict ω, and prices are the equilibrium at that. Near the true θ there is nothing in ω to
    predict, so no noise from a regression enters the instruments, where it would bias weakly identified parameters.

    ξ is predicted too. Away from the true θ, the recovered ξ moves with the realised price, and so with the very
    shock that the instruments must not contain.
    """
    problem, rows, own = economy.problem, np.arange(len(economy.problem)), known_columns(economy.problem)
    columns = [*own, *(problem.markets.total(values)[problem.markets.codes] - values for values in own)]
    bases = [np.linalg.qr(polynomial(columns, len(rows), k, min(500, len(rows) / 20)))[0] for k in range(4)]
    xi = _from_other_rows(economy.xi, bases[-1])
    if solve:
        shocks = economy.cost_shocks[:, None]
        basis = min(bases, key=partial(_schwarz, shocks))
        moved = economy.with_data(problem.table, xi, _from_other_rows(shocks, basis) - shocks)
        solved, errors = moved.in_equilibrium(moved.costs + economy.point.variables[:, 1:])
        return InformationSet(solved, rows[errors <= SOLVED], rows[errors <= SOLVED])
    if (problem.data.price <= 0).any():
        raise InputError("characteristics.predicted_prices fits log prices, and some prices are not positive.")
    price = np.exp(_from_other_rows(np.log(problem.data.price), bases[-1]))
    table = problem.table.changed({str(problem.price_column): price[:, 0]})
    return InformationSet(economy.with_table(table, xi).settled(), rows, rows)


def _schwarz(outcome: Array, basis: Array) -> float:
    """Schwarz's criterion for a regression on an orthonormal basis."""
    (rows, terms), miss = basis.shape, np.sum((outcome - basis @ (basis.T @ outcome)) ** 2)
    return float(rows * np.log(miss + 1e-300) + terms * np.log(rows))


def _from_other_rows(outcome: Array, basis: Array) -> Array:
    """Each row's prediction leaves that row out, so that its own shock does not leak into its instruments."""
    leverage = np.minimum(np.einsum("nk,nk->n", basis, basis), 0.5)[:, None]
    return (basis @ (basis.T @ outcome) - leverage * outcome) / (1 - leverage)


def known_columns(problem: Problem, chosen: bool = False) -> list[Array]:
    """The exogenous columns of the model's formulas and, if asked, those that firms choose."""
    terms = problem.terms
    read = set().union(*(leaves(term.expression) for term in (*terms.linear, *terms.random, *terms.costs)))
    barred = {XI} | problem.endogenous - {choice.column for choice in problem.choices if chosen}
    return [
        problem.table.numbers(name)
        for name in sorted({leaf.name for leaf in read if isinstance(leaf, Column)} - barred)
    ]


def polynomial(columns: list[Array], rows: int, highest: int, most: float) -> Array:
    """The independent terms of the highest degree that has no more than `most`, or else of the first."""
    columns = [(values - values.mean()) / values.std() for values in columns if values.std() > 0]
    products: list[tuple[int, ...]] = [()]
    for degree in range(1, highest + 1):
        more = list(itertools.combinations_with_replacement(range(len(columns)), degree))
        if degree > 1 and len(products) + len(more) > most:
            break
        products += more
    basis = np.column_stack([np.prod([np.ones(rows), *(columns[k] for k in each)], axis=0) for each in products])
    return np.delete(basis, list(dependencies(basis, 1e-5)), axis=1)
