"""The kernel for nests, lognormal tastes, income effects and partial ownership.

Tangents and curvature come from running the equations on jets. Solves use the blocks' structure: for consumer i,

    ∂P_ij/∂u_il = [j = l] k_j P_ij − P_ij P_il − [same nest] (k_j − 1) P_ij P_il|nest,    k = 1 / (1 − ρ),

which is diagonal less a rank of 1 + G for each consumer. Arrays by product are T × J × K.
"""

from functools import cached_property

import numpy as np

from ..arrays import Array
from ..equations import market as equations
from ..equations.responses import probability_response
from .algebra import NumPy
from .batches import Batch
from .evaluation import Demand, ceiling, column_jet, theta_jet
from .fixed_point import Step, with_error
from .jets import Jet, Tape
from .linear import Dense, DiagonalLessLowRank


def substitution(
    own: Array, probability: Array, within: Array | None, sharpness: Array, nests: Array, weights: Array, pad: Array
) -> Dense | DiagonalLessLowRank:
    """diag(pad) + Σ_i w_i (own_ij / P_ij) ∂P_ij/∂u_il, for B groups of n products; `nests` is B × n × G."""
    diagonal = sharpness * (own @ weights.mT) + pad
    if within is None:
        return DiagonalLessLowRank(diagonal, own, weights, probability)
    nested, count = (sharpness - 1) * own, nests.shape[-1]
    if own.shape[1] <= (1 + count) * own.shape[2]:
        cross = (own * weights) @ probability.mT + (nests @ nests.mT) * ((nested * weights) @ within.mT)
        return Dense(diagonal * np.eye(own.shape[1]) - cross)
    left, right = (
        np.concatenate([whole, *(part * nests[..., nest, None] for nest in range(count))], axis=-1)
        for whole, part in ((own, nested), (probability, within))
    )
    return DiagonalLessLowRank(diagonal, left, np.tile(weights, 1 + count), right)


def _nests(batch: Batch) -> Array:
    """T × J × G."""
    return batch.market.nests.member.dense if batch.problem.structure.nested else 1 - batch.padding


class GeneralShares:
    """The share block at one δ, with the methods of `Shares`."""

    def __init__(self, batch: Batch, theta: Array, delta: Array) -> None:
        self.batch, self.delta = batch, delta
        self.demand = Demand.at(batch.problem.structure, batch.market, theta[None, :, None], delta)
        self.chosen = self.demand.chosen
        self.sharpness = self.chosen.sharpness + 0 * delta
        self.shares = self.chosen.probability @ batch.weights.mT + batch.padding
        self.residual = np.log(self.shares) - batch.products.log_share

    def inclusive_value(self) -> Array:
        return self.chosen.inclusive

    def contraction(self) -> Array:
        return -self.residual / self.sharpness

    def matrix(self, damping: Array | float = 0.0) -> Dense | DiagonalLessLowRank:
        """∂s/∂δ, with its cross terms shrunk by `damping`."""
        batch, chosen = self.batch, self.chosen
        kept = self.sharpness * self.shares * damping + batch.padding
        nests, weights = _nests(batch), batch.weights * (1 - damping)
        return substitution(chosen.probability, chosen.probability, chosen.within, self.sharpness, nests, weights, kept)

    def step(self, damping: Array) -> Array:
        return self.matrix(damping).solve(-self.shares * self.residual)


class PricingMatrix:
    """∂R/∂η. It splits by firm, unless firms weigh each other's profits."""

    def __init__(self, shares: GeneralShares) -> None:
        self.batch = batch = shares.batch
        chosen, slope, market = shares.chosen, shares.demand.slope(), batch.market
        self.whole: Dense | None = None
        if batch.problem.ownership is not None and batch.problem.ownership.partial:
            by_price = probability_response(NumPy, market, chosen).matrix(NumPy, market.weights, slope)
            self.whole = Dense(market.firms.pairs(NumPy) * by_price.mT + NumPy.diagonal(batch.padding))
            return
        self.parts = [
            substitution(
                firms.own(chosen.probability * slope),
                firms.own(chosen.probability),
                None if chosen.within is None else firms.own(chosen.within),
                firms.own(shares.sharpness),
                firms.own(_nests(batch)),
                batch.weights[firms.markets],
                (firms.cells < 0)[..., None],
            )
            for firms in batch.firms
        ]

    def solve(self, b: Array, transposed: bool = False) -> Array:
        if self.whole is not None:
            return self.whole.solve_transposed(b) if transposed else self.whole.solve(b)
        return self.batch.by_product(
            (part.solve_transposed if transposed else part.solve)(firms.own(b))
            for part, firms in zip(self.parts, self.batch.firms, strict=True)
        )


