"""The formulas of `kernels.pricing`, one firm at a time, for firms too small for BLAS to pay."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .tiles import ADD, SET, combine, dots, scratch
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


@loops
def _basis(moves: Moves, t: int, found: Array) -> None:
    """The rows of which each change in log P is made: every direction's draws, then its ū, and last a row of ones."""
    directions = len(found) // 2
    for d in range(directions):
        for i in range(moves.draws.shape[2]):
            found[d, i], found[directions + d, i] = moves.draws[t, d, i], moves.mean[t, d, i]
    for i in range(moves.draws.shape[2]):
        found[-1, i] = 1


@loops
def _add_log_change(m: Array, basis: Array, moves: Moves, t: int, found: Array) -> None:
    """Σ_i M_ji e_ij along each direction (D × J), for the change e in log P."""
    directions, sums = len(basis) // 2, np.empty((len(m), len(basis)))
    dots(m, basis, sums, SET)
    for d in range(directions):
        for j in range(len(m)):
            level, feature = moves.delta[t, d, j] * sums[j, -1], moves.features[t, d, j] * sums[j, d]
            found[d, j] += level + feature - sums[j, directions + d]


@loops
def _over_products(loadings: Array, rows: Array, total: Array, basis: Array, sums: Array) -> None:
    """The first D rows of `sums` become (levels + draws ∘ features) @ rows − ū ∘ total, for those two `loadings`."""
    directions = len(basis) // 2
    combine(loadings, rows, sums, SET)
    for d in range(directions):
        own, varied, draw, mean = sums[d], sums[directions + d], basis[d], basis[directions + d]
        for i in range(len(total)):
            own[i] += varied[i] * draw[i] - mean[i] * total[i]


@entry
def linearise(market: Market, firms: Firms, moves: Moves, markup: Matrix, largest: int) -> tuple[Array, Array]:
    """R (T × J), and its change along each direction at fixed markups (T × D × J)."""
    p, w, (delta, features, slopes, draws, _) = market.probability, market.weights, moves
    (count, products, consumers), directions = p.shape, delta.shape[1]
    response, bought, gradient = scratch(largest, consumers), scratch(largest, consumers), scratch(products, consumers)
    basis, moved = scratch(2 * directions + 1, consumers), scratch(2 * directions, consumers)
    margin, loadings, lost = np.zeros(consumers), np.zeros((2 * directions, largest)), np.zeros((largest, directions))
    residual, change = np.zeros(markup.shape), np.zeros(delta.shape)
    for t in range(count):
        _basis(moves, t, basis)
        for f in range(firms.starts.shape[1] - 1):
            own = firms.order[t, firms.starts[t, f] : firms.starts[t, f + 1]]
            if len(own) == 0:
                continue
            _responses(market, t, own, response)
            _margin(p[t], own, markup[t], margin)
            for n in range(len(own)):
                j, total = own[n], 0.0
                eta, row, a, b, g = markup[t, j], p[t, j], response[n], bought[n], gradient[j]
                for i in range(consumers):
                    weighted = a[i] * w[t, i]
                    a[i], b[i], g[i] = weighted, row[i], w[t, i] * row[i] + weighted * (eta - margin[i])
                    total += g[i]
                residual[t, j] = total
                for d in range(directions):
                    loadings[d, n], loadings[directions + d, n] = eta * delta[t, d, j], eta * features[t, d, j]
                    if slopes[t, d, j] != 0:
                        sloped = 0.0
                        for i in range(consumers):
                            sloped += w[t, i] * row[i] * (eta - margin[i]) * draws[t, d, i]
                        change[t, d, j] = slopes[t, d, j] * sloped
            _over_products(loadings[:, : len(own)], bought[: len(own), :consumers], margin, basis, moved)
            dots(response[: len(own), :consumers], moved[:directions], lost, SET)
            for d in range(directions):
                for n in range(len(own)):
                    change[t, d, own[n]] -= lost[n, d]
        _add_log_change(gradient[: firms.starts[t, -1], :consumers], basis, moves, t, change[t])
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
    p, w, (delta, features, slopes, draws, _) = market.probability, market.weights, moves
    (count, products, consumers), directions = p.shape, delta.shape[1] - 1
    response, bought = scratch(largest, consumers), scratch(largest, consumers)
    by_markup, by_slope = scratch(products, consumers), scratch(products, consumers)
    margins, pulls = scratch(2 * directions, consumers), scratch(2 * directions, consumers)
    basis, margin, pull = scratch(2 * directions + 1, consumers), np.zeros(consumers), np.zeros(consumers)
    on_margin, on_pull = np.zeros((2 * directions, largest)), np.zeros((2 * directions, largest))
    half, moved = np.zeros((directions, directions)), np.zeros((directions, products))
    for t in range(count):
        size = firms.starts[t, -1]
        _basis(moves, t, basis)
        clear(moved)
        for f in range(firms.starts.shape[1] - 1):
            own = firms.order[t, firms.starts[t, f] : firms.starts[t, f + 1]]
            if len(own) == 0:
                continue
            _responses(market, t, own, response)
            _margin(p[t], own, markup[t], margin)
            clear(pull)
            for n in range(len(own)):
                k, a, b, row = kappa[t, own[n]], response[n], bought[n], p[t, own[n]]
                for i in range(consumers):
                    pull[i] += k * a[i]
                    b[i] = row[i]
            for n in range(len(own)):
                j = own[n]
                k, eta, a, b = kappa[t, j], markup[t, j], response[n], bought[n]
                for i in range(consumers):
                    carried[t, j, i] += k * a[i] * (eta - margin[i]) + b[i] * (k - pull[i] * eta)
                for i in range(consumers):
                    by_markup[j, i] = w[t, i] * (k * a[i] - b[i] * pull[i])
                for i in range(consumers):
                    by_slope[j, i] = w[t, i] * k * b[i] * (eta - margin[i])
                for d in range(directions):
                    level, feature = delta[t, d, j], features[t, d, j]
                    on_margin[d, n], on_margin[directions + d, n] = eta * level + tangent[t, d, j], eta * feature
                    on_pull[d, n], on_pull[directions + d, n] = k * level, k * feature
            _over_products(on_margin[:, : len(own)], bought[: len(own), :consumers], margin, basis, margins)
            _over_products(on_pull[:, : len(own)], response[: len(own), :consumers], pull, basis, pulls)
            for d in range(directions):
                for n in range(len(own)):
                    slope = kappa[t, own[n]] * slopes[t, d, own[n]]
                    if slope != 0:
                        total = 0.0
                        for i in range(consumers):
                            direct = slope * bought[n, i] * draws[t, d, i]
                            pulls[d, i] += direct
                            total += w[t, i] * direct
                        moved[d, own[n]] = total
                for i in range(consumers):
                    pulls[d, i] *= -w[t, i]
            dots(pulls[:directions, :consumers], margins[:directions], half, ADD)
        _add_log_change(by_markup[:size, :consumers], basis, moves, t, moved)
        dots(moved, tangent[t, :directions], half, ADD)
        for e in range(directions):
            sloped = 0
            for j in range(size):
                sloped += slopes[t, e, j] != 0
            if sloped:  # Few directions move the price slope. `by_markup` is free by now, and serves as room.
                for j in range(size):
                    for i in range(consumers):
                        by_markup[j, i] = slopes[t, e, j] * by_slope[j, i] * draws[t, e, i]
                clear(moved)
                _add_log_change(by_markup[:size, :consumers], basis, moves, t, moved)
                for d in range(directions):
                    for j in range(size):
                        half[d, e] += moved[d, j]
    return half
