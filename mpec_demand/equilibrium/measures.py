"""Substitution, pass-through and consumer surplus in an economy."""

import numpy as np

from ..arrays import Array
from ..equations.demand import Demand
from ..kernels.batches import Batch, market_batch
from ..kernels.markets import Markets
from ..memory import require_memory
from .economy import Economy
from .prices import PriceGame

SURCHARGES = np.exp(np.arange(-18, 16, 0.125))
"""Multiples of the mean price, evenly spaced in logs, at which the area under a demand curve is measured."""


def _only_market(economy: Economy) -> Demand[Array]:
    problem = economy.problem
    task = f"A table of {len(problem):,} × {len(problem):,} products"
    require_memory(64.0 * len(problem) ** 2, task, "The own-price elasticities are in the products table.")
    batch = market_batch(problem, [(0, np.arange(len(problem)))])
    return batch.demand(economy.point.theta, batch.take(economy.point.delta))


def elasticities(economy: Economy) -> Array:
    return _only_market(economy).by_price[0] * economy.problem.data.price.T / economy.problem.shares[:, None]


def diversion_ratios(economy: Economy) -> Array:
    """Row j: the parts of j's lost sales that go to each other product and, in a last column, to the outside good."""
    derivatives = _only_market(economy).by_price[0].T
    ratios = -np.column_stack([derivatives, -derivatives.sum(axis=1)]) / np.diag(derivatives)[:, None]
    np.fill_diagonal(ratios, np.nan)
    return ratios


def passthrough(economy: Economy) -> Array:
    """dp_j/dc_l in an economy of one market with markups."""
    demand, markup = _only_market(economy), economy.point.variables[None, :, 1:2]
    conduct, shares = economy.problem.conduct, economy.problem.shares[:, None]
    by_price = conduct.by_price(demand, conduct.responses(demand, markup))
    return np.linalg.solve(by_price[0] / shares, conduct.by_markup(demand)[0] / shares)


def concentration(markets: Array, firms: Array, shares: Array, count: int) -> Array:
    """The Herfindahl index of the inside goods in each market, from 0 to 10,000."""
    width = firms.max(initial=0) + 1
    pairs, position = np.unique(markets * width + firms, return_inverse=True)
    squares = np.bincount(pairs // width, np.bincount(position, shares, len(pairs)) ** 2, count)
    with np.errstate(invalid="ignore"):
        return 1e4 * squares / np.bincount(markets, shares, count) ** 2


def surplus(game: PriceGame, price: Array, demands: list[Demand[Array]]) -> Array:
    """What the average consumer would pay for access to each market: the area under the demand for any product.

    Demand is traced by raising every price by the same amount. Where money is linear, that area is the log-sum over
    the price coefficient. Otherwise it is integrated, and is infinite unless demand falls faster than 1 / price.
    """
    batch = game.batch
    if batch.problem.linear_money:
        values = [(each.choices.inclusive_value / -each.slope()[:, :1]) @ each.market.weights for each in demands]
        return np.sum(values, axis=(0, 2, 3))

    def buying(surcharge: float) -> Array:
        """T × consumers, weighted."""
        parts = [
            each.choices.probability.sum(axis=1) * each.market.weights[..., 0]
            for each in game.demands(price, surcharge)
        ]
        return np.sum(parts, axis=0)

    total, part = np.zeros(len(batch.rows)), np.zeros(1)
    for surcharge in SURCHARGES * batch.problem.price_scale:
        previous, part = part, 0.125 * surcharge * buying(surcharge)
        total += part.sum(axis=1)
        if not (np.abs(part).sum(axis=1) > 1e-12 * total).any():
            return total
    # This far out, a consumer's demand falls as a power of price, so the rest of her area is a geometric series.
    ratio = np.divide(part, previous, out=np.zeros_like(part), where=previous != 0)
    endless = ratio > 1 - 1e-5
    tail = np.divide(part * ratio, 1 - ratio, out=np.zeros_like(part), where=~endless).sum(axis=1)
    return np.where(np.abs(part * endless).sum(axis=1) > 1e-6 * total, np.inf, total + tail)


def by_market(markets: Markets, parts: list[Array]) -> Array:
    """Each batch's values for its markets, in the problem's order."""
    batches: list[Batch] = markets.batches
    return np.concatenate(parts)[np.argsort(np.concatenate([batch.markets for batch in batches]))]
