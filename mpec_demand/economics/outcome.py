"""What happens at some prices: by product, and by market with the checks of an equilibrium."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Array
from ..kernels.batches import Batch, assemble
from ..kernels.markets import Markets
from ..problem.problem import Problem
from .equilibrium import SOLVED, PriceGame, Repricing, Supply
from .measures import by_market, surplus
from .second_order import curvature


@dataclass(frozen=True)
class Outcome:
    products: pd.DataFrame
    """firm_price, share, tax (the revenue from the product), delta and own_elasticity."""
    markets: pd.DataFrame
    """surplus, upward_mass, foc_error and curvature."""


def outcome(problem: Problem, supply: Supply, start: Array, solve: bool) -> Outcome:
    """At Bertrand prices found from `start` or, without `solve`, at `start` itself and unchecked."""
    repricing = Repricing(problem)

    def task(batch: Batch) -> tuple[Array, Array]:
        game, first = PriceGame(batch, repricing, supply), batch.take(start)
        products, totals = measure(game, *(game.solve(first) if solve else (first, np.zeros((len(first), 1, 1)))))
        if solve and (saddle := (totals[:, 2] <= SOLVED) & ~(totals[:, 3] < 0)).any():
            part = game.only(saddle)
            own, found = measure(part, *part.climb(first[saddle]))
            better = found[:, 2] <= SOLVED
            products[np.flatnonzero(saddle)[better]], totals[np.flatnonzero(saddle)[better]] = (
                own[better],
                found[better],
            )
        return products, totals

    def measure(game: PriceGame, price: Array, errors: Array) -> tuple[Array, Array]:
        error, bend = errors[:, 0, 0], np.zeros(len(price))
        demands = game.demands(price)
        shares, tax, own, falls = np.zeros((4, *price.shape))
        rising = np.zeros(len(price))
        for demand, factor in demands:
            chosen, weights, slope = demand.chosen, demand.market.weights, demand.slope()
            rising += ((slope.max(axis=1, keepdims=True) > 0) @ weights)[:, 0, 0]
            part, k = chosen.probability @ weights, chosen.sharpness
            shares, tax = shares + part, tax + part * (demand.market.products.price - price)
            if solve:
                slope *= chosen.probability
                own += factor * k * (slope @ weights)
                slope *= chosen.probability if chosen.within is None else chosen.probability + (k - 1) * chosen.within
                falls += factor * (slope @ weights)
        if solve:
            bend = curvature(game, price, demands, own)
        first, factor = demands[0][0].market.products, demands[0][1]
        delta, elasticity = game.xi + first.linear @ game.beta, (own - falls) / factor * first.price / shares
        value = surplus(game, price, [demand for demand, _ in demands])
        return np.concatenate([price, shares, tax, delta, elasticity], axis=-1), np.column_stack(
            [value, rising, error, bend]
        )

    with Markets(problem) as markets:
        products, totals = zip(*markets.each(task, markets.batches), strict=True)
        return Outcome(
            pd.DataFrame(
                assemble(markets.batches, products), columns=["firm_price", "share", "tax", "delta", "own_elasticity"]
            ),
            pd.DataFrame(
                by_market(markets, list(totals)),
                problem.markets.labels,
                ["surplus", "upward_mass", "foc_error", "curvature"],
            ),
        )
