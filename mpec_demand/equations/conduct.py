"""Conduct: the first-order conditions that set markups."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

from .algebra import M, times
from .demand import Demand
from .responses import Response


class Conduct(ABC):
    """Markups, equilibria, pass-through and the conditions for characteristics all follow from these methods."""

    @abstractmethod
    def conditions(self, demand: Demand[M], markup: M) -> M:
        """R, J × 1: affine in the markups, zero in equilibrium, and positive where a price should rise.

        R_j is of the size of j's share, whatever the units of price.
        """

    @abstractmethod
    def by_markup(self, demand: Demand[M]) -> M:
        """∂R_j/∂η_l."""

    @abstractmethod
    def responses(self, demand: Demand[M], markup: M) -> Iterable[tuple[Response[M], Response[M]]]:
        """Parts that sum to R's response to utilities, and to price slopes. They need hold only where R = 0."""

    @abstractmethod
    def own_slopes(self, demand: Demand[M], markup: M) -> M:
        """Λ, roughly ∂R_j/∂p_j. Equilibrium prices are found by steps of R / |Λ|."""

    def by_price(self, demand: Demand[M], responses: Iterable[tuple[Response[M], Response[M]]]) -> M:
        """G = dR_j/dp_l, with markups moving one for one with prices."""
        market = demand.market
        found = self.by_markup(demand) - market.op.diagonal(market.absent)
        for by_utility, by_slope in responses:
            found = found + by_utility.matrix(market.weights, demand.slope())
            found = found + by_slope.matrix(market.weights, demand.curvature())
        return found

    def hessian(self, demand: Demand[M], markup: M) -> M:
        """J × J. Each firm's block is the second derivative of its profit in what it sets, by default its prices."""
        return self.by_price(demand, self.responses(demand, markup))


@dataclass(frozen=True)
class Bertrand(Conduct):
    """Firms set prices."""

    def conditions(self, demand: Demand[M], markup: M) -> M:
        """R_j = ∂Π_f(j)/∂p_j = Σ_i w_i P_ij (1 + a_ij e_ij)."""
        net = demand.net_markup(demand.market.firms, markup)
        return (demand.choices.probability * (1 + demand.slope() * net)) @ demand.market.weights

    def by_markup(self, demand: Demand[M]) -> M:
        return demand.market.firms[0].pairs() * demand.market.op.transpose(demand.by_price)

    def responses(self, demand: Demand[M], markup: M) -> Iterable[tuple[Response[M], Response[M]]]:
        return [demand.gradient_responses(demand.market.firms, markup)]

    def own_slopes(self, demand: Demand[M], markup: M) -> M:
        """Morrow and Skerlos's (2011) Λ_j = k_j Σ_i w_i P_ij a_ij."""
        return times(demand.choices.scale, (demand.choices.probability * demand.slope()) @ demand.market.weights)
