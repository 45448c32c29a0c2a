"""The conditions for characteristics under taxes, subsidies, tariffs and held prices.

A levy that depends on a characteristic gives it one more way to act on utility, on the price slope or on cost. The
market's marginal values of those three are the same as in estimation.
"""

from functools import partial

import numpy as np

from ..arrays import Array
from ..equations.characteristics import marginal_values
from ..equations.moments import Solution
from ..errors import InputError
from ..inputs.table import Table
from ..kernels.batches import Batch
from ..kernels.markets import Markets
from ..kernels.numpy_algebra import NumPy
from .economy import Economy
from .levies import Levies
from .prices import SOLVED, PriceGame, Primitives, Repricing
from .rechoosing import FirstStage


class RegulatedStage(FirstStage):
    def __init__(self, economy: Economy, levies: Levies, table: Table, held: Array, start: Array) -> None:
        """`economy` has costs before tariffs, and levies read `table`. Prices under the mask `held` stay at `start`."""
        super().__init__(economy)
        self.levies, self.table, self.held, self.start = levies, table, held[:, None], start[:, None]

    def conditions(self, values: Array) -> tuple[Array, Economy]:
        try:
            moved, table = self.economy_at(values), self.table.changed(self.columns_at(values))
            problem, levies = moved.problem, self.levies
            (unit, rate), buyers = levies.on_costs(table), levies.buyers(table)
            slopes = [(levies.on_costs(table, each), levies.buyers(table, each)) for each in problem.choices]
        except InputError:
            return np.full(values.shape, np.nan), self.base
        costs, chosen, repricing = (
            moved.costs * (1 + rate) + unit,
            problem.structure.characteristics,
            Repricing(problem),
        )
        primitives = Primitives(moved.point.theta, moved.point.delta, costs, 1.0 * self.held, buyers)
        start = np.where(self.held, self.start, costs + self.markups)

        def task(batch: Batch) -> Array:
            assert chosen is not None
            game, own_cost = PriceGame(batch, repricing, primitives), batch.take(moved.costs)
            price, error = game.solve(batch.take(start))
            demands = game.demands(price)
            of_cost, on_utility, on_slope = marginal_values(
                game.pooled(demands), problem.conduct, price - game.costs, game.free
            )
            of_utility, of_slope = (np.split(each, len(demands), axis=-1) for each in (on_utility, on_slope()))
            nu = [of_cost * batch.take(on_cost[0] + on_cost[1] * moved.costs) for on_cost, _ in slopes]
            for kind, (demand, (weights, tax, factor)) in enumerate(zip(demands, game.buyers, strict=True)):
                products, q, r = demand.market.products, of_utility[kind], of_slope[kind]
                at = Solution(
                    NumPy,
                    products,
                    game.theta,
                    game.beta,
                    game.xi + products.linear @ game.beta,
                    products.price - own_cost,
                )
                profits = chosen.summed(
                    demand, of_cost * batch.take(1 + rate) * (kind == 0), q, partial(np.multiply, r, factor)
                )
                of_paid = (q * demand.slope() + r * factor * demand.curvature()) @ weights
                of_rate = of_paid * (price + tax) + (r * demand.slope()) @ weights
                for k, (_, changes) in enumerate(slopes):
                    nu[k] += chosen.condition(at, profits, k) - (kind == 0) * chosen.fixed_slope(at, k)
                    if (change := changes[kind]).unit is not None and change.rate is not None:
                        nu[k] += of_paid * factor * batch.take(change.unit) + of_rate * batch.take(change.rate)
            return np.concatenate([price - game.costs, error + 0 * price, *nu], axis=-1)

        with Markets(problem) as markets:
            markups, errors, nu = np.hsplit(markets.by_row(task), [1, 2])
        self.markups = np.where(errors <= SOLVED, markups, self.markups)
        return np.where(errors <= SOLVED, nu, np.nan), moved
