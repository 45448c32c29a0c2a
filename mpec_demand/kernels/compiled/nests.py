"""A nested logit's probabilities, and the first two derivatives of its shares.

Write v = u / (1 − ρ) and V = log Σ exp v for a nest. Then log P = v − ρV − L, where L is the inclusive value of all.
Each nest's utilities are measured from its own inclusive value, so that at the point itself v = log q and V = 0.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .tiles import ADD, SET, combine, dots
from .tools import Cube, Firms, Matrix, clear, entry, exp, loops

BLOCK = 256
"""The consumers that are worked on together."""


class Market(NamedTuple):
    """`nests` lists products as `Firms` does, and `within` is q, the probability of a product given its nest."""

    nests: Firms
    rho: Matrix
    weights: Matrix
    probability: Cube
    within: Cube
    log_within: Cube


class Moves(NamedTuple):
    """Along direction d, u_ij changes by delta[t, d, j] + features[t, d, j] draws[t, d, i], and ρ by rho[t, d, j]."""

    delta: Cube
    features: Cube
    draws: Cube
    rho: Cube


@loops
def _members(nests: Firms, t: int, g: int) -> Array:
    return nests.order[t, nests.starts[t, g] : nests.starts[t, g + 1]]


@loops
def _within(market: Market, t: int, own: Array, value: Array, total: Array) -> None:
    """One nest's utilities become log q, and `value` its inclusive value."""
    q, v, spread = market.within[t], market.log_within[t], 1 - market.rho[t, own[0]]
    for i in range(len(value)):
        value[i], total[i] = -np.inf, 0
    for j in own:
        for i in range(len(value)):
            value[i] = v[j, i] if v[j, i] > value[i] else value[i]
    for j in own:
        for i in range(len(value)):
            v[j, i] = (v[j, i] - value[i]) / spread
            q[j, i] = exp(709.0 if v[j, i] > 709 else v[j, i])
            total[i] += q[j, i]
    for j in own:
        for i in range(len(value)):
            q[j, i] /= total[i]
    for i in range(len(value)):
        total[i] = np.log(total[i])
        value[i] += spread * total[i]
    for j in own:
        for i in range(len(value)):
            v[j, i] -= total[i]


@entry
def probabilities(left: Cube, tastes: Cube, market: Market) -> Array:
    """Fills in the market's last three arrays, which start at zero, for u = left @ tastes. Returns L."""
    (count, _, consumers), nests = market.probability.shape, market.nests
    inclusive, values = np.zeros((count, consumers)), np.zeros((nests.starts.shape[1] - 1, consumers))
    total = np.zeros(consumers)
    for t in range(count):
        combine(left[t, : nests.starts[t, -1]], tastes[t], market.log_within[t], SET)
        top, used = inclusive[t], nests.of_product[t, nests.order[t, nests.starts[t, -1] - 1]] + 1
        for g in range(used):
            _within(market, t, _members(nests, t, g), values[g], total)
            for i in range(consumers):
                top[i] = values[g, i] if values[g, i] > top[i] else top[i]
        for i in range(consumers):
            total[i] = exp(-top[i])
        for g in range(used):
            for i in range(consumers):
                values[g, i] = exp(values[g, i] - top[i])
                total[i] += values[g, i]
        for j in range(nests.starts[t, -1]):
            of_nest = values[nests.of_product[t, j]]
            for i in range(consumers):
                market.probability[t, j, i] = market.within[t, j, i] * of_nest[i] / total[i]
        for i in range(consumers):
            top[i] += np.log(total[i])
    return inclusive


@loops
def _change(market: Market, moves: Moves, t: int, d: int, j: int, first: int, found: Array, mean: Array) -> None:
    """dv = (du + v dρ) / (1 − ρ), for a block of consumers. `mean` gathers dV = Σ q dv."""
    scale, stop = 1 / (1 - market.rho[t, j]), first + BLOCK
    level, feature, rho = scale * moves.delta[t, d, j], scale * moves.features[t, d, j], scale * moves.rho[t, d, j]
    draws, v, q = moves.draws[t, d, first:stop], market.log_within[t, j, first:stop], market.within[t, j, first:stop]
    for i in range(len(v)):
        change = level + feature * draws[i] + rho * v[i]
        found[i] = change
        mean[i] += q[i] * change


