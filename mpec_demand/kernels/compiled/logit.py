"""A logit's probabilities, in a few fused passes."""

import numpy as np

from ...arrays import Array
from .tiles import LENGTH, SET, combine
from .tools import Cube, Indices, Matrix, clear, entry, exp, loops


@loops
def fill_odds(left: Array, tastes: Array, odds: Array, first: int, ceiling: Array, total: Array) -> None:
    """exp(u − ceiling) for u = left @ tastes, and as many consumers from `first` on as `total` has room for.

    The ceiling is zero unless some utility proves so large that it might overflow.
    """
    stop = first + len(total)
    clear(ceiling)
    for careful in range(2):
        for i in range(len(total)):
            total[i] = exp(-ceiling[i])
        for top in range(0, len(left), 6):
            combine(left[top : top + 6], tastes, odds[top:, first:stop], SET)
            for j in range(top, min(top + 6, len(left))):
                row = odds[j, first:stop]
                for i in range(len(row)):
                    u = row[i] - ceiling[i]
                    row[i] = exp(400.0 if u > 400 else u)
                    total[i] += row[i]
        large = 0
        for i in range(len(total)):
            large += total[i] > 1e130
        if careful or not large:
            return
        combine(left, tastes, odds[:, first:stop], SET)
        for j in range(len(left)):
            row = odds[j, first:stop]
            for i in range(len(row)):
                ceiling[i] = row[i] if row[i] > ceiling[i] else ceiling[i]


@entry
def probabilities(left: Cube, tastes: Cube, weights: Matrix, sizes: Indices, found: Cube) -> tuple[Array, Array, Array]:
    """Fills in P for u = left @ tastes. Returns the shares, and 1 + Σ_j exp u_ij as a factor and an exponent."""
    count, products, consumers = found.shape
    shares, totals, ceilings = np.zeros((count, products)), np.zeros((count, consumers)), np.zeros((count, consumers))
    inverse = np.zeros(LENGTH)
    for t in range(count):
        odds = found[t]
        clear(odds[sizes[t] :])
        for first in range(0, consumers, LENGTH):
            stop = first + LENGTH
            total, w = totals[t, first:stop], weights[t, first:stop]
            fill_odds(left[t, : sizes[t]], tastes[t, :, first:stop], odds, first, ceilings[t, first:stop], total)
            for i in range(len(total)):
                inverse[i] = 1 / total[i]
            for j in range(sizes[t] - 1, -1, -1):  # The last rows are still in the cache.
                row, share = odds[j, first:stop], 0.0
                for i in range(len(row)):
                    row[i] *= inverse[i]
                    share += w[i] * row[i]
                shares[t, j] += share
    return shares, totals, ceilings
