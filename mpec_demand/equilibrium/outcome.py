"""What happens at some prices: by product, and by market with the checks of an equilibrium."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ..arrays import Array
from ..kernels.batches import Batch, assemble, gather
from ..kernels.logit_prices import LogitPrices
from ..kernels.markets import Markets
from ..problem.problem import Problem
from .measures import by_market, surplus
from .prices import SOLVED, TOLERANCE, PriceGame, Primitives, Repricing
from .second_order import general_hessians, largest_eigenvalues

Measures = tuple[tuple[Array, ...], tuple[Array, Callable[[], Array]], tuple[Array, Array]]
"""By product, `COLUMNS` but the first. By consumer, surplus and spending. By market, upward mass and top eigenvalue."""
COLUMNS = ["firm_price", "share", "sales", "cost", "tax", "delta", "own_elasticity"]
BY_MARKET = ["surplus", "upward_mass", "foc_error", "curvature"]


@dataclass(frozen=True)
class Outcome:
    products: pd.DataFrame
    """`COLUMNS`. Sales are for each unit of market size, cost is marginal, and tax is the revenue from the product."""
    markets: pd.DataFrame
    """`BY_MARKET`."""
    by_group: Array
    """Markets × groups of consumers: their surplus and then, at prices that were not solved for, their spending."""


def outcome(
    problem: Problem,
    primitives: Primitives,
    start: Array,
    solve: bool,
    groups: Array | None = None,
    may_climb: Callable[[pd.DataFrame], list[str]] | None = None,
) -> Outcome:
    """At the equilibrium prices found from `start` or, without `solve`, at `start` itself and unchecked.

    `groups` is agents × groups, with 1 for a member. Where no maximum is found near the start, firms climb to one
    further off. `may_climb` is given those markets' rows of `Outcome.markets`, and names the ones in which they do.
    """
    repricing, labels = Repricing(problem), pd.Index(problem.markets.labels)

    def priced(batch: Batch) -> tuple[PriceGame, Array, Array]:
        game, first = PriceGame(batch, repricing, primitives), batch.take(start)
        price, errors = game.mix(first) if solve else (first, np.zeros((len(first), 1, 1)))
        return game, price, errors

    def measure(game: PriceGame, price: Array, errors: Array) -> tuple[Array, Array]:
        products, (value, spending), (rising, largest) = _measures(game, price, solve)
        totals = [value.sum(axis=1), rising, errors[:, 0, 0], largest]
        if groups is not None:
            members = gather(groups, game.batch.agents)
            totals += [(each[:, None] @ members)[:, 0] for each in ([value] if solve else [value, spending()])]
        return np.concatenate([price, *products], axis=-1), np.column_stack(totals)

    def climb(batch: Batch) -> None:
        game = PriceGame(batch, repricing, primitives)
        own, found = measure(game, *game.climb(batch.take(start)))
        better = found[:, 2] <= np.maximum(SOLVED, totals[batch.markets, 2])
        if better.any():
            batch.only(better).put(products, own[better])
            totals[batch.markets[better]] = found[better]

    with Markets(problem) as markets:
        solutions = markets.each(priced, markets.batches, brief=not solve)
        by_row, by_batch = zip(*markets.each(lambda each: measure(*each), solutions, brief=True), strict=True)
        products, totals = assemble(markets.batches, by_row), by_market(markets, list(by_batch))
        if solve and (failed := ~((totals[:, 2] <= 10 * TOLERANCE) & (totals[:, 3] < 0))).any():
            if may_climb is not None:
                failed = labels.isin(may_climb(pd.DataFrame(totals[failed, :4], labels[failed], BY_MARKET)))
            markets.each(climb, markets.only(failed))
    return Outcome(
        pd.DataFrame(products, columns=COLUMNS), pd.DataFrame(totals[:, :4], labels, BY_MARKET), totals[:, 4:]
    )


def is_maximum(problem: Problem, primitives: Primitives, price: Array, wanted: Array) -> Array:
    """For the markets under a mask, whether every firm's profit is concave at these prices. False for the others."""
    repricing, found = Repricing(problem), np.zeros(len(wanted), dtype=bool)

    def check(batch: Batch) -> None:
        found[batch.markets] = _measures(PriceGame(batch, repricing, primitives), batch.take(price), True)[2][1] < 0

    with Markets(problem) as markets:
        markets.each(check, markets.only(wanted), brief=True)
    return found


def _measures(game: PriceGame, price: Array, checked: bool) -> Measures:
    return _general(game, price, checked) if game.tuned is None else _tuned(game, game.tuned, price, checked)


def _general(game: PriceGame, price: Array, checked: bool) -> Measures:
    demands, elasticity, largest = game.demands(price), 0 * price, np.zeros(len(price))
    demand, first = game.pooled(demands), demands[0].market.products
    costs = game.costs_at(demand)[0]
    tax = np.sum([each.sales * (each.market.products.price - price) for each in demands], axis=0)
    rising = ((demand.slope().max(axis=1, keepdims=True) > 0) @ demand.market.weights)[:, 0, 0]
    if checked:
        elasticity = demand.own_slopes() / game.buyers[0][2] * first.price / demand.sales
        slopes = game.batch.problem.conduct.own_slopes(demand, price - costs)
        largest = largest_eigenvalues(game, price, slopes, general_hessians(game, price, demand))
    delta = game.xi + first.linear @ game.beta

    def spending() -> Array:
        return ((first.price / demand.unit_cost).mT @ demand.choices.probability * demand.market.weights.mT)[:, 0]

    by_product = demand.shares, demand.sales, costs, tax, delta, elasticity
    return by_product, (surplus(game, price, demands), spending), (rising, largest)


def _tuned(game: PriceGame, kernel: LogitPrices, price: Array, checked: bool) -> Measures:
    shares, weights, elasticity, largest = kernel.shares(price), game.batch.weights, 0 * price, np.zeros(len(price))
    if checked:
        sloped = (weights * kernel.slope).mT
        slopes = shares.probability @ sloped
        elasticity = (slopes - shares.probability**2 @ sloped) * price / shares.shares
        largest = largest_eigenvalues(game, price, slopes, partial(kernel.hessians, shares, price - game.costs))
    value, rising = shares.inclusive_value() / -kernel.slope * weights, ((kernel.slope > 0) @ weights.mT)[:, 0, 0]
    delta = game.xi + game.repricing.at(game.batch, game.inputs, price).linear @ game.beta
    by_product = shares.shares, shares.shares, game.costs, 0 * price, delta, elasticity
    return by_product, (value[:, 0], lambda: (price.mT @ shares.probability * weights)[:, 0]), (rising, largest)
