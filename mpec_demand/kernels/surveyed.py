"""`MicroMoments.integrals` for a logit, by matrix products alone, using dP_ij = P_ij (du_ij − ū_i)."""

import numpy as np

from ..arrays import Array
from .shares import Shares


class SurveyedShares:
    """Σ_i w_i P_ij a_ik, for the consumers' surveyed values a. Its value and tangents are as an `Integral`'s."""

    def __init__(self, shares: Shares) -> None:
        self.shares, self.surveyed = shares, shares.batch.surveyed.mT
        self.weighted = self.surveyed * shares.batch.weights

    def value(self) -> Array:
        return self.shares.probability @ self.weighted.mT

    def linearise(self, tangents: Array, moving: Array) -> tuple[Array, Array]:
        shares, utility, value = self.shares, self.shares.utility, self.value()
        both = self.weighted[:, :, None] * np.concatenate([utility.draws, shares.mean_change], axis=1)[:, None]
        sums = (shares.probability @ both.reshape(len(both), -1, both.shape[-1]).mT).reshape(*value.shape, -1)
        varied, mean = np.split(sums, [len(utility.varied)], axis=-1)
        found = value[..., None] * utility.rows[:, :, None] - mean
        found[..., utility.varied] += varied * utility.features[:, :, None, utility.feature_of]
        return value, found

    def carried(self, weights: Array) -> Array:
        """A weighted sum's derivative in log P. It is linear in P, so the share block's curvature does the rest."""
        found = weights @ self.surveyed
        found *= self.shares.probability
        return found
