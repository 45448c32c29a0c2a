"""The share equations of a batch of markets: log s_j = log S_j, with s = Σ_i w_i P_ij.

Their Jacobian in δ is diag(1/s) M, with M = diag(s) − P diag(w) P'. Shapes are T × J × I for P, T × J × 1 for a
value of each product, and T × 1 × I for a value of each consumer.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ..arrays import Array, Tensor, aligned
from .batches import Batch
from .directions import Directions, consumer_inner
from .jets import Jet, inner, value_of
from .solves import DiagonalLessLowRank

SAFE_UTILITY = 300.0
"""Utilities known to be below this need no guard against overflow."""


def consumer_tastes(batch: Batch, theta: Array) -> Array:
    """T × (1 + random terms) × I: a row of ones, which carries δ, then Σ ν_i + Π d_i."""
    structure, terms = batch.problem.structure, batch.products.random.shape[-1]
    tastes = np.empty((len(batch.rows), 1 + terms, batch.agents.shape[1]))
    tastes[:, 0] = 1
    mixing = np.equal.outer(np.arange(terms), structure.taste_terms) * theta[structure.taste]
    np.matmul(mixing, batch.draws, out=tastes[:, 1:])
    return tastes


class Shares:
    def __init__(self, batch: Batch, tastes: Array, delta: Array, features: Array | None = None) -> None:
        """u = δ + features @ tastes, and the features are the random terms unless others are given."""
        self.batch, self.tastes = batch, tastes
        self._left = delta, batch.products.random if features is None else features
        self.shares = self._fill() + batch.padding
        self.residual = np.log(self.shares) - batch.products.log_share

    def _fill(self) -> Array:
        # The spare row of zeros is where a firm's padded products point.
        self.cells = aligned(self.batch.rows.size + 1, self.tastes.shape[-1])
        self.cells[-1] = 0
        self.probability = self.cells[:-1].reshape(*self.batch.rows.shape, -1)
        return self._choose(np.concatenate(self._left, axis=-1))

    def _choose(self, left: Array) -> Array:
        """Fills in the probabilities for u = left @ tastes, and returns the shares."""
        odds, ceiling = np.matmul(left, self.tastes, out=self.probability), np.zeros(1)
        spread = np.abs(left[..., 1:]) @ np.abs(self.tastes[:, 1:]).max(axis=-1)[..., None]
        if not (left[..., :1] + spread).max() < SAFE_UTILITY:
            ceiling = np.maximum(odds.max(axis=1, keepdims=True), 0)
            odds -= ceiling
        np.exp(odds, out=odds)
        odds[self.batch.rows < 0] = 0
        total = np.exp(-ceiling) + np.ones((1, odds.shape[1])) @ odds
        odds *= 1 / total
        self._inclusive = total, ceiling
        return odds @ self.batch.weights.mT

    def inclusive_value(self) -> Array:
        """log(1 + Σ_j exp u_ij)."""
        total, ceiling = self._inclusive
        return np.log(total) + ceiling

    def contraction(self) -> Array:
        """The BLP contraction's change in δ."""
        return -self.residual

    def step(self, damping: Array) -> Array:
        """The change in δ by Newton's method (damping 0), by the BLP contraction (damping 1), or in between."""
        weights = self.batch.weights * (1 - damping)
        matrix = DiagonalLessLowRank(self.shares, self.probability, weights, self.probability)
        return matrix.solve(-self.shares * self.residual)

    def linearise(self, tastes: Array, count: int) -> Array:
        """dδ along `count` directions, T × J × count.

        The first directions raise the taste parameters at positions `tastes`. The last is the Newton step that
        removes the residual. Along direction p, ds_j = Σ_i w_i P_ij (du_ij − ū_i), with ū_i = Σ_l P_il du_il.
        """
        batch, probability, weights = self.batch, self.probability, self.batch.weights
        features, draws = batch.products.random, batch.draws[:, tastes]
        feature_of = batch.problem.structure.taste_terms[tastes]
        self._direct = (features.mT @ probability)[:, feature_of] * draws
        sums = probability @ (np.concatenate([draws, self._direct], axis=1) * weights).mT
        change = np.zeros((*batch.rows.shape, count))
        change[..., : len(tastes)] = sums[..., len(tastes) :] - features[..., feature_of] * sums[..., : len(tastes)]
        change[..., -1:] = -self.shares * self.residual
        self.matrix = DiagonalLessLowRank(self.shares, probability, weights, probability)
        self.utility = Directions(self.matrix.solve(change), features, draws, np.arange(len(tastes)), feature_of)
        return self.utility.rows

    @cached_property
    def mean_change(self) -> Array:
        """ū along each direction, δ's response included. T × P × I."""
        mean = self.utility.rows.mT @ self.probability
        mean[:, : self._direct.shape[1]] += self._direct
        return mean

    def curvature(self, adjoint: Array, carried: Array | None = None) -> Array:
        """The second derivative of adjoint'δ along the directions, P × P.

        `carried` is a later block's derivative in log P_ij, per unit of weight. With H that plus
        the multipliers' part, and c_ij = H_ij − P_ij Σ_l H_il, the result is
        Σ_i w_i [Σ_j c_ij du^p_ij du^q_ij − ū^p_i Σ_j c_ij du^q_ij − ū^q_i Σ_j c_ij du^p_ij].
        """
        probability, weights = self.probability, self.batch.weights
        total: Array = np.zeros(1)
        if carried is not None:
            total = np.ones((1, carried.shape[1])) @ carried
            adjoint = adjoint + carried @ weights.mT - probability @ (total * weights).mT
        multipliers = -self.matrix.solve_transposed(adjoint)
        centred = multipliers - (multipliers.mT @ probability + total)
        centred *= probability
        if carried is not None:
            centred += carried
        # The logarithm in the equations adds nothing, because the parameters' directions hold shares fixed.
        cross = consumer_inner(self.utility.over_products(centred), self.mean_change * weights)
        return self.utility.pair(centred, weights, self.utility) - cross - cross.T


