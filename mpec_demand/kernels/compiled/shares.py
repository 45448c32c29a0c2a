"""The sums over products × consumers of `kernels.shares`, each in one or two passes over P."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .tiles import ADD, DEPTH, LENGTH, SET, combine, dots, scratch
from .tools import Cube, Indices, Matrix, clear, entry, loops


class Tastes(NamedTuple):
    """Along taste direction q, u_ij changes by features[t, j, feature_of[q]] draws[t, q, i]."""

    features: Cube
    draws: Cube
    feature_of: Indices


@entry
def add_product(a: Cube, b: Cube, out: Cube) -> None:
    for t in range(len(a)):
        combine(a[t], b[t], out[t], ADD)


@entry
def averages(p: Cube, weights: Matrix, values: Cube) -> Array:
    """Σ_i w_i P_ij values_ki, T × J × K."""
    count, products, consumers = p.shape
    found, weighted = np.zeros((count, products, values.shape[1])), scratch(values.shape[1], LENGTH)
    for t in range(count):
        for first in range(0, consumers, LENGTH):
            w = weights[t, first : first + LENGTH]
            for k in range(len(weighted)):
                row = values[t, k, first : first + LENGTH]
                for i in range(len(w)):
                    weighted[k, i] = w[i] * row[i]
            dots(p[t, :, first : first + LENGTH], weighted[:, : len(w)], found[t], ADD)
    return found


@entry
def changes(p: Cube, weights: Matrix, tastes: Tastes, mean: Cube, found: Cube) -> None:
    """At fixed δ, the first rows of `mean` get ū (T × · × I), and those of `found` −ds (T × · × J)."""
    (count, products, consumers), (features, draws, feature_of) = p.shape, tastes
    varied = len(feature_of)
    average, weighted = scratch(features.shape[2], LENGTH), scratch(2 * varied, LENGTH)
    sums = np.empty((products, 2 * varied))
    for t in range(count):
        for first in range(0, consumers, LENGTH):
            block, w = p[t, :, first : first + LENGTH], weights[t, first : first + LENGTH]
            combine(features[t].T, block, average, SET)
            for q in range(varied):
                draw, own, k = draws[t, q, first : first + LENGTH], mean[t, q, first : first + LENGTH], feature_of[q]
                for i in range(len(w)):
                    own[i] = average[k, i] * draw[i]
                for i in range(len(w)):
                    weighted[q, i], weighted[varied + q, i] = w[i] * draw[i], w[i] * own[i]
            dots(block, weighted[:, : len(w)], sums, ADD if first else SET)
        for q in range(varied):
            for j in range(products):
                found[t, q, j] = sums[j, varied + q] - features[t, j, feature_of[q]] * sums[j, q]


@loops
def _loadings(rows: Array, features: Array, left: Array) -> None:
    """By product: dδ along each direction, the features, and the features' products in pairs."""
    directions, terms = len(rows), features.shape[1]
    for j in range(len(features)):
        for d in range(directions):
            left[j, d] = rows[d, j]
        place = directions + terms
        for k in range(terms):
            left[j, directions + k] = features[j, k]
            for other in range(k + 1):
                left[j, place] = features[j, k] * features[j, other]
                place += 1


@entry
def second_order(
    p: Cube,
    weights: Matrix,
    tastes: Tastes,
    rows: Cube,
    mean: Cube,
    by_product: Matrix,
    by_consumer: Matrix,
    more: Cube,
) -> Array:
    """Half of the sum in `Shares.curvature`, but for the last direction.

    c = P ∘ (by_product − by_consumer) + more, and `more` may have no markets. `rows` has dδ, T × D × J.
    """
    (count, products, consumers), (features, draws, feature_of) = p.shape, tastes
    directions, varied, terms = rows.shape[1] - 1, len(feature_of), features.shape[2]
    width = directions + terms + terms * (terms + 1) // 2
    half, moments = np.zeros((directions + 1, directions + 1)), np.empty((products, 1 + varied))
    length = LENGTH // 2
    left, centred, sums = np.empty((products, width)), scratch(DEPTH, length), scratch(width, length)
    weighted = scratch(1 + varied, length)
    for t in range(count):
        _loadings(rows[t, :directions], features[t], left)
        clear(moments)
        for first in range(0, consumers, length):
            w, level = weights[t, first : first + length], by_consumer[t, first : first + length]
            size = len(w)
            for i in range(size):
                weighted[varied, i] = w[i]
            for q in range(varied):
                draw = draws[t, q, first : first + length]
                for i in range(size):
                    weighted[q, i] = w[i] * draw[i]
            for top in range(0, products, DEPTH):
                stop = min(products, top + DEPTH)
                for j in range(stop - top):
                    row, own = p[t, top + j, first : first + length], by_product[t, top + j]
                    for i in range(size):
                        centred[j, i] = row[i] * (own - level[i])
                    if len(more):
                        row = more[t, top + j, first : first + length]
                        for i in range(size):
                            centred[j, i] += row[i]
                block = centred[: stop - top, :size]
                dots(block, weighted[:, :size], moments[top:stop], ADD)
                combine(left[top:stop].T, block, sums, ADD if top else SET)
            for d in range(directions):
                for i in range(size):
                    sums[d, i] *= -w[i]
            for q in range(varied):
                draw, k = draws[t, q, first : first + length], feature_of[q]
                for i in range(size):
                    sums[q, i] -= sums[directions + k, i] * weighted[q, i]
                for r in range(q + 1):
                    high, total = max(k, feature_of[r]), 0.0
                    place = directions + terms + high * (high + 1) // 2 + min(k, feature_of[r])
                    for i in range(size):
                        total += sums[place, i] * draw[i] * weighted[r, i]
                    half[q, r] += total / 2 if q == r else total
            dots(mean[t, :directions, first : first + length], sums[:directions, :size], half, ADD)
        for d in range(directions):
            for j in range(products):
                left[j, d] *= moments[j, varied] / 2
            for j in range(products if d < varied else 0):
                left[j, d] += moments[j, d] * features[t, j, feature_of[d]]
        combine(rows[t, :directions], left[:, :directions], half, ADD)
    return half


@entry
def own_slopes(p: Cube, weights: Matrix, slopes: Cube, tastes: Cube) -> tuple[Array, Array]:
    """∂s_j/∂p_j for the price slope slopes @ tastes, and each market's weight on consumers for whom one is positive."""
    count, products, consumers = p.shape
    found, rising = np.zeros((count, products)), np.zeros(count)
    slope, highest = scratch(DEPTH, LENGTH), np.empty(LENGTH)
    for t in range(count):
        for first in range(0, consumers, LENGTH):
            w = weights[t, first : first + LENGTH]
            clear(highest)
            for top in range(0, products, DEPTH):
                combine(slopes[t, top : top + DEPTH], tastes[t, :, first : first + LENGTH], slope, SET)
                for j in range(min(DEPTH, products - top)):
                    row, total = p[t, top + j, first : first + LENGTH], 0.0
                    for i in range(len(w)):
                        total += w[i] * slope[j, i] * row[i] * (1 - row[i])
                        highest[i] = slope[j, i] if slope[j, i] > highest[i] else highest[i]
                    found[t, top + j] += total
            for i in range(len(w)):
                rising[t] += w[i] if highest[i] > 0 else 0.0
    return found, rising
