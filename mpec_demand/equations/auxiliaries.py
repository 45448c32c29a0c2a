"""The steps that tie markets together. The full form gives each its own variables, which keeps the program sparse.

The other forms work each out directly. Either way, the moments and estimators are written once.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

from .algebra import Algebra, M, Numbers, Positions
from .market import Market, ProductData


class Auxiliaries(Protocol[M]):
    @property
    def op(self) -> Algebra[M]: ...

    def define(self, name: str, value: M) -> M:
        """The same column, under a name."""

    def inner(self, columns: M, weights: M) -> M:
        """columns' weights: sums over all markets."""

    def sum_by(self, codes: Positions, values: M) -> M:
        """The sum of the rows that have each code."""

    def take(self, rows: Positions, values: M) -> M:
        """Some rows, with zeros for row −1."""

    def absorb(self, residual: str, values: M) -> M:
        """Columns net of an equation's fixed effects."""

    def whiten(self, factor: M, mean: M) -> M:
        """A column g with g'g = mean' (factor' factor)⁻¹ mean."""

    def by_market(
        self,
        rule: Callable[[Market[M], M, Sequence[M]], M],
        theta: M,
        columns: Sequence[M],
        products: ProductData[Numbers] | None = None,
    ) -> M:
        """A rule's rows for each market, from its rows of some columns, and of other products' data if given."""
