"""Sums over each product's neighbours. They use sorting and power sums, so none forms a J × J array."""

import math

import numpy as np

from ..arrays import Array
from ..inputs.table import Groups

MOST_PAIRS = 4_000_000


def others_total(groups: Groups, values: Array) -> Array:
    """Σ_{i≠j} values_i within j's group."""
    return groups.total(values)[groups.codes] - values


def power_sum(groups: Groups, x: Array, a: int, y: Array, b: int) -> Array:
    """Σ_{i≠j} (x_i − x_j)^a (y_i − y_j)^b within j's group, for a + b > 0, by the binomial theorem."""
    x, y = (values - (groups.total(values) / groups.sizes)[groups.codes] for values in (x, y))
    total = np.zeros(len(x))
    for m in range(a + 1):
        for n in range(b + 1):
            sums = groups.total(x**m * y**n)[groups.codes]
            total += math.comb(a, m) * math.comb(b, n) * (-x) ** (a - m) * (-y) ** (b - n) * sums
    return np.where(groups.sizes[groups.codes] > 1, total, 0)


def sums_below(groups: Groups, x: Array, cutoff: float, values: Array, inclusive: bool = False) -> Array:
    """Σ_{i≠j} values_i (N × K) over the products of j's group with x_i − x_j < cutoff, or ≤ if `inclusive`."""
    rows = len(x)
    is_product = np.arange(2 * rows) < rows
    # Products and thresholds are sorted together, and a running total is read off at each threshold.
    order = np.lexsort([is_product != inclusive, np.concatenate([x, x + cutoff]), np.tile(groups.codes, 2)])
    running = np.empty((2 * rows, values.shape[1]))
    running[order] = np.cumsum(np.vstack([values, 0 * values])[order], axis=0)
    totals = np.column_stack([groups.total(column) for column in values.T])
    earlier = (np.cumsum(totals, axis=0) - totals)[groups.codes]
    return running[rows:] - earlier - values * (cutoff > 0 or (inclusive and cutoff == 0))


def difference_spread(markets: Groups, x: Array) -> float:
    """The standard deviation of x_i − x_j over all pairs within markets."""
    return math.sqrt(power_sum(markets, x, 2, x, 0).sum() / max(1, markets.sizes @ (markets.sizes - 1)))


def difference_quantiles(markets: Groups, x: Array, bins: int) -> Array:
    """The cutoffs between `bins` equal parts of the pooled differences. Large markets are thinned evenly first."""
    stride = math.ceil(math.sqrt(float(markets.sizes @ markets.sizes) / MOST_PAIRS))
    pooled = [np.zeros(0)]
    for rows in markets.members:
        kept = np.sort(x[rows])[stride // 2 :: stride]
        pooled.append(np.subtract.outer(kept, kept)[~np.eye(len(kept), dtype=bool)])
    differences = np.concatenate(pooled)
    return np.unique(np.quantile(differences, np.arange(1, bins) / bins)) if len(differences) else differences
