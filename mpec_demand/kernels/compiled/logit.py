"""A logit's probabilities, and Bertrand's conditions at any prices, each in a few fused passes."""

import numpy as np

from ...arrays import Array
from .tools import Cube, Firms, Indices, Matrix, clear, entry, exp, loops

BLOCK_CELLS = 2**14


@loops
def _odds(odds: Array, products: int, first: int, ceiling: Array, total: Array) -> None:
    """Utilities become exp(u − ceiling), for as many consumers from `first` on as `total` has room for."""
    clear(ceiling)
    for j in range(products):
        row = odds[j, first : first + len(total)]
        for i in range(len(row)):
            ceiling[i] = row[i] if row[i] > ceiling[i] else ceiling[i]
    for i in range(len(total)):
        total[i] = exp(-ceiling[i])
    for j in range(products):
        row = odds[j, first : first + len(total)]
        for i in range(len(row)):
            row[i] = exp(row[i] - ceiling[i])
            total[i] += row[i]


@entry
def probabilities(left: Cube, tastes: Cube, weights: Matrix, sizes: Indices, found: Cube) -> tuple[Array, Array, Array]:
    """Fills in P for u = left @ tastes. Returns the shares, and 1 + Σ_j exp u_ij as a factor and an exponent."""
    count, products, consumers = found.shape
    shares, totals, ceilings = np.zeros((count, products)), np.zeros((count, consumers)), np.zeros((count, consumers))
    width = max(256, BLOCK_CELLS // products // 16 * 16)
    inverse = np.zeros(width)
    for t in range(count):
        odds = np.dot(left[t], tastes[t], found[t])
        clear(odds[sizes[t] :])
        for first in range(0, consumers, width):
            total, w = totals[t, first : first + width], weights[t, first : first + width]
            _odds(odds, sizes[t], first, ceilings[t, first : first + width], total)
            for i in range(len(total)):
                inverse[i] = 1 / total[i]
            for j in range(sizes[t]):
                row, share = odds[j, first : first + width], 0.0
                for i in range(len(row)):
                    row[i] *= inverse[i]
                    share += w[i] * row[i]
                shares[t, j] += share
    return shares, totals, ceilings


@entry
def price_conditions(left: Cube, tastes: Cube, weights: Matrix, markup: Matrix, firms: Firms) -> Array:
    """The shares, R and Λ (3 × T × J) for u = left @ tastes, where the last row of tastes is the price slope."""
    (count, products, terms), consumers = left.shape, tastes.shape[2]
    width = -(-consumers // (16 * -(-consumers // max(64, BLOCK_CELLS // products)))) * 16
    found, odds, own = np.zeros((3, count, products)), np.zeros((products, width)), np.zeros((terms, width))
    ceiling, total, w, margin = np.zeros(width), np.zeros(width), np.zeros(width), np.zeros(width)
    for t in range(count):
        for first in range(0, consumers, width):
            clear(w)
            for k in range(terms):
                row = tastes[t, k, first : first + width]
                for i in range(len(row)):
                    own[k, i] = row[i]
            _odds(np.dot(left[t], own, odds), firms.starts[t, -1], 0, ceiling, total)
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
