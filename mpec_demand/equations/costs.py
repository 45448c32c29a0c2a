"""Marginal cost, as a function of the index X₃γ + ω. The terms of X₃ may contain the unobserved quality ξ."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..inputs.expression import XI, Expression, evaluate
from .algebra import Algebra, M, Span, column, row
from .market import ProductData


@dataclass(frozen=True)
class Cost(ABC):
    gamma: Span
    with_quality: Mapping[int, Expression]
    """The terms that contain ξ, by position. Their other columns are named by position in `cost_inputs`."""

    positive: ClassVar[bool]
    """Whether the index exists only for positive costs, and so has no units."""

    @abstractmethod
    def index_of(self, op: Algebra[M], cost: M) -> M: ...

    @abstractmethod
    def shifted(self, op: Algebra[M], cost: M | None, change: M) -> M:
        """The cost after a change in its index. Without a cost, the index starts at zero."""

    @abstractmethod
    def slope(self, cost: M) -> M | float:
        """The derivative of cost in its index."""

    def columns(self, op: Algebra[M], products: ProductData[M], xi: M) -> M:
        """X₃, at some values of ξ."""
        found = products.costs
        for position, term in self.with_quality.items():
            found = found + quality_term(op, products, term, xi) @ op.constant(np.eye(found.shape[-1])[[position]])
        return found

    def fitted(self, op: Algebra[M], products: ProductData[M], theta: M, xi: M) -> M:
        """X₃γ."""
        return self.combination(op, products, theta, xi, products.costs, self.with_quality)

    def combination(
        self, op: Algebra[M], products: ProductData[M], theta: M, xi: M, data: M, terms: Mapping[int, Expression]
    ) -> M:
        """γ times some columns: those that are data, and the terms that contain ξ."""
        gamma = op.rows(theta, self.gamma)
        found = data @ gamma
        for position, term in terms.items():
            found = found + row(op, gamma, position) * quality_term(op, products, term, xi)
        return found


class LinearCost(Cost):
    """c = X₃γ + ω."""

    positive = False

    def index_of(self, op: Algebra[M], cost: M) -> M:
        return cost

    def shifted(self, op: Algebra[M], cost: M | None, change: M) -> M:
        return change if cost is None else cost + change

    def slope(self, cost: M) -> float:
        return 1.0


class LogCost(Cost):
    """log c = X₃γ + ω."""

    positive = True

    def index_of(self, op: Algebra[M], cost: M) -> M:
        return op.log(cost)

    def shifted(self, op: Algebra[M], cost: M | None, change: M) -> M:
        return op.exp(change) if cost is None else cost * op.exp(change)

    def slope(self, cost: M) -> M:
        return cost


def quality_term(op: Algebra[M], products: ProductData[M], term: Expression, xi: M) -> M:
    value: M = evaluate(
        term, lambda leaf: xi if leaf.name == XI else column(op, products.cost_inputs, int(leaf.name)), op
    )
    return value
