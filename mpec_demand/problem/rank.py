"""Finding and naming collinear columns."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..errors import InputError, listing

COLLINEAR = 1e-12
"""A column is collinear when the others explain all but this share of its sum of squares."""


def dependencies(gram: Array, tolerance: float = COLLINEAR) -> dict[int, list[int]]:
    """Each column that earlier columns span, with the ones that span it, from the matrix of cross products."""
    norms = np.sqrt(np.abs(np.diag(gram)))
    norms[norms == 0] = 1
    unit = gram / np.outer(norms, norms)
    factor, failed = linalg.lapack.dpotrf(unit, lower=True) if len(unit) else (unit, 0)
    if not failed and (np.diag(factor) ** 2 > max(tolerance, 1e-6)).all():
        return {}
    kept: list[int] = []
    found: dict[int, list[int]] = {}
    factor = np.zeros_like(unit)
    for column in range(len(unit)):
        leading = factor[: len(kept), : len(kept)]
        explained = linalg.solve_triangular(leading, unit[kept, column], lower=True, check_finite=False)
        left = unit[column, column] - explained @ explained
        coefficients = linalg.solve_triangular(leading.T, explained, check_finite=False)
        # Rounding in `left` grows with the coefficients.
        if left > max(tolerance, 1e-14 * coefficients @ coefficients):
            factor[len(kept), : len(kept) + 1] = [*explained, np.sqrt(left)]
            kept.append(column)
        else:
            found[column] = [kept[index] for index in np.flatnonzero(np.abs(coefficients) > 1e-5)]
    return found


def vanished(before: Array, after: Array) -> Array:
    """Which columns were there before fixed effects were removed, and are gone after."""
    size = np.einsum("nk,nk->k", before, before)
    return (size > 0) & (np.einsum("nk,nk->k", after, after) <= 1e-18 * size)


def refuse_collinear(columns: Array, labels: Sequence[str], what: str) -> None:
    if found := dependencies(columns.T @ columns):
        clauses = [
            f"'{labels[column]}' is "
            + (f"a combination of {listing(labels[other] for other in others)}" if others else "zero in every row")
            for column, others in found.items()
        ]
        raise InputError(f"The {what} are collinear: {'; '.join(clauses[:6])}. Remove one column of each such set.")


def orthonormal(columns: Array) -> Array:
    """Columns with the same span, uncorrelated and of mean square 1. GMM is unchanged, and better conditioned."""
    if not columns.shape[1]:
        return columns
    factor = np.linalg.cholesky(columns.T @ columns / len(columns))
    return columns @ linalg.solve_triangular(factor, np.eye(len(factor)), lower=True).T
