"""`MicroMoments.integrals` for a logit, by matrix products alone, using dP_ij = P_ij (du_ij − ū_i)."""

import numpy as np

from ..arrays import Array
from .shares import Shares


class SurveyedShares:
    """An `Integral`: Σ_i w_i P_ij a_ik, for the consumers' surveyed values a."""

    def __init__(self, shares: Shares, blocks: int) -> None:
        self.shares, self.blocks, self.surveyed = shares, blocks, shares.batch.surveyed.mT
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

    def curvature(self, weights: Array) -> tuple[Array, Array]:
        probability = self.shares.probability
        centred = weights @ self.surveyed
        centred -= ((weights.mT @ probability) * self.surveyed).sum(axis=1, keepdims=True)
        centred *= probability
        on_delta = centred @ self.shares.batch.weights.mT
        return np.pad(on_delta, [(0, 0), (0, 0), (0, self.blocks - 1)]), self.shares.second_order(centred)
