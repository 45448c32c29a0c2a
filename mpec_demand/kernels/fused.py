"""`LogitKernel`, with its passes over products × consumers done by the compiled loops."""

from functools import cached_property

import numpy as np

from ..arrays import Array
from ..problem.problem import Problem
from .batches import Batch
from .compiling import compiled
from .fused_shares import FusedShares
from .logit import LogitKernel
from .shares import Shares

LARGEST_FIRM = 64
"""With larger firms, the pricing block's matrix products are quicker than loops."""
MOST_KEPT = 2**25
"""With more cells than this, working the probabilities out twice costs about as much as finding room for them."""


def forgets(problem: Problem) -> bool:
    """Whether the probabilities are let go between an iteration's tangents and its curvature."""
    return problem.cells > MOST_KEPT and not (problem.structure.supply or problem.has_integrals)


class FusedKernel(LogitKernel):
    def shares(self, delta: Array) -> Shares:
        return FusedShares(self.batch, self.tastes, delta)

    def linearise(self, shares: Shares, markup: Array | None, moving: Array) -> tuple[Array, Array]:
        found = super().linearise(shares, markup, moving)
        if isinstance(shares, FusedShares) and forgets(self.batch.problem):
            shares.forget()
        return found

    def own_slopes(self, shares: Shares) -> tuple[Array, Array]:
        market = shares.probability, self.batch.weights[:, 0], *price_slopes(shares, self.mean_slope)
        slopes, rising = compiled("shares").own_slopes(*market)
        return slopes[..., None], rising

    @cached_property
    def _small_firms(self) -> bool:
        return self.batch.largest_firm <= LARGEST_FIRM

    def markups(self, shares: Shares) -> Array:
        if not self._small_firms:
            return super().markups(shares)
        return FusedPricing(shares, self.mean_slope).solve(-shares.shares.mT).mT

    def moves(self, shares: Shares, moving: Array) -> tuple[Array, ...]:
        """The fields of `compiled.tools.Moves`, once the shares have been linearised."""
        utility, products = shares.utility, self.batch.products
        (count, size, directions), tastes = utility.rows.shape, len(utility.varied)
        features, slopes = np.zeros((2, count, directions, size))
        features[:, :tastes] = products.random[..., utility.feature_of].mT
        slopes[:, :tastes] = products.random_slope[..., utility.feature_of].mT
        slopes[:, tastes:-1] = products.linear_slope[..., moving[tastes:]].mT
        draws = np.concatenate([utility.draws, np.ones((count, directions - tastes, utility.draws.shape[-1]))], axis=1)
        return np.ascontiguousarray(utility.rows.mT), features, slopes, draws, shares.mean_change

    def _linearise_pricing(self, shares: Shares, markup: Array, moving: Array) -> tuple[Array, Array]:
        if not self._small_firms:
            return super()._linearise_pricing(shares, markup, moving)
        self._fused = FusedPricing(shares, self.mean_slope)
        return self._fused.linearise(markup[..., 0], self.moves(shares, moving))

    def _pricing_curvature(self, adjoint: Array) -> tuple[Array, Array]:
        return self._fused.curvature(adjoint) if self._small_firms else super()._pricing_curvature(adjoint)


def price_slopes(shares: Shares, mean_slope: Array) -> tuple[Array, Array]:
    """Two factors of a_ij, with only the random terms that have price."""
    priced = np.flatnonzero(shares.batch.problem.priced_random)
    slopes = np.concatenate([mean_slope, shares.batch.products.random_slope[..., priced]], axis=-1)
    return slopes, shares.tastes.take([0, *(priced + 1)], axis=1)


class FusedPricing:
    def __init__(self, shares: Shares, mean_slope: Array) -> None:
        batch: Batch = shares.batch
        self.loops, self.firms, self.largest = compiled("pricing"), batch.owners, batch.largest_firm
        self.market = shares.probability, batch.weights[:, 0], *price_slopes(shares, mean_slope)
        self.factors = self.loops.factor(self.market, self.firms, self.largest)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        return self.loops.solve(*self.factors, self.firms, right, transposed)

    def linearise(self, markup: Array, moves: tuple[Array, ...]) -> tuple[Array, Array]:
        residual, change = self.loops.linearise(self.market, self.firms, moves, markup, self.largest)
        change[:, -1] += residual
        self.point = moves, markup, (tangent := self.solve(-change))
        return residual[..., None], tangent.mT

    def curvature(self, adjoint: Array) -> tuple[Array, Array]:
        kappa, carried = self.solve(-adjoint.mT, True)[:, 0], np.zeros(self.market[0].shape)
        half = np.pad(self.loops.curvature(self.market, self.firms, *self.point, kappa, carried, self.largest), (0, 1))
        return half + half.T, carried
