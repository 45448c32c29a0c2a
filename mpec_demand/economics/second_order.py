"""Whether each firm's profit is at a maximum in its own prices, and not merely flat."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from ..arrays import Array
from ..equations.market import Choices, Grouping, Market
from ..equations.responses import price_jacobians
from ..kernels.algebra import NumPy
from ..kernels.batches import FirmStack
from ..kernels.evaluation import Demand
from .equilibrium import PriceGame

MOST_DENSE = 1000
"""A firm with more products than this is checked without forming its Hessian."""
PIECE_ENTRIES = 2**19


def curvature(game: PriceGame, price: Array, demands: list[tuple[Demand, Array | int]], own: Array) -> Array:
    """For each market, the largest eigenvalue of any firm's Hessian, scaled by |Λ| (`own`). Negative is a maximum.

    Prices that are held are left out, and a market where all are gets −1.
    """
    batch, markup = game.batch, price - game.costs
    unit = np.where(game.free, np.abs(own) ** -0.5, 0)
    kinds = [(each.market, each.chosen, each.slope() * factor, each.bend() * factor**2) for each, factor in demands]
    whole: Any = None
    if batch.problem.ownership is not None and batch.problem.ownership.partial:
        whole = sum(price_jacobians(NumPy, *kind, markup).by_price for kind in kinds)
    largest = np.full(len(price), -np.inf)
    for stack in batch.firms:
        size = stack.cells.shape[1]
        for piece in np.array_split(
            np.arange(len(stack.cells)), min(len(stack.cells), stack.cells.size * size // PIECE_ENTRIES + 1)
        ):
            firms = FirmStack(stack.cells[piece], stack.markets[piece])
            if whole is None and size > MOST_DENSE:
                values = np.array([_largest_by_differences(game, price, unit, cells) for cells in firms.cells])
            else:
                if whole is None:
                    hessian: Any = sum(_firm_hessian(firms, *kind, markup) for kind in kinds)
                else:
                    local = firms.cells % price.shape[1]
                    hessian = whole[firms.markets[:, None, None], local[..., None], local[:, None]]
                scale = firms.own(unit)
                scaled = scale * (hessian + hessian.mT) / 2 * scale.mT - (scale == 0) * np.eye(size)
                finite = np.isfinite(scaled).all(axis=(1, 2))
                values = np.where(finite, np.linalg.eigvalsh(np.where(finite[:, None, None], scaled, 0))[:, -1], np.nan)
            np.maximum.at(largest, firms.markets, values)
    return largest


def _firm_hessian(firms: FirmStack, market: Market, chosen: Choices, slope: Array, bend: Array, markup: Array) -> Array:
    """A firm's block of G involves only its own rows, so each firm is treated as a market with one firm."""
    present = 1.0 * (firms.cells >= 0)[..., None]
    everyone = Grouping(present, present.mT)
    alone = replace(market, weights=market.weights[firms.markets], absent=1 - present, firms=everyone)
    part = Choices(firms.own(chosen.probability), None)
    if chosen.within is not None:
        nests = firms.own(market.nests.member.dense)
        alone = replace(alone, nests=Grouping(nests, nests.mT), firm_nests=Grouping(nests, nests.mT))
        part = replace(part, within=firms.own(chosen.within), sharpness=firms.own(chosen.sharpness))
    return price_jacobians(NumPy, alone, part, firms.own(slope), firms.own(bend), firms.own(markup)).by_price


def _largest_by_differences(game: PriceGame, price: Array, unit: Array, cells: Array) -> float:
    """Lanczos' method, with the Hessian's products from differences of the profit gradient."""
    cells = cells[(cells >= 0) & (unit.flat[cells] > 0)]
    scale, size = unit.flat[cells], 1e-6 * game.batch.problem.price_scale
    base = game.gradient(price)[1].flat[cells]

    def product(vector: Array) -> Array:
        move, moved = scale * vector.ravel(), price.copy()
        step = size / np.abs(move).max()
        moved.flat[cells] += step * move
        return scale * (game.gradient(moved)[1].flat[cells] - base) / step

    if len(cells) < 3:
        return max(
            (float(np.linalg.eigvalsh([product(row) for row in np.eye(len(cells))])[-1]) for _ in cells), default=-1.0
        )
    try:
        operator = LinearOperator((len(cells),) * 2, product, dtype=float)
        return float(eigsh(operator, 1, which="LA", v0=1 / scale, tol=1e-2, maxiter=20, return_eigenvectors=False)[0])
    except ArpackError:
        return np.nan