@entry
def changes(market: Market, moves: Moves) -> Array:
    """ds = Σ_i w_i P (dv − ρ dV − dL), T × D × J, where dL = Σ_j P_ij (1 − ρ) dV."""
    (count, directions, products), nests, p = moves.delta.shape, market.nests, market.probability
    found, change = np.zeros(moves.delta.shape), np.zeros((products, BLOCK))
    mean, whole = np.zeros(BLOCK), np.zeros(BLOCK)
    for t in range(count):
        for first in range(0, p.shape[2], BLOCK):
            w = market.weights[t, first : first + BLOCK]
            for d in range(directions):
                clear(whole)
                for g in range(nests.starts.shape[1] - 1):
                    clear(mean)
                    for j in _members(nests, t, g):
                        _change(market, moves, t, d, j, first, change[j], mean)
                    for j in _members(nests, t, g):
                        row, rho = p[t, j, first : first + BLOCK], market.rho[t, j]
                        for i in range(len(w)):
                            change[j, i] -= rho * mean[i]
                            whole[i] += row[i] * (1 - rho) * mean[i]
                for j in range(nests.starts[t, -1]):
                    row, total = p[t, j, first : first + BLOCK], 0.0
                    for i in range(len(w)):
                        total += w[i] * row[i] * (change[j, i] - whole[i])
                    found[t, d, j] += total
    return found


@loops
def _add_weighted(p: Array, w: Array, factor: float, total: Array) -> None:
    for i in range(len(w)):
        total[i] += factor * w[i] * p[i]


@entry
def curvature(market: Market, moves: Moves, multipliers: Matrix) -> Array:
    """Half the curvature of λ's, D × D.

    With h_j = w λ_j P_j, it is Σ_j h_j (d log P_j d log P_j + d² log P_j). `inside` and `overall` are the sums of h
    over a nest and over all. `on_value` is the coefficient of a nest's d²[(1 − ρ) V], and `on_sum` that of its d²V.
    """
    (count, directions, _), nests, p = moves.delta.shape, market.nests, market.probability
    half, by_direction, by_consumer = (
        np.zeros((directions, directions)),
        np.zeros((6, directions, BLOCK)),
        np.zeros((5, BLOCK)),
    )
    change, weighted, mean, pulled = by_direction[0], by_direction[1], by_direction[2], by_direction[3]
    whole, all_pulled = by_direction[4], by_direction[5]
    overall, inside, bought = by_consumer[0], by_consumer[1], by_consumer[2]
    on_value, on_sum = by_consumer[3], by_consumer[4]
    for t in range(count):
        for first in range(0, p.shape[2], BLOCK):
            w = market.weights[t, first : first + BLOCK]
            size = len(w)
            clear(overall)
            clear(by_direction[4:])
            for j in range(nests.starts[t, -1]):
                _add_weighted(p[t, j, first:], w, multipliers[t, j], overall)
            for g in range(nests.starts.shape[1] - 1):
                own = _members(nests, t, g)
                if len(own) == 0:
                    continue
                rho = market.rho[t, own[0]]
                clear(by_consumer[1:3])
                clear(by_direction[2:4])
                for j in own:
                    _add_weighted(p[t, j, first:], w, multipliers[t, j], inside)
                    for i in range(size):
                        bought[i] += p[t, j, first + i]
                for i in range(size):
                    on_value[i] = inside[i] - overall[i] * bought[i]
                    on_sum[i] = (1 - rho) * on_value[i] - inside[i]
                for j in own:
                    row, q, factor = p[t, j, first:], market.within[t, j, first:], multipliers[t, j]
                    for d in range(directions):
                        _change(market, moves, t, d, j, first, change[d], mean[d])
                        for i in range(size):
                            part = factor * w[i] * row[i] * change[d, i]
                            pulled[d, i] += part
                            weighted[d, i] = 0.5 * (part + on_sum[i] * q[i] * change[d, i])
                    dots(change[:, :size], weighted[:, :size], half, ADD)
                for d in range(directions):
                    with_rho = 0.0
                    for i in range(size):
                        square = rho**2 * inside[i] - on_sum[i] - (1 - rho) ** 2 * overall[i] * bought[i]
                        weighted[d, i] = 0.5 * square * mean[d, i] - rho * pulled[d, i]
                        with_rho += (pulled[d, i] + on_sum[i] * mean[d, i]) / (1 - rho) - on_value[i] * mean[d, i]
                    for i in range(size):
                        whole[d, i] += bought[i] * (1 - rho) * mean[d, i]
                        all_pulled[d, i] += pulled[d, i] - rho * inside[i] * mean[d, i]
                    for e in range(directions):
                        half[d, e] += with_rho * moves.rho[t, e, own[0]]
                dots(mean[:, :size], weighted[:, :size], half, ADD)
            for d in range(directions):
                for i in range(size):
                    weighted[d, i] = overall[i] * whole[d, i] - all_pulled[d, i]
            dots(whole[:, :size], weighted[:, :size], half, ADD)
    return half
