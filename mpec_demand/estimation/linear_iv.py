"""Linear instrumental variables on arrays: behind the tests of instrument strength, and the public `linear_iv`."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..data.table import Groups
from .inference import HypothesisTest, efficient_root, hansen_statistic, parameter_covariance


@dataclass(frozen=True)
class LinearFit:
    estimates: Array
    covariance: Array
    residuals: Array
    j_test: HypothesisTest | None

    def wald(self, chosen: Array, null: str) -> HypothesisTest:
        """That the coefficients at some positions are all zero."""
        block = self.covariance[np.ix_(chosen, chosen)]
        statistic = (
            np.nan if np.isnan(block).any() else ((efficient_root(block)[0] @ self.estimates[chosen]) ** 2).sum()
        )
        return HypothesisTest(null, float(statistic), len(block))


def two_stage(y: Array, x: Array, z: Array, covariance: str, clusters: Groups | None) -> LinearFit:
    """2SLS, where `z` is orthonormal: z'z = N I. Standard errors have no small-sample correction."""
    rows = len(y)
    jacobian, scale = z.T @ x / rows, np.sqrt(np.einsum("nk,nk->k", x, x) / rows)
    estimates = np.linalg.lstsq(jacobian / scale, z.T @ y / rows)[0] / scale
    residuals = y - x @ estimates
    moments = z * residuals[:, None]
    mean = moments.mean(axis=0)
    moments -= mean
    if clusters is not None:
        moments = np.column_stack([clusters.total(column) for column in moments.T])
    spread = residuals.var() * np.eye(len(mean)) if covariance == "unadjusted" else moments.T @ moments / rows
    variance = parameter_covariance(jacobian / scale, np.eye(len(mean)), spread, rows) / np.outer(scale, scale)
    statistic, surplus = hansen_statistic(jacobian / scale, spread, mean, rows)
    test = HypothesisTest("all the instruments are valid", statistic, surplus) if surplus else None
    return LinearFit(estimates, variance, residuals, test)


def first_stage(values: Array, included: Array, z: Array, null: str) -> HypothesisTest:
    """That the excluded instruments do not move `values`. The statistic over its degrees of freedom is the usual F.

    `z` is orthonormal and spans the `included` columns.
    """
    rows, excluded = len(values), z.shape[1] - included.shape[1]
    explained = z.T @ values / np.sqrt(rows)
    own = np.linalg.qr(z.T @ included)[0].T @ explained
    left = max(values @ values - explained @ explained, 1e-16 * (values @ values), 1e-300)
    return HypothesisTest(null, float((explained @ explained - own @ own) / left * (rows - z.shape[1])), excluded)