class GeneralKernel:
    """A batch's equations at one θ, with the methods of `LogitKernel`."""

    def __init__(self, batch: Batch, theta: Array) -> None:
        self.batch, self.theta, self.structure = batch, theta, batch.problem.structure

    @cached_property
    def _mu(self) -> Array:
        market, theta = self.batch.market, self.theta[None, :, None]
        taste = equations.tastes(NumPy, self.structure, market, theta)
        return equations.utility(NumPy, self.structure, market, theta, 0 * market.absent, taste)

    def first_guess(self) -> Array:
        """The nested logit's δ, less log E exp μ."""
        batch, top = self.batch, self._mu.max(axis=-1, keepdims=True)
        mass = np.abs(batch.weights.mT)
        mean = top + np.log(np.exp(self._mu - top) @ mass / mass.sum(axis=1, keepdims=True))
        nests, log_share = batch.market.nests, batch.products.log_share
        within = log_share - np.log(nests.member @ (nests.total @ np.exp(log_share)) + batch.padding)
        rho = batch.products.rho @ self.theta[self.structure.rho, None]
        return (batch.logit_delta() - rho * within - mean) * (1 - batch.padding)

    def ceiling(self, delta: Array) -> Array:
        return ceiling(self.structure, self.batch.market, delta + self._mu)

    def shares(self, delta: Array) -> GeneralShares:
        return GeneralShares(self.batch, self.theta, delta)

    def contraction(self, near: Array) -> Step:
        return lambda delta: with_error(self.shares(delta).contraction())

    def markups(self, shares: GeneralShares) -> Array:
        return PricingMatrix(shares).solve(self.batch.padding - shares.shares)

    def own_slopes(self, shares: GeneralShares) -> tuple[Array, Array]:
        chosen, slope, k = shares.chosen, shares.demand.slope(), shares.sharpness
        own = k - chosen.probability - (0 if chosen.within is None else (k - 1) * chosen.within)
        rising = (self.batch.weights[:, 0] * (slope.max(axis=1) > 0)).sum(axis=-1)
        return (own * chosen.probability * slope) @ self.batch.weights.mT, rising

    def linearise(self, shares: GeneralShares, markup: Array | None, moving: Array) -> tuple[Array, Array]:
        market, theta = self.batch.market, theta_jet(self.theta, moving, None)
        self._moving, self._delta, self._markup = moving, shares.delta, markup
        self._share_matrix, self._shares = shares.matrix(), shares.shares
        equation = equations.share_equations(
            NumPy, market, Demand.at(self.structure, market, theta, shares.delta).chosen
        )
        residuals = [equation.value]
        self._tangents = [self._share_matrix.solve(-shares.shares * _with_residual(equation))]
        if markup is not None:
            self._pricing = PricingMatrix(shares)
            demand = Demand.at(self.structure, market, theta, column_jet(shares.delta, self._tangents[0], None))
            equation = equations.pricing_equations(NumPy, market, demand.chosen, demand.slope(), markup)
            residuals.append(equation.value)
            self._tangents.append(self._pricing.solve(-np.exp(market.products.log_share) * _with_residual(equation)))
        return np.concatenate(residuals, axis=-1), np.stack(self._tangents, axis=2)

    def curvature(self, adjoints: Array) -> Array:
        market, tape = self.batch.market, Tape()
        delta = column_jet(self._delta, self._tangents[0], tape)
        demand = Demand.at(self.structure, market, theta_jet(self.theta, self._moving, tape), delta)
        on_delta, total = adjoints[..., :1], np.zeros(1)
        if self._markup is not None:
            markup = column_jet(self._markup, self._tangents[1], tape)
            equation = equations.pricing_equations(NumPy, market, demand.chosen, demand.slope(), markup)
            multipliers = -np.exp(market.products.log_share) * self._pricing.solve(adjoints[..., 1:], transposed=True)
            (pulled,), total = tape.sweep([(equation, multipliers)], [delta])
            on_delta = on_delta + pulled
        multipliers = -self._shares * self._share_matrix.solve_transposed(on_delta)
        return total + tape.sweep([(equations.share_equations(NumPy, market, demand.chosen), multipliers)], [delta])[1]


def _with_residual(equation: Jet) -> Array:
    """An equation's tangents, T × J × P, with its residual added to the last."""
    change = np.moveaxis(equation.tangent[..., 0], 0, -1).copy()
    change[..., -1:] += equation.value
    return change
