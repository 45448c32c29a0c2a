"""Choice models: from utilities to probabilities, and to the response of those to a change in utility."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Generic

from .algebra import Algebra, M, Span, stack, times
from .market import UNAVAILABLE, Market, Partition, WholeMarket
from .responses import Response


@dataclass(frozen=True)
class Level(Generic[M]):
    """A level of the tree of choices: the whole market, or its nests."""

    groups: Partition[M]
    probability: M
    """q_ij, the probability of j given its group."""
    weight: M | float
    """c_j: 1 for the whole market, and ρ / (1 − ρ) for nests."""


@dataclass(frozen=True)
class Choices(Generic[M]):
    """All substitution follows from  ∂ log P_ij/∂u_il = k_j [j = l] − Σ_levels c_j q_il [l in j's group],  k = Σ c."""

    op: Algebra[M]
    levels: tuple[Level[M], ...]
    inclusive_value: M
    """The expected maximum utility, 1 × I."""

    @property
    def probability(self) -> M:
        """P_ij."""
        return self.levels[0].probability

    @cached_property
    def scale(self) -> M | float:
        """k_j, which is 1 / (1 − ρ)."""
        found: M | float = 0.0
        for level in self.levels:
            found = level.weight + found
        return found

    @cached_property
    def response(self) -> Response[M]:
        """Of P."""
        cross = [(level.groups, times(level.weight, self.probability), level.probability) for level in self.levels]
        return Response(self.op, times(self.scale, self.probability), cross)


class ChoiceModel(ABC):
    @abstractmethod
    def choices(self, market: Market[M], theta: M, utility: M) -> Choices[M]: ...

    def inversion(self, market: Market[M], theta: M, log_odds: M) -> M:
        """Berry's δ for consumers who are all alike, from log S_j / S_0. It only starts a search."""
        return log_odds


@dataclass(frozen=True)
class Logit(ChoiceModel):
    def choices(self, market: Market[M], theta: M, utility: M) -> Choices[M]:
        """P_ij = exp u_ij / (1 + Σ_l exp u_il)."""
        probability, inclusive = _logit(market.op, utility)
        return Choices(market.op, (Level(WholeMarket(market.op), probability, 1.0),), inclusive)


@dataclass(frozen=True)
class NestedLogit(ChoiceModel):
    rho: Span

    def choices(self, market: Market[M], theta: M, utility: M) -> Choices[M]:
        """A logit in u / (1 − ρ) within each nest, times a logit in the nests' inclusive values."""
        op, (nests,) = market.op, market.nests
        rho = market.products.rho @ op.rows(theta, self.rho)
        size = nests.total @ (1 - market.absent)
        empty = 1 - op.positive(size)
        top = stack(op, [op.column_maxima(utility + 1e8 * (inside - 1)) for inside in nests.indicators()])
        odds = op.exp((utility - nests.member @ top) * (1 / (1 - rho)) + UNAVAILABLE * market.absent)
        sums = nests.total @ odds + empty
        of_nest, inclusive = _logit(op, top + (1 - (nests.total @ rho) / (size + empty)) * op.log(sums))
        within = odds * (nests.member @ (1 / sums))
        whole = Level(WholeMarket(op), within * (nests.member @ of_nest), 1.0)
        return Choices(op, (whole, Level(nests, within, rho / (1 - rho))), inclusive)

    def inversion(self, market: Market[M], theta: M, log_odds: M) -> M:
        op, products = market.op, market.products
        within = products.log_share - op.log(market.nests[0].sums(op.exp(products.log_share)) + market.absent)
        return log_odds - (products.rho @ op.rows(theta, self.rho)) * within


def _logit(op: Algebra[M], utility: M) -> tuple[M, M]:
    """Probabilities beside an outside good, and the inclusive value. `top` cancels, and keeps exp from overflowing."""
    top = op.column_maxima(utility)
    top = top * op.positive(top)
    odds = op.exp(utility - op.down(top, utility))
    sums = op.exp(-top) + op.column_sums(odds)
    return odds * op.down(1 / sums, odds), top + op.log(sums)
