"""`GeneralKernel` for a nested logit, with the share block's passes done by the compiled loops."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..equations.choice import Choices, Level, NestedLogit
from ..equations.conduct import Bertrand
from ..equations.costs import LinearCost, LogCost
from ..equations.market import WholeMarket
from ..equations.utility import Tastes
from .batches import Batch
from .compiling import compiled
from .general import GeneralKernel, GeneralShares
from .numpy_algebra import NumPy
from .shares import consumer_tastes


class FusedNests(GeneralShares):
    def __init__(self, batch: Batch, theta: Array, delta: Array) -> None:
        rho = batch.products.rho @ theta[batch.problem.structure.rho, None]
        whole, within, logs = (np.zeros((*batch.rows.shape, batch.agents.shape[1])) for _ in range(3))
        self.market = batch.nest_members, rho[..., 0], batch.weights[:, 0], whole, within, logs
        left = np.concatenate([delta, batch.products.random], axis=-1)
        inclusive = compiled("nests").probabilities(left, consumer_tastes(batch, theta), self.market)
        levels = Level(WholeMarket(NumPy), whole, 1.0), Level(batch.market.nests[0], within, rho / (1 - rho))
        super().__init__(batch, theta, delta, Choices(NumPy, levels, inclusive[:, None]))


class NestedKernel(GeneralKernel):
    SERVES = frozenset({Tastes, NestedLogit, Bertrand, LinearCost, LogCost})

    def shares(self, delta: Array) -> GeneralShares:
        return FusedNests(self.batch, self.theta, delta)

    def _moves(self, delta: Array) -> tuple[Array, ...]:
        """The fields of `compiled.nests.Moves`, given δ's change along each parameter's direction."""
        batch, structure = self.batch, self.batch.problem.structure
        features, rho = np.zeros((2, *delta.shape))
        draws = np.zeros((*delta.shape[:2], batch.agents.shape[1]))
        for direction, position in enumerate(self._moving):
            if structure.taste.start <= position < structure.taste.stop:
                draws[:, direction] = batch.draws[:, taste := position - structure.taste.start]
                features[:, direction] = batch.products.random[..., structure.taste_terms[taste]]
            elif structure.rho.start <= position < structure.rho.stop:
                rho[:, direction] = batch.products.rho[..., position - structure.rho.start]
        return delta, features, draws, rho

    def _share_changes(self, shares: GeneralShares) -> Array:
        assert isinstance(shares, FusedNests)
        self._market, still = shares.market, np.zeros((len(shares.delta), len(self._moving), shares.delta.shape[1]))
        change = compiled("nests").changes(self._market, self._moves(still)).mT
        return np.concatenate([change / shares.shares, shares.residual], axis=-1)

    def _share_curvature(self, multipliers: Array, by_jets: Callable[[], Array]) -> Array:
        # The logarithm in the equations adds nothing, because the parameters' directions hold shares fixed.
        moves = self._moves(self._tangents[0][..., :-1].mT)
        half = np.pad(compiled("nests").curvature(self._market, moves, (multipliers / self._shares)[..., 0]), (0, 1))
        return half + half.T
