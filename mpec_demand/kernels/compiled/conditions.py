"""The conditions for characteristics, for Bertrand and a logit with one price slope a for each consumer.

For one consumer, with m_f = Σ_{l∈f} P_l η_l and product j in firm g, firm f's Lagrangian Π_f − λ_f'R has

    ∂/∂u_j = Q_fj = P_j [1{j∈f} η_j − λ_fj (1 + a (η_j − m_g)) + a η_j n_fg + r_f]
    ∂/∂η_j = P_j [1{j∈f} − a λ_fj + a n_fg]

where n_fg = Σ_{l∈g} λ_fl P_l, r_f = Σ_l λ_fl U_l − m_f, and U_j = P_j (1 + a (η_j − 2 m_g)). The adjoints make its
derivative in price, a Q + ∂/∂η, sum to zero over consumers. Derivatives along each direction are by complex steps, and
consumers go in blocks that fit the cache.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .tools import (
    STEP,
    Cube,
    Cubes,
    Firms,
    IndexMatrix,
    Indices,
    Matrix,
    Moves,
    accumulate,
    at,
    clear,
    entry,
    loops,
    put,
)


class Market(NamedTuple):
    probability: Cube
    weights: Matrix
    tastes: Cube
    """T × rows × I: the price slope, ones, and each random coefficient."""
    markup: Matrix
    markup_moves: Cube
    taste_of: Indices
    """The row of `tastes` that each direction's draws are added to, or −1."""
    owner: IndexMatrix
    """The firm of each adjoint."""
    adjoint_of: IndexMatrix
    """That of each product's firm, or −1 if its conditions are not wanted."""
    block_cells: int


class Block(NamedTuple):
    """Some of one market's consumers, a step along one direction."""

    p: Array
    u: Array
    m: Array
    tastes: Array
    w: Array
    draws: Array
    mean: Array
    markup: Array


