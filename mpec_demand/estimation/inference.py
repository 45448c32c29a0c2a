"""The covariance of the moments, and from it the GMM weights, the standard errors and Hansen's J."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, special

from ..arrays import Array
from ..problem.problem import Problem

PIECE_ROWS = 2**16
WEAK = 1e-9
"""A singular value of the equilibrated Jacobian below this share of the largest counts as zero."""


@dataclass(frozen=True)
class HypothesisTest:
    """A chi-squared test."""

    null: str
    statistic: float
    df: int

    @property
    def p_value(self) -> float:
        return float(special.chdtrc(self.df, self.statistic))


def first_root(problem: Problem) -> Array:
    """A square root of the weights of two-stage least squares, (Z'Z / N)⁻¹."""
    gram = np.zeros((problem.moment_count,) * 2)
    gram[problem.micro_slots, problem.micro_slots] = np.eye(len(gram[problem.micro_slots]))
    for each in problem.moments:
        gram[np.ix_(each.slots, each.slots)] += each.instruments.T @ each.instruments / len(problem)
    return linalg.solve_triangular(np.linalg.cholesky(gram), np.eye(len(gram)), lower=True)


def efficient_root(covariance: Array) -> tuple[Array, bool]:
    """A square root of S⁻¹, and whether S was singular, so that its smallest eigenvalues had to be raised."""
    size = np.diag(covariance)
    norms = np.sqrt(np.maximum(size, 1e-30 * size.max(initial=0) or 1.0))
    values, vectors = np.linalg.eigh(covariance / np.outer(norms, norms))
    floor = 1e-12 * values.max(initial=1.0)
    return vectors.T / np.sqrt(np.maximum(values, floor))[:, None] / norms, bool((values < floor).any())


def moment_covariance(problem: Problem, errors: Mapping[str, Array], micro: Array) -> Array:
    """S, the covariance of √N ḡ. `micro` is that of the micro moments, which come from separate samples."""
    own = _market_covariance(problem, errors)
    return linalg.block_diag(own, len(problem) * micro) if micro.size else own


def _market_covariance(problem: Problem, errors: Mapping[str, Array]) -> Array:
    """From centred moments."""
    rows, count = len(problem), problem.micro_slots.start
    total = np.zeros((count, count))
    if problem.spec.gmm.covariance == "unadjusted":
        centred = {name: values[:, 0] - values.mean() for name, values in errors.items()}
        for a in problem.moments:
            for b in problem.moments:
                spread = centred[a.residual] @ centred[b.residual] / rows
                total[np.ix_(a.slots, b.slots)] += spread * (a.instruments.T @ b.instruments)
        return total / rows
    mean = np.zeros(count)
    for each in problem.moments:
        mean[each.slots] += errors[each.residual][:, 0] @ each.instruments / rows
    by_cluster = np.zeros((len(problem.clusters) if problem.clusters else 0, count))
    for first in range(0, rows, PIECE_ROWS):
        piece = slice(first, min(rows, first + PIECE_ROWS))
        moments = np.tile(-mean, (piece.stop - first, 1))
        for each in problem.moments:
            moments[:, each.slots] += each.instruments[piece] * errors[each.residual][piece]
        if problem.clusters is None:
            total += moments.T @ moments
        else:
            position = problem.clusters.codes[piece], np.arange(len(moments))
            by_cluster += sparse.csr_array((np.ones(len(moments)), position), (len(by_cluster), len(moments))) @ moments
    return (total + by_cluster.T @ by_cluster) / rows


def sensitivity(jacobian: Array, root: Array) -> Array:
    """Λ = −(G'WG)⁻¹ G'W, such that θ̂ − θ = Λ ḡ. It has rows of NaN for parameters that G does not identify."""
    whitened = root @ jacobian
    norms = np.linalg.norm(whitened, axis=0)
    norms = np.maximum(norms, 1e-5 * np.median(norms) if len(norms) else 0)
    norms[norms == 0] = 1
    left, values, right = np.linalg.svd(whitened / norms, full_matrices=False)
    kept = values > WEAK * values.max(initial=0)
    bread = (right[kept].T / values[kept] / norms[:, None]) @ left[:, kept].T
    bread[(right[kept] ** 2).sum(axis=0) < 1 - 1e-6] = np.nan
    return -bread @ root


def parameter_covariance(jacobian: Array, root: Array, covariance: Array | None, rows: int) -> Array:
    """Λ S Λ' / N or, without S, (G'WG)⁻¹ / N. NaN for parameters that G does not identify."""
    bread = sensitivity(root @ jacobian, np.eye(len(root)))
    found = bread @ (bread.T if covariance is None else root @ covariance @ root.T @ bread.T) / rows
    lost = ~(np.diag(found) >= 0)
    found[lost], found[:, lost] = np.nan, np.nan
    return (found + found.T) / 2


def moment_rows(problem: Problem, errors: Mapping[str, Array]) -> Array:
    """Each row's moments, N × L, with zeros for the micro moments."""
    parts = [each.instruments * errors[each.residual] for each in problem.moments]
    return np.hstack([*parts, np.zeros((len(problem), problem.moment_count - problem.micro_slots.start))])


def hansen_statistic(jacobian: Array, covariance: Array, mean: Array, rows: int) -> tuple[float, int]:
    """Hansen's J and its degrees of freedom, for any weights: the least efficient objective of the linearised model."""
    root = efficient_root(covariance)[0]
    whitened = root @ jacobian
    norms = np.linalg.norm(whitened, axis=0)
    basis = linalg.null_space((whitened / np.maximum(norms, 1e-5 * norms.max(initial=0) or 1.0)).T, WEAK)
    return rows * float(((basis.T @ root @ mean) ** 2).sum()), basis.shape[1]
