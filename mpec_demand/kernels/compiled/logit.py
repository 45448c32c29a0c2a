"""A logit's probabilities, and Bertrand's conditions at any prices, each in a few fused passes."""

import numpy as np

from ...arrays import Array
from .tiles import LENGTH, SET, combine
from .tools import Cube, Firms, Indices, Matrix, clear, entry, exp, loops

BLOCK_CELLS = 2**14


@loops
def _odds(left: Array, tastes: Array, odds: Array, first: int, ceiling: Array, total: Array) -> None:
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
            _odds(left[t, : sizes[t]], tastes[t, :, first:stop], odds, first, ceilings[t, first:stop], total)
            for i in range(len(total)):
                inverse[i] = 1 / total[i]
            for j in range(sizes[t] - 1, -1, -1):  # The last rows are still in the cache.
                row, share = odds[j, first:stop], 0.0
                for i in range(len(row)):
                    row[i] *= inverse[i]
                    share += w[i] * row[i]
                shares[t, j] += share
    return shares, totals, ceilings


@entry
def price_conditions(left: Cube, tastes: Cube, weights: Matrix, markup: Matrix, firms: Firms, wanted: Indices) -> Array:
    """The shares, R and Λ (3 × T × J) for u = left @ tastes, where the last row of tastes is the price slope.

    Only the `wanted` markets are worked out.
    """
    (count, products, terms), consumers = left.shape, tastes.shape[2]
    width = -(-consumers // (16 * -(-consumers // max(64, BLOCK_CELLS // products)))) * 16
    found, odds, own = np.zeros((3, count, products)), np.zeros((products, width)), np.zeros((terms, width))
    ceiling, total, w, margin = np.zeros(width), np.zeros(width), np.zeros(width), np.zeros(width)
    for t in wanted:
        for first in range(0, consumers, width):
            clear(w)
            for k in range(terms):
                row = tastes[t, k, first : first + width]
                for i in range(len(row)):
                    own[k, i] = row[i]
            _odds(left[t, : firms.starts[t, -1]], own, odds, 0, ceiling, total)
            row = weights[t, first : first + width]
            for i in range(len(row)):
                total[i] = 1 / total[i]
                w[i] = row[i] * total[i]
            for f in range(firms.starts.shape[1] - 1):
                clear(margin)
                for place in range(firms.starts[t, f], firms.starts[t, f + 1]):
                    j = firms.order[t, place]
                    eta = markup[t, j]
                    for i in range(width):
                        margin[i] += eta * odds[j, i] * total[i]
                for place in range(firms.starts[t, f], firms.starts[t, f + 1]):
                    j, share, slope, lost = firms.order[t, place], 0.0, 0.0, 0.0
                    for i in range(width):
                        weighted = w[i] * odds[j, i]
                        share += weighted
                        slope += weighted * own[terms - 1, i]
                        lost += weighted * own[terms - 1, i] * margin[i]
                    found[0, t, j] += share
                    found[1, t, j] += share + markup[t, j] * slope - lost
                    found[2, t, j] += slope
    return found
