"""Bertrand's conditions at any prices, tuned for a logit with one price slope a_i for all products.

One exponential and four matrix products give  R_j = s_j + η_j Λ_j − Σ_i w_i a_i P_ij m_i,f(j),  Λ_j = Σ_i w_i a_i P_ij.
"""

from typing import Any

import numpy as np

from ..arrays import Array
from ..equations.market import UNAVAILABLE
from .batches import Batch, FirmStack
from .compiling import compiled, is_worthwhile
from .fused_shares import FusedShares
from .logit import is_plain_logit
from .shares import SAFE_UTILITY, Shares, consumer_tastes

MOST_FIRMS = 50
"""With more in a market, the dense matrix of owners costs more than it saves."""


class LogitPrices:
    @staticmethod
    def serves(batch: Batch) -> bool:
        plain = is_plain_logit(batch.problem) and batch.problem.linear_money
        return plain and (is_worthwhile(batch.problem, "prices") or batch.owners[1].shape[1] <= MOST_FIRMS + 1)

    def __init__(self, batch: Batch, theta: Array, delta: Array) -> None:
        """`delta` is mean utility at the batch's own prices, T × J × 1."""
        products, tastes, beta = (
            batch.products,
            consumer_tastes(batch, theta),
            theta[batch.problem.structure.beta, None],
        )
        self.batch, self.fused = batch, is_worthwhile(batch.problem, "prices")
        self.owner = None if self.fused else batch.market.firms[0].member.dense
        self.slope = products.linear_slope[:, :1] @ beta + products.random_slope[:, :1] @ tastes[:, 1:]
        self.left = np.concatenate([delta + UNAVAILABLE * batch.padding, products.random, 0 * delta], axis=-1)
        self.right = np.concatenate([tastes, self.slope], axis=1)

    @property
    def _market(self) -> tuple[Any, ...]:
        return self.left, self.right, self.batch.weights[:, 0], self.batch.owners

    def mix(self, start: Array, costs: Array, free: Array, tolerance: float, most: int) -> tuple[Array, Array]:
        """Prices and each market's error, from the whole of Anderson's iteration in the compiled loops."""
        game = self.batch.products.price[..., 0], costs[..., 0], free[..., 0], self.batch.problem.price_scale
        errors = compiled("prices").mix(self._market, game, price := start[..., 0].copy(), tolerance, most)
        return price[..., None], errors[:, None, None]

    def gradient(self, price: Array, markup: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """The shares, R and Λ, in at least the markets at the `wanted` positions."""
        self.left[..., -1:] = price - self.batch.products.price
        if self.fused:
            return tuple(compiled("prices").conditions(self._market, markup[..., 0], wanted).swapaxes(0, 1)[..., None])
        odds = self.left @ self.right
        outside: Array | float = 1.0
        if not odds.max() < SAFE_UTILITY:
            ceiling = np.maximum(odds.max(axis=1, keepdims=True), 0)
            odds, outside = odds - ceiling, np.exp(-ceiling)
        np.exp(odds, out=odds)
        sums = np.concatenate([np.ones_like(price), self.owner * markup], axis=-1).mT @ odds
        scale = 1 / (outside + sums[:, :1])
        weights = self.batch.weights * scale
        sloped = weights * self.slope
        found = odds @ np.concatenate([weights, sloped, sums[:, 1:] * (scale * sloped)], axis=1).mT
        shares, own = found[..., :1], found[..., 1:2]
        return shares, shares + markup * own - (found[..., 2:] * self.owner).sum(axis=-1, keepdims=True), own

    def shares(self, price: Array) -> Shares:
        features = np.concatenate([self.left[..., 1:-1], price - self.batch.products.price], axis=-1)
        return (FusedShares if self.fused else Shares)(self.batch, self.right, self.left[..., :1], features)

    def hessians(self, shares: Shares, markup: Array, firms: FirmStack) -> Array:
        """Of profit in each firm's own prices: Σ_i w_i a_i [diag(r + P) − r P' − P r'], r = P ∘ (1 + a (η − m))."""
        p, slope, own = shares.cells[firms.cells], self.slope[firms.markets], firms.own(markup)
        sloped = slope * self.batch.weights[firms.markets]
        by_consumer = np.concatenate([slope, 1 - slope * (own.mT @ p)], axis=1) * sloped
        weighted = np.concatenate([own, np.ones_like(own)], axis=-1) @ by_consumer
        weighted *= p  # w a r, with no other array of that size.
        cross = weighted @ p.mT
        return (weighted @ np.ones_like(sloped).mT + p @ sloped.mT) * np.eye(p.shape[1]) - cross - cross.mT
