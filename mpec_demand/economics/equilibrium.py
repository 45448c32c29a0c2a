"""Bertrand prices for given costs, by the fixed point of Morrow and Skerlos (2011) with Anderson mixing.

The step is p ← p − R / Λ, with R the profit gradient and Λ_j = Σ_i w_i P_ij a_ij. It needs no J × J array. Errors
are R_j / s_j, so a price so high that nobody buys does not pass for a solution.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..equations.market import net_markup
from ..kernels.batches import Batch, assemble, gather
from ..kernels.evaluation import Demand
from ..kernels.fixed_point import iterate
from ..kernels.markets import Markets
from ..model.expression import evaluate
from ..problem.design import Term, isolate, matrix
from ..problem.problem import Problem, ProductData

TOLERANCE = 1e-11
SOLVED = 1e-8
"""The largest |R_j / s_j| that still counts as an equilibrium."""
_PRICED_FIELDS = ("linear", "linear_slope", "linear_bend", "random", "random_slope", "random_bend")


@dataclass(frozen=True)
class Buyers:
    """Consumers who face the same taxes: they pay (p + unit) × (1 + rate) for a product whose firm receives p."""

    included: Array | None = None
    """A mask of agents, or None for all."""
    unit: Array | None = None
    rate: Array | None = None


@dataclass(frozen=True)
class Supply:
    """What firms face, by row (N × 1). `delta` is mean utility at the problem's own prices."""

    theta: Array
    delta: Array
    costs: Array
    held: Array | None = None
    """1 for a price that stays where it starts."""
    buyers: Sequence[Buyers] = (Buyers(),)


class Repricing:
    """A problem's terms as functions of price."""

    def __init__(self, problem: Problem) -> None:
        self.name = name = problem.price_column or ""
        inputs: list[Term] = []
        self.terms = {
            field: {at: isolate(term, name, inputs) for at, term in enumerate(own) if term.uses([name])}
            for field in _PRICED_FIELDS
            if getattr(problem.data, field).shape[1] and (own := problem.terms.columns[field])
        }
        self.inputs = matrix(inputs, problem.table)

    def at(self, batch: Batch, inputs: Array, price: Array) -> ProductData:
        changed = {"price": price}
        for field, terms in self.terms.items():
            if terms:
                values = changed[field] = getattr(batch.products, field).copy()
                for position, term in terms.items():
                    column = evaluate(
                        term, lambda leaf: price if leaf.name == self.name else inputs[..., int(leaf.name), None]
                    )
                    values[..., position, None] = np.where(batch.padding, 0, column)
        return replace(batch.products, **changed)


class PriceGame:
    """One batch's demand and profit gradients at any prices (T × J × 1)."""

    def __init__(self, batch: Batch, repricing: Repricing, supply: Supply) -> None:
        self.batch, self.repricing, self.theta = batch, repricing, supply.theta[None, :, None]
        self.inputs, self.costs = batch.take(repricing.inputs), batch.take(supply.costs)
        self.beta = supply.theta[batch.problem.structure.beta, None]
        self.xi = batch.take(supply.delta) - batch.products.linear @ self.beta
        self.free = (1 - batch.padding) * (1 if supply.held is None else 1 - batch.take(supply.held))
        self.buyers = [
            (
                batch.weights.mT * (1 if each.included is None else gather(each.included, batch.agents)[..., None]),
                0 if each.unit is None else batch.take(each.unit),
                1 if each.rate is None else 1 + batch.take(each.rate),
            )
            for each in supply.buyers
        ]

    def demands(self, price: Array, surcharge: float = 0.0) -> list[tuple[Demand, Array | int]]:
        """For each kind of buyer, their demand and the derivative of what they pay in the firm's price."""
        found = []
        for weights, unit, factor in self.buyers:
            products = self.repricing.at(self.batch, self.inputs, (price + unit) * factor + surcharge)
            market = replace(self.batch.market, products=products, weights=weights)
            delta = self.xi + products.linear @ self.beta
            found.append((Demand.at(self.batch.problem.structure, market, self.theta, delta), factor))
        return found

    def gradient(self, price: Array) -> tuple[Array, Array, Array]:
        """The shares, R and Λ."""
        shares, gradient, own = np.zeros((3, *price.shape))
        for demand, factor in self.demands(price):
            market, chosen = demand.market, demand.chosen
            sloped = demand.slope()
            sloped *= chosen.probability
            shares += chosen.probability @ market.weights
            own += factor * chosen.sharpness * (sloped @ market.weights)
            sloped *= net_markup(market, chosen, price - self.costs)
            gradient += factor * (sloped @ market.weights)
        return shares, shares + gradient, own

    def step(self, price: Array) -> tuple[Array, Array]:
        shares, gradient, own = self.gradient(price)
        # Where demand slopes up, profit is still followed uphill, though by no more than doubling the price.
        limit = np.abs(price) + self.batch.problem.price_scale
        change = np.where(self.free, np.clip(gradient / np.abs(own), -limit, limit), 0)
        errors = np.nan_to_num(np.where(self.free, np.abs(gradient / shares), 0), nan=np.inf, posinf=np.inf)
        return change, errors.max(axis=1, keepdims=True)

    def solve(self, start: Array) -> tuple[Array, Array]:
        """Prices and each market's error. A market that mixing does not solve is tried again with short plain steps."""
        price, error, _ = iterate("anderson", self.step, start, TOLERANCE, 80)
        if error.max() > SOLVED:

            def short_step(at: Array) -> tuple[Array, Array]:
                change, size = self.step(at)
                return change / 2, size

            again, new_error, _ = iterate(
                "contraction", short_step, np.where(error > SOLVED, start, price), TOLERANCE, 600
            )
            price, error = np.where(new_error < error, again, price), np.minimum(error, new_error)
        return price, error


def solve_prices(markets: Markets, supply: Supply, start: Array) -> tuple[Array, Array, Array]:
    """Equilibrium prices, shares, and the error of each row's market, all N × 1."""
    repricing = Repricing(markets.problem)

    def task(batch: Batch) -> Array:
        game = PriceGame(batch, repricing, supply)
        price, error = game.solve(batch.take(start))
        return np.concatenate([price, game.gradient(price)[0], error + 0 * price], axis=-1)

    price, shares, errors = np.hsplit(assemble(markets.batches, markets.each(task, markets.batches)), 3)
    return price, shares, errors