def probabilities(batch: Batch, delta: Tensor, taste: Tensor) -> tuple[Tensor, Tensor]:
    """P and the inclusive value for arrays or jets, each as one operation: dP = P ∘ e, with e = du − Σ_l P_l du_l."""
    ones, random = np.ones_like(batch.weights), batch.products.random
    shares = Shares(batch, np.concatenate([ones, value_of(taste)], axis=1), value_of(delta))
    p, inclusive = shares.probability, shares.inclusive_value()
    if not isinstance(delta, Jet):
        return p, inclusive
    left = np.concatenate(
        [delta.tangent, np.broadcast_to(random, (len(delta.tangent), *random.shape)), 1 + 0 * delta.tangent], axis=-1
    )
    mean = delta.tangent.mT @ p + ((random.mT @ p) * taste.tangent).sum(axis=-2, keepdims=True)
    right = np.concatenate([1 + 0 * mean, taste.tangent, -mean], axis=-2)
    tangent = left @ right
    tangent *= p

    def backward(z: Array, half: Array) -> Iterable[Array]:
        centred = z - (z * p).sum(axis=-2, keepdims=True)
        # The outside good has e = −ū, and its centred adjoint is −Σ_j z_j P_j.
        outside = -(z * p).sum(axis=-2, keepdims=True) * (1 - p.sum(axis=-2, keepdims=True))
        change = left @ right
        change *= centred
        half += 0.5 * (inner(change, tangent) + inner(mean * outside, mean))
        centred *= p
        return centred.sum(axis=-1, keepdims=True), random.mT @ centred

    def inclusive_backward(z: Array, half: Array) -> Iterable[Array]:
        half += 0.5 * (inner((left @ right) * z, tangent) + inner(mean * (z * np.exp(-inclusive)), mean))
        return p @ z.mT, (random.mT @ p) * z

    inputs = delta.tape, [delta, taste]
    return Jet(p, tangent, *inputs, backward), Jet(inclusive, mean, *inputs, inclusive_backward)
