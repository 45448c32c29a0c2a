"""The tuned kernel: the share and pricing blocks of one batch of random-coefficients logit markets, joined."""

from functools import cached_property

import numpy as np

from ..arrays import Array, Tensor
from ..equations.choice import Choices, Level, Logit
from ..equations.conduct import Bertrand
from ..equations.costs import LinearCost, LogCost
from ..equations.demand import Demand
from ..equations.market import WholeMarket
from ..equations.utility import Tastes
from ..problem.problem import Problem
from .batches import Batch
from .fixed_point import Step, with_error
from .numpy_algebra import NumPy
from .pricing import Pricing
from .shares import Shares, consumer_tastes, probabilities


class LogitKernel:
    """A batch's equations at one θ. Arrays by product are T × J × K."""

    SERVES = frozenset({Tastes, Logit, Bertrand, LinearCost, LogCost})

    def __init__(self, batch: Batch, theta: Array) -> None:
        self.batch, self.theta = batch, theta
        self.tastes = consumer_tastes(batch, theta)

    def first_guess(self) -> Array:
        """The logit's δ, less the mean of μ."""
        batch = self.batch
        mean = batch.products.random @ (self.tastes[:, 1:] @ batch.weights.mT) / batch.weights.sum(axis=-1)[..., None]
        return batch.logit_delta() - mean

    def shares(self, delta: Array) -> Shares:
        return Shares(self.batch, self.tastes, delta)

    def contraction(self, near: Array) -> Step:
        """The BLP contraction's step. exp(u) is computed once, `near` the answer, so a step needs no more."""
        batch, base = self.batch, self.shares(near)
        probability, outside = base.probability, np.exp(-base.inclusive_value())

        def step(delta: Array) -> tuple[Array, Array]:
            growth = np.exp(delta - near)
            shares = growth * (probability @ (batch.weights / (outside + growth.mT @ probability)).mT) + batch.padding
            return with_error(batch.products.log_share - np.log(shares))

        return step

    @cached_property
    def mean_slope(self) -> Array:
        return self.batch.products.linear_slope @ self.theta[self.batch.problem.structure.beta, None]

    def markups(self, shares: Shares) -> Array:
        return self.batch.by_product(Pricing(shares, firms, self.mean_slope).markups() for firms in self.batch.firms)

    def own_slopes(self, shares: Shares) -> tuple[Array, Array]:
        """∂s_j/∂p_j, and the weight of the consumers in each market whose utility rises with some price."""
        slope = np.concatenate([self.mean_slope, self.batch.products.random_slope], axis=-1) @ self.tastes
        rising = (self.batch.weights[:, 0] * (slope.max(axis=1) > 0)).sum(axis=-1)
        slope *= shares.probability
        return (slope - slope * shares.probability) @ self.batch.weights.mT, rising

    def linearise(self, shares: Shares, markup: Array | None, moving: Array) -> tuple[Array, Array]:
        """The residuals (T × J × blocks) and the tangents (T × J × blocks × P) of δ and, with markups, of η.

        The directions raise the parameters at positions `moving`, taste parameters first. One more, the last, is the
        Newton step that removes the residuals.
        """
        batch, structure = self.batch, self.batch.problem.structure
        tastes = moving[moving >= structure.taste.start] - structure.taste.start
        self._shares = shares
        residuals, tangents = [shares.residual], [shares.linearise(tastes, len(moving) + 1)]
        if markup is not None:
            gradient, tangent = self._linearise_pricing(shares, markup, moving)
            residuals.append(gradient * np.exp(-batch.products.log_share))
            tangents.append(tangent)
        return np.concatenate(residuals, axis=-1), np.stack(tangents, axis=2)

    def _linearise_pricing(self, shares: Shares, markup: Array, moving: Array) -> tuple[Array, Array]:
        batch, tastes, mean_slopes = self.batch, len(shares.utility.varied), np.zeros_like(shares.utility.rows)
        self._pricing = [Pricing(shares, firms, self.mean_slope) for firms in batch.firms]
        mean_slopes[..., tastes:-1] = batch.products.linear_slope[..., moving[tastes:]]
        gradient = batch.by_product(block.residual(markup) for block in self._pricing)
        return gradient, batch.by_product(block.linearise(shares.mean_change, mean_slopes) for block in self._pricing)

    def curvature(self, adjoints: Array, carried: Array | None = None) -> Array:
        """The second derivative, along the directions, of the variables weighted by `adjoints` (T × J × blocks).

        `carried` is the derivative in log P of a further term that is linear in P.
        """
        if adjoints.shape[-1] == 1:
            return self._shares.curvature(adjoints, carried)
        own, priced = self._pricing_curvature(adjoints[..., 1:])
        if carried is not None:
            priced += carried
        return own + self._shares.curvature(adjoints[..., :1], priced)

    def _pricing_curvature(self, adjoint: Array) -> tuple[Array, Array]:
        parts, carried = zip(*(block.curvature(adjoint) for block in self._pricing), strict=True)
        return np.sum(parts, axis=0), self.batch.by_product(carried)


def is_plain_logit(problem: Problem) -> bool:
    """Whether `LogitKernel`, and the kernels that build on it, serve all of a problem's components."""
    return problem.components <= LogitKernel.SERVES


def logit_demand(batch: Batch, theta: Tensor, delta: Tensor) -> Demand[Tensor]:
    """`batch.demand`, with the probabilities in one operation."""

    def choose(tastes: Tensor) -> Choices[Tensor]:
        probability, inclusive = probabilities(batch, delta, tastes)
        return Choices(NumPy, (Level(WholeMarket(NumPy), probability, 1.0),), inclusive)

    return batch.problem.structure.demand(batch.market, theta, delta, choose)
