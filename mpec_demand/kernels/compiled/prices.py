"""Bertrand's conditions at any prices, and the iteration that solves them, for `kernels.logit_prices`."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .logit import fill_odds
from .tools import Cube, Firms, Indices, Matrix, clear, entry, loops

BLOCK_CELLS = 2**14
MEMORY = 6


class Market(NamedTuple):
    """u = left @ tastes. The last row of tastes is the price slope, and the last column of left the change in price."""

    left: Cube
    tastes: Cube
    weights: Matrix
    firms: Firms


class Game(NamedTuple):
    observed: Matrix
    """The prices from which the change is measured."""
    costs: Matrix
    free: Matrix
    price_scale: float


@loops
def _workspace(market: Market) -> Array:
    (_, products, terms), consumers = market.left.shape, market.tastes.shape[2]
    width = -(-consumers // (16 * -(-consumers // max(64, BLOCK_CELLS // products)))) * 16
    return np.zeros((products + terms + 4, width))


@loops
def _conditions(market: Market, t: int, markup: Array, found: Array, space: Array) -> None:
    """One market's shares, R and Λ."""
    left, tastes, weights, firms = market
    (_, products, terms), width = left.shape, space.shape[1]
    odds, own = space[:products], space[products:-4]
    ceiling, total, w, margin = space[-4], space[-3], space[-2], space[-1]
    clear(found)
    for first in range(0, tastes.shape[2], width):
        clear(w)
        for k in range(terms):
            row = tastes[t, k, first : first + width]
            for i in range(len(row)):
                own[k, i] = row[i]
        fill_odds(left[t, : firms.starts[t, -1]], own, odds, 0, ceiling, total)
        row = weights[t, first : first + width]
        for i in range(len(row)):
            total[i] = 1 / total[i]
            w[i] = row[i] * total[i]
        for f in range(firms.starts.shape[1] - 1):
            clear(margin)
            for place in range(firms.starts[t, f], firms.starts[t, f + 1]):
                j = firms.order[t, place]
                eta = markup[j]
                for i in range(width):
                    margin[i] += eta * odds[j, i] * total[i]
            for place in range(firms.starts[t, f], firms.starts[t, f + 1]):
                j, share, slope, lost = firms.order[t, place], 0.0, 0.0, 0.0
                for i in range(width):
                    weighted = w[i] * odds[j, i]
                    share += weighted
                    slope += weighted * own[terms - 1, i]
                    lost += weighted * own[terms - 1, i] * margin[i]
                found[0, j] += share
                found[1, j] += share + markup[j] * slope - lost
                found[2, j] += slope


@entry
def conditions(market: Market, markup: Matrix, wanted: Indices) -> Array:
    """The shares, R and Λ (T × 3 × J). Only the `wanted` markets are worked out."""
    found, space = np.zeros((len(markup), 3, markup.shape[1])), _workspace(market)
    for t in wanted:
        _conditions(market, t, markup[t], found[t], space)
    return found


@loops
def _step(market: Market, game: Game, t: int, price: Array, change: Array, found: Array, space: Array) -> float:
    """As `PriceGame.step`. The error is NaN if the step is undefined."""
    for j in range(len(price)):
        market.left[t, j, -1], change[j] = price[j] - game.observed[t, j], price[j] - game.costs[t, j]
    _conditions(market, t, change, found, space)
    clear(change)
    error, total = 0.0, 0.0
    for j in range(len(price)):
        if game.free[t, j]:
            limit, step = abs(price[j]) + game.price_scale, found[1, j] / abs(found[2, j])
            change[j] = limit if step > limit else -limit if step < -limit else step
            size = abs(found[1, j] / found[0, j])
            error, total = max(error, size if size < np.inf else np.inf), total + change[j]
    return error if np.isfinite(total) else np.nan


@loops
def _mixing(differences: Array, change: Array, system: Array) -> None:
    """The last column of `system` gets the least-squares coefficients of the change on the differences."""
    for a in range(MEMORY):
        for b in range(MEMORY + 1):
            other, total = differences[b] if b < MEMORY else change, 0.0
            for j in range(len(change)):
                total += differences[a, j] * other[j]
            system[a, b] = total * (1 + 1e-12) + 1e-100 if a == b else total
    for a in range(MEMORY):
        for b in range(MEMORY, a - 1, -1):
            system[a, b] /= system[a, a]
            for row in range(MEMORY):
                system[row, b] -= (row != a) * system[row, a] * system[a, b]


@entry
def mix(market: Market, game: Game, best: Matrix, tolerance: float, most: int) -> Array:
    """As Anderson mixing in `kernels.fixed_point`, a market at a time. `best` has the starts. Returns the errors."""
    (count, products), space = best.shape, _workspace(market)
    least, found, system = np.zeros(count), np.zeros((3, products)), np.zeros((MEMORY, MEMORY + 1))
    moves, differences, work = np.zeros((MEMORY, products)), np.zeros((MEMORY, products)), np.zeros((4, products))
    x, change, trial, new_change = work[0], work[1], work[2], work[3]
    for t in range(count):
        least[t], error, known = np.inf, np.inf, 0
        clear(change)
        for j in range(products):
            x[j] = best[t, j]
        for evaluation in range(most):
            if not known:
                clear(moves)
                clear(differences)
            _mixing(differences, change, system)
            for j in range(products):
                trial[j] = x[j] + change[j]
                for k in range(MEMORY):
                    trial[j] -= (moves[k, j] + differences[k, j]) * system[k, MEMORY]
            new_error = _step(market, game, t, trial, new_change, found, space)
            if new_error < least[t]:
                least[t] = new_error
                for j in range(products):
                    best[t, j] = trial[j]
            if least[t] <= tolerance:
                break
            if new_error < 2 * error or not (known or np.isnan(new_error)):
                slot = known % MEMORY
                for j in range(products):
                    moves[slot, j], differences[slot, j] = trial[j] - x[j], new_change[j] - change[j]
                    x[j], change[j] = trial[j], new_change[j]
                error, known = new_error, known + (evaluation > 0)
            else:
                for j in range(0 if known else products):
                    change[j] /= 2
                known = 0
    return least
