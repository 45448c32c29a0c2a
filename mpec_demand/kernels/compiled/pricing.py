"""The formulas of `kernels.pricing`, one firm at a time, for firms too small for matrix products to pay."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .tiles import ADD, SET, dots
from .tools import Cube, Firms, Matrix, Moves, clear, entry, loops


class Market(NamedTuple):
    """The price slope is a = slopes @ tastes."""

    probability: Cube
    weights: Matrix
    slopes: Cube
    tastes: Cube


@loops
def _responses(market: Market, t: int, own: Array, found: Array) -> None:
    """A = P ∘ a."""
    p, _, slopes, tastes = market
    for n in range(len(own)):
        j = own[n]
        for i in range(p.shape[2]):
            found[n, i] = 0
        for k in range(tastes.shape[1]):
            slope = slopes[t, j, k]
            if slope != 0:
                for i in range(p.shape[2]):
                    found[n, i] += slope * tastes[t, k, i] * p[t, j, i]


@loops
def _margin(p: Array, own: Array, markup: Array, found: Array) -> None:
    clear(found)
    for j in own:
        eta = markup[j]
        for i in range(len(found)):
            found[i] += eta * p[j, i]


@loops
def _invert(matrix: Array, size: int, found: Array) -> None:
    """By Gauss-Jordan elimination with pivoting. A singular matrix gives NaN."""
    for row in range(size):
        for k in range(size):
            matrix[row, size + k] = row == k
    for k in range(size):
        best = k
        for row in range(k + 1, size):
            best = row if abs(matrix[row, k]) > abs(matrix[best, k]) else best
        pivot = matrix[best, k]
        for column in range(2 * size):
            matrix[best, column], matrix[k, column] = matrix[k, column], matrix[best, column] / pivot
        for row in range(size):
            factor, target, source = matrix[row, k], matrix[row, k : 2 * size], matrix[k, k : 2 * size]
            if row != k:
                for column in range(len(target)):
                    target[column] -= factor * source[column]
    for row in range(size):
        for k in range(size):
            found[row, k] = matrix[row, size + k]


@entry
def factor(market: Market, firms: Firms, largest: int) -> tuple[Array, Array]:
    """The rows of ∂R/∂η are divided by their diagonal: that (T × J), and each firm's inverse (T × J × largest)."""
    p, w = market.probability, market.weights
    count, products, consumers = p.shape
    response, matrix = np.zeros((largest, consumers)), np.zeros((largest, 2 * largest))
    bought = np.zeros((largest, consumers))
    diagonal, inverses = np.zeros((count, products)), np.zeros((count, products, largest))
    for t in range(count):
        for f in range(firms.starts.shape[1] - 1):
            own = firms.order[t, firms.starts[t, f] : firms.starts[t, f + 1]]
            _responses(market, t, own, response)
            for n in range(len(own)):
                j, total = own[n], 0.0
                for i in range(consumers):
                    response[n, i] *= w[t, i]
                    bought[n, i] = p[t, j, i]
                    total += response[n, i]
                diagonal[t, j] = total
            dots(response[: len(own)], bought[: len(own)], matrix, SET)
            for n in range(len(own)):
                for k in range(len(own)):
                    matrix[n, k] = (n == k) - matrix[n, k] / diagonal[t, own[n]]
            _invert(matrix, len(own), inverses[t, firms.starts[t, f] :])
    return diagonal, inverses


@entry
def solve(diagonal: Matrix, inverses: Cube, firms: Firms, right: Cube, transposed: int) -> Array:
    """With ∂R/∂η, for T × K × J."""
    found = np.zeros(right.shape)
    for t in range(len(right)):
        for f in range(firms.starts.shape[1] - 1):
            first, last = firms.starts[t, f], firms.starts[t, f + 1]
            for row in range(first, last):
                for column in range(first, last):
                    j, k = firms.order[t, row], firms.order[t, column]
                    value = inverses[t, row, column - first] / diagonal[t, k]
                    j, k = (k, j) if transposed else (j, k)
                    for d in range(right.shape[1]):
                        found[t, d, j] += value * right[t, d, k]
    return found


