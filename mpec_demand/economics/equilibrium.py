"""Bertrand prices for given costs, by the fixed point of Morrow and Skerlos (2011) with Anderson mixing.

The step is p ← p − R / Λ, with R the profit gradient and Λ_j = Σ_i w_i P_ij a_ij. It needs no J × J array. Errors
are R_j / s_j, so a price so high that nobody buys does not pass for a solution.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..equations.market import UNAVAILABLE, net_markup
from ..kernels.batches import Batch, assemble, gather
from ..kernels.choose import kernel_type
from ..kernels.evaluation import Demand
from ..kernels.fixed_point import iterate
from ..kernels.logit import LogitKernel
from ..kernels.markets import Markets
from ..kernels.shares import SAFE_UTILITY, consumer_tastes
from ..model.expression import evaluate
from ..problem.design import Term, isolate, matrix
from ..problem.problem import Problem, ProductData

TOLERANCE = 1e-10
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
        self.batch, self.repricing, self.supply, self.theta = batch, repricing, supply, supply.theta[None, :, None]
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
        if self._plain is not None:
            return self._plain_gradient(price)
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

    @cached_property
    def _plain(self) -> tuple[Array, Array, Array] | None:
        """For untaxed logit demand with one slope a_i for all products: the factors of utility, and the owners."""
        batch, problem, buyers = self.batch, self.batch.problem, self.supply.buyers
        taxed = len(buyers) > 1 or buyers[0].unit is not None
        if (
            taxed
            or kernel_type(problem) is not LogitKernel
            or not problem.linear_money
            or batch.market.firms.member.shape[-1] > 50
        ):
            return None
        products, tastes = batch.products, consumer_tastes(batch, self.supply.theta)
        slope = products.linear_slope[:, :1] @ self.beta + products.random_slope[:, :1] @ tastes[:, 1:]
        delta = self.xi + products.linear @ self.beta + UNAVAILABLE * batch.padding
        left = np.concatenate([delta, products.random, 0 * delta], axis=-1)
        return left, np.concatenate([tastes, slope], axis=1), batch.market.firms.member.dense

    def _plain_gradient(self, price: Array) -> tuple[Array, Array, Array]:
        """One exponential and four matrix products: R_j = s_j + η_j Λ_j − Σ_i w_i a_i P_ij m_i,f(j)."""
        assert self._plain is not None
        (left, right, owner), markup = self._plain, price - self.costs
        left[..., -1:] = price - self.batch.products.price
        odds = left @ right
        outside: Array | float = 1.0
        if not odds.max() < SAFE_UTILITY:
            ceiling = np.maximum(odds.max(axis=1, keepdims=True), 0)
            odds, outside = odds - ceiling, np.exp(-ceiling)
        np.exp(odds, out=odds)
        sums = np.concatenate([np.ones_like(price), owner * markup], axis=-1).mT @ odds
        scale = 1 / (outside + sums[:, :1])
        weights = self.batch.weights * scale
        sloped = weights * right[:, -1:]
        found = odds @ np.concatenate([weights, sloped, sums[:, 1:] * (scale * sloped)], axis=1).mT
        shares, own = found[..., :1], found[..., 1:2]
        return shares, shares + markup * own - (found[..., 2:] * owner).sum(axis=-1, keepdims=True), own

    def step(self, price: Array) -> tuple[Array, Array]:
        shares, gradient, own = self.gradient(price)
        # Where demand slopes up, profit is still followed uphill, though by no more than doubling the price.
        limit = np.abs(price) + self.batch.problem.price_scale
        change = np.where(self.free, np.clip(gradient / np.abs(own), -limit, limit), 0)
        errors = np.nan_to_num(np.where(self.free, np.abs(gradient / shares), 0), nan=np.inf, posinf=np.inf)
        return change, errors.max(axis=1, keepdims=True)

    def only(self, chosen: Array) -> "PriceGame":
        """The game in the markets under a mask."""
        batch = self.batch
        return PriceGame(
            Batch(batch.problem, batch.markets[chosen], batch.rows[chosen], batch.agents[chosen]),
            self.repricing,
            self.supply,
        )

    def solve(self, start: Array) -> tuple[Array, Array]:
        """Prices and each market's error."""
        price, error, _ = iterate("anderson", self.step, start, TOLERANCE, 40)
        if (unsolved := error[:, 0, 0] > SOLVED / 10).any():
            price[unsolved], error[unsolved] = self.only(unsolved).climb(start[unsolved])
        return price, error

    def climb(self, start: Array) -> tuple[Array, Array]:
        """Slower than mixing, but always uphill in profit, so it is neither drawn to saddles nor stuck near one."""
        price, error, _ = iterate("squarem", self.step, start, TOLERANCE, 600, patient=True)
        if (unsolved := error[:, 0, 0] > SOLVED).any():
            game = self.only(unsolved)

            def short_step(at: Array) -> tuple[Array, Array]:
                change, size = game.step(at)
                return 0.7 * change, size

            price[unsolved], error[unsolved], _ = iterate(
                "contraction", short_step, start[unsolved], TOLERANCE, 2000, patient=True
            )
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
