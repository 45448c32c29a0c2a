"""The estimated model in other circumstances: an `Economy` is a problem with the point at which its equations hold."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..inputs.table import Groups, Table
from ..kernels.markets import Markets, Point
from ..kernels.numpy_algebra import NumPy
from ..nlp.criterion import Criterion
from ..nlp.expansion import Expansion
from ..problem.build import with_products
from ..problem.cost_terms import output_columns
from ..problem.form import rho_columns
from ..problem.ownership import Ownership
from ..problem.problem import Problem
from .cost_curves import CostCurves, cost_curves
from .prices import TOLERANCE, Primitives, solve_prices


@dataclass(frozen=True)
class Economy:
    problem: Problem
    point: Point

    @property
    def xi(self) -> Array:
        """Absorbed effects included."""
        return self.point.delta - self.problem.data.linear @ self.point.theta[self.problem.structure.beta, None]

    @property
    def costs(self) -> Array:
        return self.problem.data.price - self.point.variables[:, 1:2]

    @property
    def sales(self) -> Array:
        """For each unit of market size, N × 1."""
        problem = self.problem
        return problem.shares[:, None] / (problem.data.price if problem.structure.constant_expenditure else 1)

    @property
    def cost_curves(self) -> CostCurves | None:
        return cost_curves(self.problem, self.point.theta, self.xi, self.costs)

    @property
    def profits(self) -> Array:
        """Revenue less variable cost, N × 1."""
        curves = self.cost_curves
        return self.sales * (self.point.variables[:, 1:2] - (0 if curves is None else curves.mean_rise(self.sales)))

    @property
    def cost_shocks(self) -> Array:
        """ω by row, absorbed effects included. Without a supply side it is all of cost."""
        with np.errstate(invalid="ignore"):
            return (self.problem.structure.cost.index_of(NumPy, self.costs) - self._cost_index)[:, 0]

    @property
    def _cost_index(self) -> Array:
        return self.problem.structure.cost.fitted(NumPy, self.problem.data, self.point.theta[:, None], self.xi)

    def rows(self, source: Array) -> "Economy":
        """Some rows, or copies of them, in just their markets. Shares are stale unless whole markets are taken."""
        problem = self.problem
        kept, codes = np.unique(problem.markets.codes[source], return_inverse=True)
        markets = Groups(codes, [problem.markets.labels[market] for market in kept])
        consumers = kept if problem.agents.shared is None else problem.agents.shared[kept]
        table = problem.table.changed({}, source)
        part = with_products(problem, table, problem.shares[source], source, (markets, consumers))
        return Economy(part, Point(self.point.theta, self.point.variables[source]))

    def with_ownership(self, ownership: Ownership | None) -> "Economy":
        return Economy(replace(self.problem, ownership=ownership), self.point)

    def with_markups(self) -> "Economy":
        """With the markups at which the prices are optimal."""
        markups = self._by_row(lambda kernel, shares: kernel.markups(shares))
        return self.with_costs(self.problem.data.price - markups)

    def _by_row(self, measure: Callable[[Any, Any], Array]) -> Array:
        """A function of each batch's kernel and its shares."""
        with Markets(self.problem) as markets:
            return markets.by_row(
                lambda batch: measure(
                    k := markets.kernel(batch, self.point.theta), k.shares(batch.take(self.point.delta))
                ),
                brief=True,
            )

    def refitted(self, theta: Array) -> "Economy":
        """At other parameters, with the δ that gives the same shares. It is NaN where there is none."""
        demand = replace(
            self.problem, micro=None, structure=replace(self.problem.structure, supply=False, characteristics=None)
        )
        with Markets(demand) as markets:
            point, errors = markets.solve(theta, self.point.delta, 1e-12)
        return Economy(self.problem, Point(theta, np.where(errors[:, None] < 1e-8, point.delta, np.nan)))

    def with_table(self, table: Table, xi: Array | None = None) -> "Economy":
        """The same rows and costs with other characteristics or prices. The shares are stale."""
        problem = with_products(self.problem, table, self.problem.shares)
        delta = (self.xi if xi is None else xi) + problem.data.linear @ self.point.theta[problem.structure.beta, None]
        economy = Economy(problem, Point(self.point.theta, delta))
        return economy if self.point.markup is None else economy.with_costs(self.costs)

    def with_data(self, table: Table, xi: Array | None = None, shocks: Array | float = 0.0) -> "Economy":
        """With other characteristics, and the costs that the cost formula then gives. ω changes only by `shocks`."""
        moved = self.with_table(table, xi)
        change = moved._cost_index - self._cost_index + shocks
        return moved.with_costs(self.problem.structure.cost.shifted(NumPy, self.costs, change))

    def with_nests(self, where: str) -> "Economy":
        """With the nests that the table now has."""
        problem = self.problem
        if problem.nests is None:
            return self

        def renewed(old: Groups, name: str) -> Groups:
            given = problem.table.groups(problem.table.require(name, ""))
            codes = np.array([old.position[old.require(label, "nest", where)] for label in given.labels])
            return replace(old, codes=codes[given.codes])

        names = problem.spec.demand.levels
        nests, subnests = renewed(problem.nests, names[0]), problem.subnests and renewed(problem.subnests, names[-1])
        data = replace(problem.data, rho=rho_columns(problem.structure, nests, len(problem)))
        return Economy(replace(problem, nests=nests, subnests=subnests, data=data), self.point)

    def with_costs(self, costs: Array) -> "Economy":
        return Economy(
            self.problem, Point(self.point.theta, np.hstack([self.point.delta, self.problem.data.price - costs]))
        )

    def with_prices(self, price: Array) -> "Economy":
        return self.with_table(self.problem.table.changed({str(self.problem.price_column): price[:, 0]}))

    def with_shares(self, shares: Array) -> "Economy":
        data = replace(self.problem.data, log_share=np.log(np.maximum(shares, 1e-300)))
        return Economy(replace(self.problem, shares=shares[:, 0], data=data), self.point)

    def with_predicted_shares(self) -> "Economy":
        return self.with_shares(self._by_row(lambda _, shares: shares.shares))

    def settled(self) -> "Economy":
        """With the shares that the model predicts, and the markups at which these prices would be optimal."""
        problem = self.with_predicted_shares().problem
        with Markets(problem) as markets:
            return Economy(problem, markets.solve(self.point.theta, self.point.delta, np.inf)[0])

    def in_equilibrium(self, start: Array | None = None, tolerance: float = TOLERANCE) -> tuple["Economy", Array]:
        """With equilibrium prices at these costs, and each row's market's error."""
        primitives = Primitives(self.point.theta, self.point.delta, self.costs, curves=self.cost_curves)
        with Markets(self.problem) as markets:
            price, shares, errors = solve_prices(
                markets, primitives, self.problem.data.price if start is None else start, tolerance
            )
        found = self.with_prices(price).with_shares(shares)
        if primitives.curves is not None:
            table, growth = found.problem.table, np.maximum(found.sales / primitives.curves.reference, 1e-300)[:, 0]
            outputs = {name: table.numbers(name) * growth for name in output_columns(self.problem.spec, table)}
            found = found.with_data(table.changed(outputs)) if np.isfinite(growth).all() else found
        return found, errors[:, 0]

    def instruments(self, focus: Array | None = None) -> dict[str, Array]:
        """The `derivatives`, in a form that is of use as instruments even where a σ is zero."""
        nearby = replace(self.point, theta=self.problem.off_zero(self.point.theta))
        return Economy(self.problem, nearby).derivatives(focus)

    def derivatives(self, focus: Array | None = None) -> dict[str, Array]:
        """Each error's derivative in every parameter (N × parameters), with prices and shares held.

        A `focus` on one firm's rows in each market is quicker, and leaves the other rows' conditions wrong.
        """
        count, chosen = len(self.point.theta), self.problem.structure.characteristics
        problem = replace(
            self.problem,
            moments=[],
            micro=None,
            innovations=None,
            linear_instruments=None,
            restrictions=[],
            structure=replace(self.problem.structure, characteristics=chosen and replace(chosen, rescaling={})),
        )
        criterion = Criterion(problem, np.zeros((0, 0)), held=np.ones(count, dtype=bool))
        with Markets(problem, focus) as markets:
            residuals = Expansion(markets, criterion, self.point, keep=False).residuals
        found = {name: np.zeros((len(problem), count)) for name in residuals}
        for name, jet in residuals.items():
            found[name][:, criterion.searched] = jet.tangent[:-1, :, 0].T
        return found
