"""The gradient of a weighted sum of the conditions, whose complex steps give their second derivatives.

With weights z, multipliers M on the adjoints' equations, and the names of `conditions`, a consumer adds

    Φ = Σ_j c_j Q_gj + Σ_fj M_fj (a Q_fj + ∂/∂η_j)
      = Σ_j P_j [c_j (η_j − λ_j ρ_j + a η_j n_g) + μ_j π_j − a κ_j (ρ_j + 1) + a π_j k_j] + Σ_f r_f W_f

Here c = z × tastes, π_j = 1 + a η_j and ρ_j = π_j − a m_g. λ_j and μ_j are λ and M for j's own firm g. Within a firm
K_jl = Σ_f M_fj λ_fl, κ_j = K_jj and k_j = Σ_l K_jl P_l. Last, W_f = Σ_{j∈f} c_j P_j + a Σ_j M_fj P_j.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .conditions import Block, Market, gain, load, move, new_block, product, rivals_at
from .tools import Cube, Cubes, Firms, Moves, accumulate, at, clear, entry, loops, put

N, Y, X, ON_MARGIN, K, H, ON_SLOPE, MEAN = range(8)
"""Rows of consumers' sums: n_g; Σ c η P and Σ P (c λ + a κ − 2 v) over the firm; ∂Φ/∂m_g; k_j; Σ_l K_lj π_l P_l; ∂Φ/∂a;
and Σ_j P_j ∂Φ/∂P_j."""


class Weights(NamedTuple):
    conditions: Cube
    """z, T × J × rows of tastes."""
    multipliers: Cube
    """M, T × F × J."""
    adjoint: Cube
    adjoint_moves: Cubes


class Sums(NamedTuple):
    c: Array
    r: Array
    spread: Array
    """Σ_j M_fj P_j."""
    on_rivals: Array
    """W."""
    v: Array
    """Σ_f λ_fj W_f."""
    o: Array
    """Σ_f M_fj r_f."""
    rows: Array
    spare: Array


@loops
def _between_firms(block: Block, market: Market, firms: Firms, z: Weights, sums: Sums, t: int, d: int) -> None:
    c, r, spread, on_rivals, v, o, _, spare = sums
    p, tastes, fresh, fixed = block.p, block.tastes, d == 0, spare[:0]
    product(z.conditions[t], fixed, tastes, c, spare, fresh)
    rivals_at(block, market.owner[t], z.adjoint[t], z.adjoint_moves[t, d], r, spare, fresh)
    product(z.multipliers[t], fixed, p, spread, spare, fresh)
    for f in range(r.shape[1]):
        for i in range(p.shape[2]):
            put(on_rivals, f, i, at(tastes, 0, i) * at(spread, f, i))
    for j in range(p.shape[1]):
        f = firms.of_product[t, j]
        for i in range(p.shape[2]):
            put(on_rivals, f, i, at(on_rivals, f, i) + at(c, j, i) * at(p, j, i))
    product(z.adjoint[t].T, z.adjoint_moves[t, d].T, on_rivals, v, spare, fresh)
    product(z.multipliers[t].T, fixed.T, r, o, spare, fresh)


@loops
def _firm(block: Block, own: Array, f: int, sums: Sums, local: Array, on_p: Array, q: Array, found: Array) -> None:
    """For the products `own`, fills P ∂Φ/∂P and Q, and adds ∂Φ/∂η and the firm's part of ∂Φ/∂λ_j to `found`.

    `local` has λ_j, μ_j and then K_jl, for each product j.
    """
    (p, _, m, tastes, w, _, _, markup), (c, r, _, on_rivals, v, o, rows, _) = block, sums
    width = p.shape[2]
    multiplied = False
    for j in own:
        for other in range(len(own)):
            multiplied |= at(local, j, 2 + other) != 0
    for row in (N, Y, X):
        for i in range(width):
            put(rows, row, i, 0j)
    for place in range(len(own)):
        j = own[place]
        eta, adjoint, kappa = at(markup, j, 0), at(local, j, 0), at(local, j, 2 + place)
        for i in range(width):
            put(rows, N, i, at(rows, N, i) + adjoint * at(p, j, i))
            put(rows, Y, i, at(rows, Y, i) + eta * at(c, j, i) * at(p, j, i))
        for i in range(width):
            part = at(c, j, i) * adjoint + at(tastes, 0, i) * kappa - at(v, j, i) - at(v, j, i)
            put(rows, X, i, at(rows, X, i) + at(p, j, i) * part)
        for i in range(width):
            put(q, j, i, at(p, j, i) * (1 + at(tastes, 0, i) * eta))  # π P, until the firm's last loop.
    for i in range(width):
        put(rows, ON_MARGIN, i, at(tastes, 0, i) * at(rows, X, i) - at(on_rivals, f, i))
    for place in range(len(own)):
        j = own[place]
        eta, adjoint, mu, kappa = at(markup, j, 0), at(local, j, 0), at(local, j, 1), at(local, j, 2 + place)
        for i in range(width):
            put(rows, K, i, 0j)
            put(rows, H, i, 0j)
        for other in range(0, len(own) if multiplied else 0, 2):
            # Two partners at a time halve the loads and stores. An odd last one is paired with nothing.
            k, second = own[other], min(other + 1, len(own) - 1)
            n, paired = own[second], 1.0 * (second > other)
            to_k, to_n = at(local, j, 2 + other), paired * at(local, j, 2 + second)
            from_k, from_n = at(local, k, 2 + place), paired * at(local, n, 2 + place)
            for i in range(width):
                put(rows, K, i, at(rows, K, i) + to_k * at(p, k, i) + to_n * at(p, n, i))
            for i in range(width):
                put(rows, H, i, at(rows, H, i) + from_k * at(q, k, i) + from_n * at(q, n, i))
        on_markup, on_adjoint = 0j, 0j
        for i in range(width):
            a, weighted = at(tastes, 0, i), complex(w[0, i] * p[0, j, i], w[0, i] * p[1, j, i])
            others = mu + at(v, j, i) + a * (at(rows, K, i) - kappa) + at(c, j, i) * (at(rows, N, i) - adjoint)
            on_markup += weighted * (at(c, j, i) + a * others + at(rows, ON_MARGIN, i))
            on_adjoint += weighted * (a * at(rows, Y, i) - at(c, j, i) * (1 + a * (eta - at(m, f, i))))
        put(found, j, 1, at(found, j, 1) + on_markup)
        put(found, j, 2, at(found, j, 2) + on_adjoint)
        for i in range(width):
            a, gap, k_j, v_j = at(tastes, 0, i), eta - at(m, f, i), at(rows, K, i), at(v, j, i)
            shared = at(c, j, i) * (eta * at(rows, N, i) - adjoint * gap) + mu * eta + v_j * (gap - at(m, f, i))
            shared += at(o, j, i) + k_j - kappa - kappa
            twice = a * (k_j * eta - kappa * gap)
            put(rows, K, i, shared + twice + twice)
            put(rows, H, i, a * (shared + twice + at(rows, H, i) + at(rows, Y, i) * adjoint) + mu + v_j)
        for i in range(width):
            rest = at(c, j, i) * (eta - adjoint + at(r, f, i)) + at(rows, ON_MARGIN, i) * eta
            put(on_p, j, i, at(p, j, i) * (at(rows, H, i) + rest))
        for i in range(width):
            put(rows, ON_SLOPE, i, at(rows, ON_SLOPE, i) + at(p, j, i) * at(rows, K, i))
            put(rows, MEAN, i, at(rows, MEAN, i) + at(on_p, j, i))
    for j in own:
        eta, adjoint = at(markup, j, 0), at(local, j, 0)
        for i in range(width):
            put(q, j, i, gain(at(p, j, i), at(tastes, 0, i), eta, at(m, f, i), adjoint, at(rows, N, i), at(r, f, i)))


@loops
def _within_firms(firms: Firms, z: Weights, t: int, d: int, local: Array) -> None:
    for j in range(local.shape[1]):
        g = firms.of_product[t, j]
        put(local, j, 0, complex(z.adjoint[t, g, j], z.adjoint_moves[t, d, g, j]))
        put(local, j, 1, z.multipliers[t, g, j] + 0j)
        for place in range(firms.starts[t, g], firms.starts[t, g + 1]):
            k, total = firms.order[t, place], 0j
            for f in range(z.adjoint.shape[1]):
                total += z.multipliers[t, f, j] * complex(z.adjoint[t, f, k], z.adjoint_moves[t, d, f, k])
            put(local, j, 2 + place - firms.starts[t, g], total)


@entry
def gradient(
    market: Market, firms: Firms, moves: Moves, z: Weights, directions: int, largest: int
) -> tuple[Array, Array, Array]:
    """Σ_i w_i ∂Φ, a complex step along each of the first few directions.

    First, in δ, η and the firm's own λ_j, T × D × 2 × J × 3. Then, in every λ through r alone, T × D × 2 × J × F. Then
    the imaginary part for the parameter of each direction, D × all the directions.
    """
    block, (count, products, consumers) = new_block(market, firms, moves), market.probability.shape
    p, u, m, _, w, draws, _, _ = block
    width, size, by_firm = p.shape[2], p.shape, m.shape
    spare = np.zeros((max(products, by_firm[1]), width))
    rows, on_p, q = np.zeros((2, MEAN + 1, width)), np.zeros(size), np.zeros(size)
    sums = Sums(
        np.zeros(size),
        np.zeros(by_firm),
        np.zeros(by_firm),
        np.zeros(by_firm),
        np.zeros(size),
        np.zeros(size),
        rows,
        spare,
    )
    local, weighted = np.zeros((directions, 2, products, 2 + largest)), np.zeros(by_firm)
    found, on_adjoints = (
        np.zeros((count, directions, 2, products, 3)),
        np.zeros((count, directions, 2, products, by_firm[1])),
    )
    on_theta = np.zeros((directions, len(draws)))
    for t in range(count):
        for d in range(directions):
            _within_firms(firms, z, t, d, local[d])
        for first in range(0, consumers, width):
            load(block, market, moves, t, first)
            for d in range(directions):
                move(block, market, firms, moves, t, d)
                _between_firms(block, market, firms, z, sums, t, d)
                clear(rows)
                own = found[t, d]
                for f in range(by_firm[1]):
                    members = firms.order[t, firms.starts[t, f] : firms.starts[t, f + 1]]
                    _firm(block, members, f, sums, local[d], on_p, q, own)
                    for plane in range(2):
                        for i in range(width):
                            weighted[plane, f, i] = w[0, i] * sums.on_rivals[plane, f, i]
                if d == 0:
                    accumulate(on_adjoints[t, 0, 0], np.dot(u[0], weighted[0].T))
                for plane in range(2):
                    accumulate(on_adjoints[t, d, 1], np.dot(u[plane], weighted[1 - plane].T))
                for j in range(products):
                    total, real = 0j, j < firms.starts[t, -1]
                    for i in range(width):
                        on_utility = at(on_p, j, i) - at(p, j, i) * at(rows, MEAN, i) if real else 0j
                        total += w[0, i] * on_utility
                        spare[j, i], q[1, j, i] = on_utility.imag, q[1, j, i] if real else 0.0
                    put(own, j, 0, at(own, j, 0) + total)
                by_feature, by_taste = np.dot(moves.features[t], spare[:products]), np.dot(z.conditions[t].T, q[1])
                for e in range(len(draws)):
                    slope, taste, change = moves.slopes[t, e, 0], max(market.taste_of[e], 0), 0.0
                    varies = 1.0 * (taste > 0)
                    for i in range(width):
                        part = slope * (rows[1, ON_SLOPE, i] + by_taste[0, i]) + varies * by_taste[taste, i]
                        change += w[0, i] * draws[e, i] * (by_feature[e, i] + part)
                    on_theta[d, e] += change
    return found, on_adjoints, on_theta
