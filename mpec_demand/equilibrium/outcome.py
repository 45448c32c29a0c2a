"""What happens at some prices: by product, and by market with the checks of an equilibrium."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Array
from ..kernels.batches import Batch, assemble
from ..kernels.markets import Markets
from ..problem.problem import Problem
from .measures import by_market, surplus
from .prices import SOLVED, PriceGame, Primitives, Repricing
from .second_order import largest_eigenvalues


@dataclass(frozen=True)
class Outcome:
    products: pd.DataFrame
    """firm_price, share, tax (the revenue from the product), delta and own_elasticity."""
    markets: pd.DataFrame
    """surplus, upward_mass, foc_error and curvature."""


def outcome(problem: Problem, primitives: Primitives, start: Array, solve: bool) -> Outcome:
    """At the equilibrium prices found from `start` or, without `solve`, at `start` itself and unchecked."""
    repricing = Repricing(problem)

    def task(batch: Batch) -> tuple[Array, Array]:
        game, first = PriceGame(batch, repricing, primitives), batch.take(start)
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
        demands = game.demands(price)
        demand, first, unchecked = game.pooled(demands), demands[0].market.products, np.zeros(len(price))
        tax = sum(each.shares * (each.market.products.price - price) for each in demands)
        rising = ((demand.slope().max(axis=1, keepdims=True) > 0) @ demand.market.weights)[:, 0, 0]
        elasticity = demand.own_slopes() / game.buyers[0][2] * first.price / demand.shares if solve else 0 * price
        largest = largest_eigenvalues(game, price, demand) if solve else unchecked
        products = np.concatenate([price, demand.shares, tax, game.xi + first.linear @ game.beta, elasticity], axis=-1)
        return products, np.column_stack([surplus(game, price, demands), rising, errors[:, 0, 0], largest])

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
