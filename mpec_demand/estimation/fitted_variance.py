"""The variance of a product's condition as a function of what its firm knew, for weighting its instruments.

A condition is roughly in proportion to share, and has heavy tails even when divided by it. So the log of its size is
regressed on the information. Any weights leave the moments valid; these make them more efficient and nearer to normal.
"""

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .information import polynomial

ROWS_FOR_EACH_TERM = 10
TRIM = 0.005
"""A fitted variance stays between this quantile of them and its opposite, so that no outlier takes all the weight."""


def fitted_variance(condition: Array, shares: Array, known: Array) -> Array:
    """Up to a factor. It is log-linear in the expected share and the columns `known`: a quadratic biased estimates."""
    basis = np.linalg.qr(polynomial([np.log(shares), *known.T], len(shares), 1, np.inf))[0]
    if len(shares) < (needed := ROWS_FOR_EACH_TERM * (2 + known.shape[1])):
        raise InputError(
            f'characteristics.variance = "fitted" needs at least {needed:,} products whose conditions are used, '
            f'and has {len(shares):,}. Use variance = "simple" with per_share = true.'
        )
    # Away from the true θ a condition has a mean, which is no part of its variance.
    size = np.abs(condition / shares - basis @ (basis.T @ (condition / shares)))
    logs = basis @ (basis.T @ np.log(size + 1e-6 * (size.mean() or 1.0)))
    return (shares * np.exp(np.clip(logs, *np.quantile(logs, [TRIM, 1 - TRIM])))) ** 2
