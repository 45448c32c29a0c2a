"""The firms' first-order conditions for characteristics (Ponder, Petrin and Seo), ν_jk = dΠ_f(j)/dx_jk.

All prices re-equilibrate. Rather than forming dp/dx, each firm has one adjoint λ_f, which solves G'λ_f = dΠ_f/dp;
the derivative of Π_f − λ_f'R at fixed prices is then the total one. A characteristic acts only through utility, cost
and the price slope, so the market supplies the marginal profit from each, and ν is affine in β and γ given those.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..inputs.expression import XI, Expression
from .algebra import M, column, row, total
from .auxiliaries import Auxiliaries
from .conduct import Conduct
from .costs import Cost
from .demand import Demand
from .moments import Moments, Solution


@dataclass(frozen=True)
class CharacteristicMoments(Moments):
    chosen: tuple[str, ...]
    cost: Cost
    random_terms: int
    quality_derivatives: Sequence[Mapping[int, Expression]]
    """For each characteristic, those derivatives of cost terms that contain ξ."""
    changes_slope: bool
    """Whether some characteristic changes the price slope."""
    rescaling: Mapping[str, Sequence[tuple[int, int]]]
    """The parameters that multiply a condition in the moments, as (position, power)."""

    @property
    def width(self) -> int:
        return 1 + (1 + self.random_terms) * (1 + self.changes_slope)

    def integrals(self, demand: Demand[M], conduct: Conduct, markup: M) -> M:
        """The marginal profit of j's firm, in equilibrium, from one more unit of:

        j's marginal cost; utility for all consumers; utility in proportion to each taste; and, if a characteristic
        changes the price slope, the slope in the same two ways.
        """
        market, op, firms = demand.market, demand.market.op, demand.market.firms[0]
        responses = list(conduct.responses(demand, markup))
        adjoint = op.solve(op.transpose(conduct.by_price(demand, responses)), demand.profits_by_price(markup))
        multipliers = adjoint @ op.transpose(op.dense(firms.member))  # λ_f(l),j in row j and column l

        direct = demand.choices.probability * demand.net_markup(market.firms, markup)
        of_utility = direct - total([by_utility.pulled(multipliers) for by_utility, _ in responses])  # Q_ij
        of_cost = op.transpose(op.column_sums(multipliers * conduct.by_markup(demand))) - demand.shares
        by_taste = op.beside([market.weights, market.weights * op.transpose(demand.tastes)])
        parts = [of_cost, of_utility @ by_taste]
        if self.changes_slope:
            parts.append(-total([by_slope.pulled(multipliers) for _, by_slope in responses]) @ by_taste)
        return op.beside(parts)

    def errors(self, steps: Auxiliaries[M], at: Solution[M], integrals: M) -> dict[str, M]:
        found = {}
        for k, name in enumerate(self.chosen):
            nu = steps.define(f"foc[{name}]", self._condition(at, integrals, k))
            for position, power in self.rescaling.get(name, ()):
                nu = nu * row(at.op, at.theta, position) ** power
            found[f"foc[{name}]"] = nu
        return found

    def _condition(self, at: Solution[M], profits: M, k: int) -> M:
        """ν_jk = Σ_i w_i Q_ij ∂u_ij/∂x_jk + (the marginal profit from cost) ∂c_j/∂x_jk."""
        op, products, terms = at.op, at.products, self.random_terms

        def block(derivatives: M, like: M) -> M:
            return op.columns(derivatives, slice(k * like.shape[-1], (k + 1) * like.shape[-1]))

        def through(first: int, linear: M, random: M) -> M:
            spread = op.columns(profits, slice(first + 1, first + 1 + terms)) * block(random, products.random)
            mean = column(op, profits, first) * (block(linear, products.linear) @ at.beta)
            return mean + spread @ op.constant(np.ones((terms, 1)))

        nu = through(1, products.linear_derivatives, products.random_derivatives)
        if self.chosen[k] == XI:
            nu = nu + column(op, profits, 1)
        if self.changes_slope:
            nu = nu + through(2 + terms, products.linear_slope_derivatives, products.random_slope_derivatives)
        observed = block(products.cost_derivatives, products.costs)
        index = self.cost.combination(op, products, at.theta, at.xi, observed, self.quality_derivatives[k])
        return nu + column(op, profits, 0) * self.cost.slope(at.cost) * index
