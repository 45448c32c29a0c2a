"""Equilibrium prices for given costs, by the fixed point of Morrow and Skerlos (2011) with Anderson mixing.

The step is p ← p + R / |Λ|, with the conduct's conditions R and its own slopes Λ. Errors are R_j / s_j, so a price so
high that nobody buys does not pass for a solution.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from ..arrays import Array, magnitude
from ..equations.demand import Demand
from ..equations.expenditure import BudgetDemand
from ..equations.market import ProductData
from ..inputs.expression import evaluate
from ..kernels.batches import Batch, gather
from ..kernels.compiling import is_worthwhile, spend
from ..kernels.fixed_point import iterate
from ..kernels.logit_prices import LogitPrices
from ..kernels.markets import Markets
from ..problem.design import Term, isolate, matrix
from ..problem.problem import Problem
from .cost_curves import CostCurves

TOLERANCE = 1e-10
SOLVED = 1e-8
"""The largest |R_j / s_j| that still counts as an equilibrium."""
MOST_MIXED = 40
_PRICED_FIELDS = [
    part + end
    for part in ("linear", "random")
    for end in ("", "_slope", "_curvature", "_derivatives", "_slope_derivatives")
]


@dataclass(frozen=True)
class Buyers:
    """Consumers who face the same taxes: they pay (p + unit) × (1 + rate) for a product whose firm receives p."""

    included: Array | None = None
    """A mask of agents, or None for all."""
    unit: Array | None = None
    rate: Array | None = None


@dataclass(frozen=True)
class Primitives:
    """What firms face, by row (N × 1). `delta` is mean utility at the problem's own prices."""

    theta: Array
    delta: Array
    costs: Array
    held: Array | None = None
    """1 for a price that stays where it starts."""
    buyers: Sequence[Buyers] = (Buyers(),)
    curves: CostCurves | None = None
    """How costs rise from `costs`, if they vary with output."""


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

    def at(self, batch: Batch, inputs: Array, price: Array) -> ProductData[Array]:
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

    def __init__(self, batch: Batch, repricing: Repricing, primitives: Primitives) -> None:
        self.batch, self.repricing, self.primitives, self.theta = (
            batch,
            repricing,
            primitives,
            primitives.theta[None, :, None],
        )
        self.inputs, self.costs = batch.take(repricing.inputs), batch.take(primitives.costs)
        self.curves = primitives.curves and primitives.curves.take(np.maximum(batch.rows, 0))
        self.beta = primitives.theta[batch.problem.structure.beta, None]
        self.xi = batch.take(primitives.delta) - batch.products.linear @ self.beta
        self.free = (1 - batch.padding) * (1 if primitives.held is None else 1 - batch.take(primitives.held))
        self.buyers = [
            (
                batch.weights.mT * (1 if each.included is None else gather(each.included, batch.agents)[..., None]),
                0 if each.unit is None else batch.take(each.unit),
                1 if each.rate is None else 1 + batch.take(each.rate),
            )
            for each in primitives.buyers
        ]

    @cached_property
    def tuned(self) -> LogitPrices | None:
        batch, primitives = self.batch, self.primitives
        taxed = len(primitives.buyers) > 1 or primitives.buyers[0].unit is not None
        if taxed or self.curves or not LogitPrices.serves(batch):
            return None
        return LogitPrices(batch, primitives.theta, batch.take(primitives.delta))

    def costs_at(self, demand: Demand[Array]) -> tuple[Array, Array | None]:
        """Marginal costs and, if they vary with output, their derivatives in it."""
        if self.curves is None:
            return self.costs, None
        rise, steepness = (
            np.where(self.batch.padding, 0, f(demand.sales)) for f in (self.curves.rise, self.curves.steepness)
        )
        return self.costs + rise, steepness

    def demands(self, price: Array, surcharge: Array | float = 0.0) -> list[Demand[Array]]:
        """For each kind of buyer, at what they pay."""
        found = []
        for weights, unit, factor in self.buyers:
            products = self.repricing.at(self.batch, self.inputs, (price + unit) * factor + surcharge)
            market = replace(self.batch.market, products=products, weights=weights)
            found.append(self.batch.problem.structure.demand(market, self.theta, self.xi + products.linear @ self.beta))
        return found

    def pooled(self, demands: list[Demand[Array]]) -> Demand[Array]:
        """Demand as firms see it: all kinds of buyer side by side, with slopes in the price that the firm receives."""
        first, factors = demands[0], [factor for _, _, factor in self.buyers]
        if len(demands) == 1 and isinstance(factors[0], int):
            return first
        beside, pairs = partial(np.concatenate, axis=-1), list(zip(demands, factors, strict=True))
        levels = tuple(
            replace(level, probability=beside([each.choices.levels[at].probability for each in demands]))
            for at, level in enumerate(first.choices.levels)
        )
        both = replace(
            first,
            market=replace(first.market, weights=np.concatenate([each.market.weights for each in demands], axis=-2)),
            choices=replace(
                first.choices, levels=levels, inclusive_value=beside([d.choices.inclusive_value for d in demands])
            ),
            tastes=beside([each.tastes for each in demands]),
            slope=cache(lambda: beside([each.slope() * factor for each, factor in pairs])),
            curvature=cache(lambda: beside([each.curvature() * factor**2 for each, factor in pairs])),
        )
        return replace(both, tax_factor=factors[0]) if isinstance(both, BudgetDemand) else both

    def gradient(self, price: Array, wanted: Array | None = None) -> tuple[Array, Array, Array]:
        """The shares, R and Λ. With `wanted` positions, the other markets' may be left out."""
        if self.tuned is not None:
            return self.tuned.gradient(price, price - self.costs, np.arange(len(price)) if wanted is None else wanted)
        conduct, demand = self.batch.problem.conduct, self.pooled(self.demands(price))
        costs, steepness = self.costs_at(demand)
        slopes = conduct.own_slopes(demand, price - costs)
        if steepness is not None:  # A higher price lowers sales, and so widens the markup from below too.
            slopes = slopes * np.maximum(1 - steepness * demand.own_slopes(), 0.5)
        return demand.shares, conduct.conditions(demand, price - costs), slopes

    def step(self, price: Array, wanted: Array | None = None) -> tuple[Array, Array]:
        shares, gradient, own = self.gradient(price, wanted)
        # Where demand slopes up, profit is still followed uphill, though by no more than doubling the price.
        limit = np.abs(price) + self.batch.problem.price_scale
        change = np.where(self.free, np.clip(gradient / np.abs(own), -limit, limit), 0)
        errors = np.where(self.free, magnitude(gradient / shares), 0)
        return change, errors.max(axis=1, keepdims=True)

    def only(self, chosen: Array) -> "PriceGame":
        """The game in the markets under a mask."""
        return PriceGame(self.batch.only(chosen), self.repricing, self.primitives)

    def solve(self, start: Array, tolerance: float = TOLERANCE) -> tuple[Array, Array]:
        """Prices and each market's error. Climbing takes over where mixing fails."""
        price, error = self.mix(start, tolerance)
        if (unsolved := error[:, 0, 0] > 10 * tolerance).any():
            price[unsolved], error[unsolved] = self.only(unsolved).climb(start[unsolved])
        return price, error

    def mix(self, start: Array, tolerance: float = TOLERANCE) -> tuple[Array, Array]:
        """Quick, and it finds the solution near the start, whether or not that is a maximum."""
        if self.tuned is not None and self.tuned.fused:
            return self.tuned.mix(start, self.costs, self.free, tolerance, MOST_MIXED)
        going, began = np.ones((len(start), 1, 1), dtype=bool), time.perf_counter()

        def unsolved_step(at: Array) -> tuple[Array, Array]:
            change, size = (np.where(going, part, 0) for part in self.step(at, np.flatnonzero(going)))
            going[size <= tolerance] = False
            return change, size

        price, error, _ = iterate("anderson", unsolved_step, start, tolerance, MOST_MIXED)
        if self.tuned is not None and is_worthwhile(self.batch.problem):  # Otherwise `Markets` counts this time.
            spend(self.batch.problem, time.perf_counter() - began)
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


def solve_prices(
    markets: Markets, primitives: Primitives, start: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """Equilibrium prices, shares, and the error of each row's market, all N × 1."""
    repricing = Repricing(markets.problem)

    def task(batch: Batch) -> Array:
        game = PriceGame(batch, repricing, primitives)
        price, error = game.solve(batch.take(start), tolerance)
        return np.concatenate([price, game.gradient(price)[0], error + 0 * price], axis=-1)

    price, shares, errors = np.hsplit(markets.by_row(task), 3)
    return price, shares, errors