@entry
def linearise(market: Market, firms: Firms, moves: Moves, markup: Matrix, largest: int) -> tuple[Array, Array]:
    """R (T × J), and its change along each direction at fixed markups (T × D × J)."""
    p, w, (delta, features, slopes, draws, mean) = market.probability, market.weights, moves
    count, _, consumers = p.shape
    response, gradient = np.zeros((largest, consumers)), np.zeros((largest, consumers))
    margin, moved = np.zeros(consumers), np.zeros(consumers)
    residual, change = np.zeros(markup.shape), np.zeros(delta.shape)
    for t in range(count):
        for f in range(firms.starts.shape[1] - 1):
            own = firms.order[t, firms.starts[t, f] : firms.starts[t, f + 1]]
            _responses(market, t, own, response)
            _margin(p[t], own, markup[t], margin)
            for n in range(len(own)):
                j, total = own[n], 0.0
                eta = markup[t, j]
                for i in range(consumers):
                    gradient[n, i] = w[t, i] * (p[t, j, i] + response[n, i] * (eta - margin[i]))
                    total += gradient[n, i]
                residual[t, j] = total
            for d in range(delta.shape[1] if len(own) else 0):
                for i in range(consumers):
                    moved[i] = -margin[i] * mean[t, d, i] * w[t, i]
                for j in own:
                    level, feature = markup[t, j] * delta[t, d, j], markup[t, j] * features[t, d, j]
                    for i in range(consumers):
                        moved[i] += w[t, i] * p[t, j, i] * (level + feature * draws[t, d, i])
                for n in range(len(own)):
                    j = own[n]
                    total, feature, eta = delta[t, d, j] * residual[t, j], features[t, d, j], markup[t, j]
                    for i in range(consumers):
                        total += gradient[n, i] * (feature * draws[t, d, i] - mean[t, d, i]) - response[n, i] * moved[i]
                    change[t, d, j], sloped = total, 0.0
                    if slopes[t, d, j] != 0:
                        for i in range(consumers):
                            sloped += w[t, i] * p[t, j, i] * (eta - margin[i]) * draws[t, d, i]
                        change[t, d, j] += slopes[t, d, j] * sloped
    return residual, change


@entry
def curvature(
    market: Market,
    firms: Firms,
    moves: Moves,
    markup: Matrix,
    tangent: Cube,
    kappa: Matrix,
    carried: Cube,
    largest: int,
) -> Array:
    """Half the curvature of κ'R at fixed log P, but for the last direction. `carried` gets its slope in log P."""
    p, w, (delta, features, slopes, draws, mean) = market.probability, market.weights, moves
    (count, _, consumers), directions = p.shape, delta.shape[1] - 1
    response, half = np.zeros((largest, consumers)), np.zeros((directions, directions))
    margin, pull, change = np.zeros(consumers), np.zeros(consumers), np.zeros(consumers)
    margins, pulls = np.zeros((directions, consumers)), np.zeros((directions, consumers))
    for t in range(count):
        for f in range(firms.starts.shape[1] - 1):
            own = firms.order[t, firms.starts[t, f] : firms.starts[t, f + 1]]
            if len(own) == 0:
                continue
            _responses(market, t, own, response)
            _margin(p[t], own, markup[t], margin)
            clear(pull)
            clear(margins)
            clear(pulls)
            for n in range(len(own)):
                k = kappa[t, own[n]]
                for i in range(consumers):
                    pull[i] += k * response[n, i]
            for n in range(len(own)):
                j = own[n]
                k, eta = kappa[t, j], markup[t, j]
                for i in range(consumers):
                    carried[t, j, i] += k * response[n, i] * (eta - margin[i]) + p[t, j, i] * (k - pull[i] * eta)
                for d in range(directions):
                    level, feature, slope = delta[t, d, j], features[t, d, j], k * slopes[t, d, j]
                    step, moved = tangent[t, d, j], 0.0
                    for i in range(consumers):
                        change[i] = level + feature * draws[t, d, i] - mean[t, d, i]
                        margins[d, i] += p[t, j, i] * (eta * change[i] + step)
                    for i in range(consumers):
                        part = w[t, i] * (k * response[n, i] * change[i] + slope * p[t, j, i] * draws[t, d, i])
                        pulls[d, i] -= part
                        moved += part - w[t, i] * p[t, j, i] * pull[i] * change[i]
                    for e in range(directions):
                        half[d, e] += moved * tangent[t, e, j]
                        if slopes[t, e, j] != 0:
                            total = 0.0
                            for i in range(consumers):
                                total += w[t, i] * p[t, j, i] * (eta - margin[i]) * change[i] * draws[t, e, i]
                            half[d, e] += k * slopes[t, e, j] * total
            dots(pulls, margins, half, ADD)
    return half
