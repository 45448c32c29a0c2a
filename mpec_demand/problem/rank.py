"""Finding and naming collinear columns, and least squares that does not mind their units."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..errors import InputError, listing

COLLINEAR = 1e-6
"""A column is collinear when the others explain all but this share of its spread about its mean."""
ROUNDED = 1e-7
"""Or all but this share of its size, which is what rounding to single precision leaves."""
EXACT = 1e-11
"""The same for whole numbers, which were never rounded. Powers of calendar years need it."""


def _norms(columns: Array) -> Array:
    found = np.sqrt(np.einsum("nk,nk->k", columns, columns))
    return np.where(found > 0, found, 1.0)


def _easy_factor(columns: Array) -> Array | None:
    """The Cholesky factor of the cross products, if they are far from singular. It is much quicker than QR."""
    gram, norms = columns.T @ columns, _norms(columns)
    factor, failed = linalg.lapack.dpotrf(gram / np.outer(norms, norms), lower=True) if len(gram) else (gram, 0)
    return None if failed or (np.diag(factor) < 1e-3).any() else norms[:, None] * factor


def dependencies(columns: Array, tolerance: float = COLLINEAR, exact: bool = False) -> dict[int, list[int]]:
    """Each column that earlier columns span, with the ones that span it. `exact` says that none was rounded."""
    if _easy_factor(columns) is not None:
        return {}
    norms = _norms(columns)
    floors = [
        EXACT
        if exact or (column == np.round(column)).all()
        else max(ROUNDED, tolerance * np.linalg.norm(column - column.mean()) / norm)
        for column, norm in zip(columns.T, norms, strict=True)
    ]
    # R has the columns' angles in fewer rows. Gram-Schmidt on it can pass over a column, as QR cannot.
    small = np.linalg.qr(columns, mode="r") / norms
    basis, triangle = np.zeros((len(norms), len(small))), np.zeros((len(norms),) * 2)
    kept: list[int] = []
    spanned: dict[int, Array] = {}
    for column, left in enumerate(small.T):
        explained = np.zeros(len(norms))
        for _ in range(2):
            part = basis[: len(kept)] @ left
            explained[: len(kept)], left = explained[: len(kept)] + part, left - part @ basis[: len(kept)]
        if (size := np.linalg.norm(left)) > floors[column]:
            basis[len(kept)], explained[len(kept)] = left / size, size
            triangle[:, len(kept)] = explained
            kept.append(column)
        else:
            spanned[column] = explained
    leading = triangle[: len(kept), : len(kept)]
    return {
        column: [
            kept[at] for at in np.flatnonzero(np.abs(linalg.solve_triangular(leading, explained[: len(kept)])) > 1e-5)
        ]
        for column, explained in spanned.items()
    }


def vanished(before: Array, after: Array) -> Array:
    """Which columns were there before fixed effects were removed, and are gone after."""
    size = np.einsum("nk,nk->k", before, before)
    return (size > 0) & (np.einsum("nk,nk->k", after, after) <= 1e-18 * size)


def refuse_collinear(columns: Array, labels: Sequence[str], what: str) -> None:
    if not (found := dependencies(columns)):
        return
    clauses = [
        f"'{labels[column]}' is "
        + (f"a combination of {listing(labels[other] for other in others)}" if others else "zero in every row")
        for column, others in found.items()
    ]
    remedy = "Remove one column of each such set."
    if any(0 < columns[:, column].std() < 0.02 * abs(columns[:, column].mean()) for column in found):
        remedy += " If these are powers of a large number, such as a year, centre it first: I((year - 2000) ** 4)."
    raise InputError(f"The {what} are collinear: {'; '.join(clauses[:6])}. {remedy}")


def orthonormal(columns: Array) -> Array:
    """Columns with the same span, uncorrelated and of mean square 1. GMM is unchanged, and better conditioned."""
    if not columns.shape[1]:
        return columns
    if (factor := _easy_factor(columns)) is None:
        basis, triangle = np.linalg.qr(columns)
        return basis * np.copysign(np.sqrt(len(columns)), np.diag(triangle))
    return columns @ linalg.solve_triangular(factor / np.sqrt(len(columns)), np.eye(len(factor)), lower=True).T


def projection(columns: Array) -> Array:
    """The matrix (K × N) that takes an outcome to its least-squares coefficients."""
    norms = _norms(columns)
    return np.linalg.pinv(columns / norms) / norms[:, None]


def unexplained(outcomes: Array, columns: Array) -> Array:
    """The residuals of least squares."""
    scaled = columns / _norms(columns)
    return outcomes - scaled @ np.linalg.lstsq(scaled, outcomes, rcond=1e-13)[0] if columns.shape[1] else outcomes
