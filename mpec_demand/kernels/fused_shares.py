"""`Shares`, with its passes over products × consumers done by the compiled loops."""

from functools import cached_property
from types import ModuleType

import numpy as np

from ..arrays import Array
from .compiling import compiled
from .directions import Directions
from .shares import Shares
from .solves import DiagonalLessLowRank

EXACT = 1e-11
"""The relative residual at which an iterative solve ends."""


def factored_up_to(sides: int) -> int:
    """The order beyond which conjugate gradients, at about 28 operations a cell for each right side, beat factoring."""
    return 28 * sides + 80


def iterates(products: int, consumers: int, sides: int) -> bool:
    """Factoring gains more than conjugate gradients do from wide vectors, so without those the limit is lower."""
    return min(products, consumers) > factored_up_to(sides) * (1 if compiled("tiles").LANES == 8 else 0.75)


class ShareJacobian:
    """Solves with diag(s) − P diag(w) P', for right sides that are T × K × J. Whatever fails falls to LU."""

    def __init__(self, shares: Array, weights: Array, sides: int, shape: tuple[int, ...]) -> None:
        self.shares, self.weights, self.loops = shares, weights, compiled("share_solves")
        self.factors: Array | None = None
        self.spaces: tuple[Array, Array] | None = None
        if iterates(shape[1], shape[2], sides):
            self.spaces = np.empty((len(shares), 2, 12 * sides + 36, shape[-1])), np.zeros(len(shares), dtype=np.int64)

    def solve(self, probability: Array, right: Array, tolerance: float = EXACT) -> Array:
        if self.weights.min() >= 0:
            jacobian = probability, self.shares[..., 0], np.sqrt(self.weights[:, 0])
            if self.spaces and self.loops.iterate(jacobian, *self.spaces, found := right.copy(), tolerance):
                return found
            if self.factors is None:
                self.spaces, self.factors = None, self.loops.factor(jacobian)
            self.loops.solve(jacobian, self.factors, found := right.copy())
            if np.isfinite(found).all():
                return found
        matrix = DiagonalLessLowRank(self.shares, probability, self.weights, probability)
        return np.ascontiguousarray(matrix.solve(right.mT).mT)


class FusedShares(Shares):
    @property
    def loops(self) -> ModuleType:
        return compiled("shares")

    def _choose(self, left: Array) -> Array:
        batch = self.batch
        shares, total, ceiling = compiled("logit").probabilities(
            left, self.tastes, batch.weights[:, 0], batch.sizes, self.probability
        )
        self._inclusive = total[:, None], ceiling[:, None]
        return shares[..., None]

    def step(self, damping: Array) -> Array:
        matrix = ShareJacobian(self.shares, self.batch.weights * (1 - damping), 1, self.probability.shape)
        # Newton's own error is the residual's square, so a more exact solve would gain nothing.
        tolerance = float(np.clip(np.nan_to_num(np.abs(self.residual).max()) / 10, 1e-6, 1e-3))
        return matrix.solve(self.probability, (-self.shares * self.residual).mT, tolerance).mT

    def linearise(self, tastes: Array, count: int) -> Array:
        batch, p, feature_of = self.batch, self.probability, self.batch.problem.structure.taste_terms[tastes]
        draws = batch.draws if np.array_equal(tastes, range(batch.draws.shape[1])) else batch.draws[:, tastes]
        self._tastes = batch.products.random, np.ascontiguousarray(draws), feature_of
        self._mean, change = np.empty((len(p), count, p.shape[2])), np.zeros((len(p), count, p.shape[1]))
        self._mean[:, len(tastes) :] = 0
        self.loops.changes(p, batch.weights[:, 0], self._tastes, self._mean, change)
        change[:, -1] = -(self.shares * self.residual)[..., 0]
        self._matrix = ShareJacobian(self.shares, batch.weights, count, p.shape)
        self.rows = self._matrix.solve(p, change)
        self.utility = Directions(self.rows.mT, batch.products.random, draws, np.arange(len(tastes)), feature_of)
        return self.utility.rows

    @cached_property
    def mean_change(self) -> Array:
        self.loops.add_product(self.rows, self.probability, self._mean)
        return self._mean

    def forget(self) -> None:
        """Let the probabilities go. `curvature` then works them out again."""
        del self.cells, self.probability

    def curvature(self, adjoint: Array, carried: Array | None = None) -> Array:
        if not hasattr(self, "cells"):
            self._fill()
            found = self.curvature(adjoint, carried)
            self.forget()
            return found
        p, weights = self.probability, self.batch.weights[:, 0]
        level = np.zeros_like(self.batch.weights)
        if carried is not None:
            self.loops.add_product(np.ones_like(adjoint).mT, carried, level)
            adjoint = adjoint + carried @ weights[..., None] - self.loops.averages(p, weights, level)
        multipliers = -self._matrix.solve(p, adjoint.mT)
        self.loops.add_product(multipliers, p, level)
        given = p, weights, self._tastes, self.rows, self.mean_change, multipliers[:, 0], level[:, 0]
        half = self.loops.second_order(*given, p[:0] if carried is None else carried)
        return half + half.T