@loops
def new_block(market: Market, firms: Firms, moves: Moves) -> Block:
    products, consumers = market.probability.shape[1:]
    count = -(-consumers // max(32, market.block_cells // products))
    width, directions = -(-consumers // (16 * count)) * 16, moves.draws.shape[1]
    return Block(
        np.zeros((2, products, width)),
        np.zeros((2, products, width)),
        np.zeros((2, firms.starts.shape[1] - 1, width)),
        np.zeros((2, market.tastes.shape[1], width)),
        np.zeros((1, width)),
        np.zeros((directions, width)),
        np.zeros((directions, width)),
        np.zeros((2, products, 1)),
    )


@loops
def _copy(source: Array, first: int, target: Array) -> None:
    count = min(target.shape[1], source.shape[1] - first)
    for row in range(len(target)):
        for i in range(count):
            target[row, i] = source[row, np.uint64(first + i)]
        for i in range(count, target.shape[1]):
            target[row, i] = 0


@loops
def load(block: Block, market: Market, moves: Moves, t: int, first: int) -> None:
    _copy(market.probability[t], first, block.p[0])
    _copy(market.tastes[t], first, block.tastes[0])
    _copy(market.weights[t : t + 1], first, block.w)
    _copy(moves.draws[t], first, block.draws)
    _copy(moves.mean[t], first, block.mean)


@loops
def move(block: Block, market: Market, firms: Firms, moves: Moves, t: int, d: int) -> None:
    p, u, m, tastes, _, draws, mean, markup = block
    clear(m)
    for row in range(tastes.shape[1]):
        size = STEP * (moves.slopes[t, d, 0] if row == 0 else 1.0 * (row == market.taste_of[d]))
        for i in range(p.shape[2]):
            tastes[1, row, i] = size * draws[d, i]
    for j in range(p.shape[1]):
        delta, feature, g = moves.delta[t, d, j], moves.features[t, d, j], firms.of_product[t, j]
        eta = complex(market.markup[t, j], STEP * market.markup_moves[t, d, j])
        put(markup, j, 0, eta)
        for i in range(p.shape[2]):
            p[1, j, i] = change = p[0, j, i] * (STEP * (delta + feature * draws[d, i] - mean[d, i]))
            put(m, g, i, at(m, g, i) + complex(p[0, j, i], change) * eta)
    for j in range(p.shape[1]):
        eta, g = at(markup, j, 0), firms.of_product[t, j]
        for i in range(p.shape[2]):
            put(u, j, i, at(p, j, i) * (1 + at(tastes, 0, i) * (eta - at(m, g, i) - at(m, g, i))))


@loops
def _by_price(
    block: Block, firms: Firms, t: int, sloped: Array, rows: Array, within: Array, own: Array, times: Array
) -> None:
    """Adds the part of (dR/dp)' that lies within firms, and Σ_i w_i P_ij (1 + a_i η_j). `sloped` becomes w a P.

    If `times` is one adjoint, only that part's product with it is added, which is quicker.
    """
    p, u, _, tastes, w, _, _, markup = block
    for f in range(firms.starts.shape[1] - 1):
        first, last = firms.starts[t, f], firms.starts[t, f + 1]
        clear(rows)
        for place in range(first, last if len(times) == 1 else first):
            j = firms.order[t, place]
            for i in range(p.shape[2]):
                put(rows, 1, i, at(rows, 1, i) + complex(times[0, j] * p[0, j, i], times[0, j] * p[1, j, i]))
        for place in range(first, last):
            j = firms.order[t, place]
            eta, diagonal, direct = at(markup, j, 0), 0j, 0j
            for i in range(p.shape[2]):
                weighted = complex(w[0, i] * p[0, j, i], w[0, i] * p[1, j, i])
                put(sloped, j, i, weighted * at(tastes, 0, i))
                direct += weighted + at(sloped, j, i) * eta
            for i in range(p.shape[2]):
                a = at(tastes, 0, i)
                put(rows, 0, i, at(sloped, j, i) * (1 + a * eta))
                diagonal += at(sloped, j, i) + at(sloped, j, i) + at(rows, 0, i) + w[0, i] * a * at(u, j, i)
            put(own, j, 0, at(own, j, 0) + direct)
            if len(times) == 1:
                total = 0.5 * times[0, j] * diagonal
                for i in range(p.shape[2]):
                    total -= at(rows, 0, i) * at(rows, 1, i)
                put(within, j, 0, at(within, j, 0) + total)
                continue
            for other in range(first, last):
                k = firms.order[t, other]
                total = 0.5 * diagonal if k == j else 0j
                for i in range(p.shape[2]):
                    total -= at(rows, 0, i) * at(p, k, i)
                put(within, j, other - first, at(within, j, other - first) + total)


@loops
def product(value: Array, tangent: Array, planes: Array, found: Array, spare: Array, fresh: bool) -> None:
    """(value + i tangent) @ planes. Its real part is the same for all directions, so it is made only when `fresh`."""
    if fresh:
        np.dot(value, planes[0], found[0])
    np.dot(value, planes[1], found[1])
    if tangent.size:
        accumulate(found[1], np.dot(tangent, planes[0], spare[: found.shape[1]]))


@loops
def rivals_at(
    block: Block, owner: Array, value: Array, tangent: Array, found: Array, spare: Array, fresh: bool
) -> None:
    """r_f, for adjoints given as C × J."""
    product(value, tangent, block.u, found, spare, fresh)
    for plane in range(1 - fresh, 2):
        for c in range(len(owner)):
            f = owner[c]
            for i in range(found.shape[2]):
                found[plane, c, i] -= block.m[plane, f, i]


@entry
def adjoint_equations(market: Market, firms: Firms, moves: Moves, largest: int) -> tuple[Array, Array]:
    """Minus (dR/dp)', T × J × J, and minus each firm's dΠ/dp, T × J × F. No firm has more than `largest` products."""
    block, (count, products, consumers) = new_block(market, firms, moves), market.probability.shape
    sloped, rows = np.zeros(block.p.shape), np.zeros((2, 2, block.p.shape[2]))
    matrix, direct = np.zeros((count, products, products)), np.zeros((count, products, block.m.shape[1]))
    within, own = np.zeros((count, 2, products, largest)), np.zeros((count, 2, products, 1))
    for t in range(count):
        for first in range(0, consumers, block.p.shape[2]):
            load(block, market, moves, t, first)
            move(block, market, firms, moves, t, 0)
            _by_price(block, firms, t, sloped, rows, within[t], own[t], market.markup[:0])
            accumulate(matrix[t], np.dot(sloped[0], block.u[0].T))
            accumulate(direct[t], np.dot(sloped[0], block.m[0].T))
        for j in range(products):
            f = firms.of_product[t, j]
            direct[t, j, f] -= own[t, 0, j, 0]
            for place in range(firms.starts[t, f], firms.starts[t, f + 1]):
                matrix[t, j, firms.order[t, place]] -= within[t, 0, j, place - firms.starts[t, f]]
    return matrix, direct


@entry
def adjoint_changes(market: Market, firms: Firms, moves: Moves, adjoint: Cube, largest: int) -> tuple[Array, Array]:
    """The change in dΠ/dp − (dR/dp)'λ at these adjoints (T × D × J × C), and in the blocks within firms, times STEP."""
    block, (count, products, consumers) = new_block(market, firms, moves), market.probability.shape
    directions, columns, width = moves.draws.shape[1], adjoint.shape[1], block.p.shape[2]
    sloped, rows, rivals = np.zeros(block.p.shape), np.zeros((2, 2, width)), np.zeros((2, columns, width))
    found, spare = np.zeros((count, directions, products, columns)), np.zeros((products, columns))
    within, own = np.zeros((count, directions, 2, products, largest)), np.zeros((directions, 2, products, 1))
    focused = columns < block.m.shape[1]
    for t in range(count):
        clear(own)
        for first in range(0, consumers, width):
            load(block, market, moves, t, first)
            for d in range(directions):
                move(block, market, firms, moves, t, d)
                _by_price(block, firms, t, sloped, rows, within[t, d], own[d], adjoint[t, : int(focused)])
                rivals_at(block, market.owner[t], adjoint[t], spare[:0], rivals, spare, d == 0)
                for plane in range(2):
                    accumulate(found[t, d], np.dot(sloped[plane], rivals[1 - plane].T, spare))
        for d in range(directions):
            for j in range(products):
                f = firms.of_product[t, j]
                if market.adjoint_of[t, j] >= 0:
                    found[t, d, j, market.adjoint_of[t, j]] += own[d, 1, j, 0]
                if focused:
                    found[t, d, j, 0] -= within[t, d, 1, j, 0]
                    continue
                for place in range(firms.starts[t, f], firms.starts[t, f + 1]):
                    change, k = within[t, d, 1, j, place - firms.starts[t, f]], firms.order[t, place]
                    for c in range(columns):
                        found[t, d, j, c] -= change * adjoint[t, c, k]
    return found, within


@loops
def gain(p: complex, a: complex, eta: complex, m: complex, adjoint: complex, n: complex, r: complex) -> complex:
    """Q for the product's own firm."""
    return p * (eta - adjoint * (1 + a * (eta - m)) + a * eta * n + r)


@entry
def marginal_profits(market: Market, firms: Firms, moves: Moves, adjoint: Cube, adjoint_moves: Cubes) -> Array:
    """Σ_i w_i Q_ij times each row of tastes, T × D × 2 × J × rows. Imaginary parts, given and returned, have STEP."""
    block, (count, products, consumers) = new_block(market, firms, moves), market.probability.shape
    p, _, m, tastes, w, _, _, markup = block
    directions, width = moves.draws.shape[1], p.shape[2]
    rivals, spare = np.zeros((2, adjoint.shape[1], width)), np.zeros((adjoint.shape[1], width))
    found, rows = np.zeros((count, directions, 2, products, tastes.shape[1])), np.zeros((2, 2, width))
    for t in range(count):
        for first in range(0, consumers, width):
            load(block, market, moves, t, first)
            for d in range(directions):
                move(block, market, firms, moves, t, d)
                rivals_at(block, market.owner[t], adjoint[t], adjoint_moves[t, d], rivals, spare, d == 0)
                sums = found[t, d]
                for c in range(adjoint.shape[1]):
                    f = market.owner[t, c]
                    clear(rows)
                    for place in range(firms.starts[t, f], firms.starts[t, f + 1]):
                        j = firms.order[t, place]
                        own = complex(adjoint[t, c, j], adjoint_moves[t, d, c, j])
                        for i in range(width):
                            put(rows, 0, i, at(rows, 0, i) + own * at(p, j, i))
                    for place in range(firms.starts[t, f], firms.starts[t, f + 1]):
                        j = firms.order[t, place]
                        own, eta = complex(adjoint[t, c, j], adjoint_moves[t, d, c, j]), at(markup, j, 0)
                        for i in range(width):
                            a, n, r = at(tastes, 0, i), at(rows, 0, i), at(rivals, c, i)
                            put(rows, 1, i, gain(w[0, i] * at(p, j, i), a, eta, at(m, f, i), own, n, r))
                        for k in range(tastes.shape[1]):
                            total = 0j
                            for i in range(width):
                                total += at(rows, 1, i) * at(tastes, k, i)
                            put(sums, j, k, at(sums, j, k) + total)
    return found
