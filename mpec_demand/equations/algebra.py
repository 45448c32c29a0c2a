"""The few operations that the equations need beyond + − × ÷ and @, for CasADi.

The equations take such a namespace as `op`. Given `kernels.algebra.NumPy` instead, the same lines run on arrays.
"""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from ..arrays import Array, Matrix

Algebra = Any


class CasADi:
    exp = staticmethod(casadi.exp)
    log = staticmethod(casadi.log)
    log1p = staticmethod(casadi.log1p)
    sqrt = staticmethod(casadi.sqrt)
    arcsinh = staticmethod(casadi.asinh)
    transpose = staticmethod(casadi.transpose)
    column_sums = staticmethod(casadi.sum1)
    row_sums = staticmethod(casadi.sum2)
    diagonal = diagonal_of = staticmethod(casadi.diag)

    @staticmethod
    def positive(x: Matrix) -> Matrix:
        """1 where data are positive, otherwise 0."""
        return x > 0

    @staticmethod
    def dense(constant: Matrix) -> Matrix:
        """A `Grouping`'s matrix, as one that elementwise operations accept."""
        return constant

    @staticmethod
    def solve(a: Matrix, b: Matrix) -> Matrix:
        return casadi.solve(casadi.densify(a), casadi.densify(b), "lapacklu")

    @staticmethod
    def constant(values: Array) -> Matrix:
        """A matrix whose zeros are structural, and so cost nothing."""
        return casadi.sparsify(casadi.DM(np.asarray(values, dtype=float)))

    @staticmethod
    def down(row: Matrix, like: Matrix) -> Matrix:
        """A row, repeated for each row of `like`. Columns repeat across by themselves."""
        return casadi.repmat(row, like.shape[0], 1)

    @staticmethod
    def rows(matrix: Matrix, chosen: slice) -> Matrix:
        return matrix[chosen, :] if chosen.stop > chosen.start else casadi.MX(0, matrix.shape[1])

    @staticmethod
    def column(matrix: Matrix, index: int) -> Matrix:
        return matrix[:, index]

    @staticmethod
    def columns(matrix: Matrix, chosen: slice) -> Matrix:
        return matrix[:, chosen] if chosen.stop > chosen.start else casadi.MX(matrix.shape[0], 0)

    @staticmethod
    def beside(parts: Sequence[Matrix]) -> Matrix:
        return casadi.horzcat(*parts)
