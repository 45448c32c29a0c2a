"""Solves with a diagonal matrix less a low-rank one, factored in the smaller of its two dimensions."""

import numpy as np
from scipy.linalg import lapack

from ..arrays import Array

SMALL = 48
"""Up to this order one batched inverse beats a loop of factorisations."""


class Factored:
    """A stack of square matrices, ready to solve with. A singular one gives NaN and not an exception."""

    def __init__(self, matrices: Array) -> None:
        self.inverse: Array | None = None
        if matrices.shape[-1] <= SMALL:
            try:
                self.inverse = np.linalg.inv(matrices)
                return
            except np.linalg.LinAlgError:
                pass
        # LAPACK reads each matrix as its transpose, which saves a copy.
        self.factors = [lapack.dgetrf(matrix.T, overwrite_a=True)[:2] for matrix in matrices]

    def solve(self, right: Array, transposed: bool = False) -> Array:
        if self.inverse is not None:
            return (self.inverse.mT if transposed else self.inverse) @ right
        pairs = zip(self.factors, right, strict=True)
        return np.stack([lapack.dgetrs(*factor, b, trans=int(not transposed))[0] for factor, b in pairs])


class Dense:
    """A stack of J × J matrices, with the methods of `DiagonalLessLowRank`."""

    def __init__(self, matrices: Array) -> None:
        self.diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)[..., None]
        self.core = Factored(matrices / self.diagonal)

    def solve(self, b: Array) -> Array:
        return self.core.solve(b / self.diagonal)

    def solve_transposed(self, b: Array) -> Array:
        return self.core.solve(b, transposed=True) / self.diagonal


class DiagonalLessLowRank:
    """diag(d) − U diag(w) V', with d B × J × 1, U and V B × J × I, and w B × 1 × I.

    With more products than consumers, Woodbury's identity keeps the cost linear in J.
    """

    def __init__(self, diagonal: Array, left: Array, weights: Array, right: Array) -> None:
        self.diagonal, self.left, self.weights, self.right = diagonal, left, weights, right
        products, consumers = left.shape[-2:]
        self.dense = products <= consumers
        # A product of an array with its own transpose takes half the work.
        symmetric = left is right and weights.min() >= 0 and diagonal.min() > 0
        if self.dense:
            scaled = left * (np.sqrt(weights) if symmetric else weights)
            core = scaled @ (scaled if symmetric else right).mT
            core *= -1 / diagonal
        else:
            scaled = left * (diagonal**-0.5 if symmetric else 1 / diagonal)
            core = (scaled if symmetric else right).mT @ scaled
            core *= -weights.mT
        np.einsum("bjj->bj", core)[...] += 1
        self.core = Factored(core)

    def solve(self, b: Array) -> Array:
        b = b / self.diagonal
        if self.dense:
            return self.core.solve(b)
        return b + self.left @ self.core.solve(self.weights.mT * (self.right.mT @ b)) / self.diagonal

    def solve_transposed(self, b: Array) -> Array:
        if self.dense:
            return self.core.solve(b, transposed=True) / self.diagonal
        inner = self.core.solve(self.left.mT @ (b / self.diagonal), transposed=True)
        return (b + self.right @ (self.weights.mT * inner)) / self.diagonal
