"""`CharacteristicMoments.integrals` by the compiled loops, for a logit whose price slope is common to all products."""

from typing import Any

import numpy as np

from ..arrays import Array
from ..equations.characteristics import CharacteristicMoments
from ..equations.moments import Moments
from ..problem.problem import Problem
from .compiling import compiled
from .fused import FusedKernel
from .logit import is_plain_logit
from .shares import Shares
from .solves import Factored

BLOCK_CELLS = 2**14
"""Products × consumers that the loops work on at one time."""


def serves(problem: Problem, moments: Moments) -> bool:
    common = type(moments) is CharacteristicMoments and not moments.changes_slope
    return common and problem.linear_money and is_plain_logit(problem)


class MarginalProfits:
    """An `Integral`. A `focus` (T × J) on one firm in each market leaves out the others, and the Newton step."""

    def __init__(self, kernel: FusedKernel, shares: Shares, markup: Array, focus: Array | None) -> None:
        batch, self.loops, self.focused = kernel.batch, compiled("conditions"), focus is not None
        self.kernel, self.shares, self.firms, self.largest = kernel, shares, batch.owners, batch.largest_firm
        slope = kernel.mean_slope[:, :1] + batch.products.random_slope[:, :1] @ kernel.tastes[:, 1:]
        (count, size), (_, starts, firm) = batch.rows.shape, self.firms
        owner, own = np.tile(np.arange(starts.shape[1] - 1), (count, 1)), np.where(batch.rows < 0, -1, firm)
        if focus is not None:
            owner, own = np.take_along_axis(firm, focus.argmax(axis=1)[:, None], axis=1), np.where(focus, 0, -1)
        flat, idle = np.zeros((count, 1, size)), np.zeros_like(slope)
        tastes = np.concatenate([slope, kernel.tastes], axis=1)
        self.market: Any = self.loops.Market(
            shares.probability,
            batch.weights[:, 0],
            tastes,
            markup[..., 0],
            flat,
            np.array([-1]),
            owner,
            own,
            BLOCK_CELLS,
        )
        self.moves: tuple[Array, ...] = flat, flat, flat, idle, idle
        matrix, direct = self.loops.adjoint_equations(self.market, self.firms, self.moves, self.largest)
        self.matrix = Factored(matrix * (1 - batch.padding) + batch.padding * np.eye(size))
        self.adjoint = np.ascontiguousarray(self.matrix.solve(np.take_along_axis(direct, owner[:, None], axis=2)).mT)

    def value(self) -> Array:
        return self._profits(0 * self.adjoint[:, None])[:, 0, 0]

    def linearise(self, tangents: Array, moving: Array) -> tuple[Array, Array]:
        terms = self.shares.utility.feature_of
        taste_of = np.append(2 + terms, np.full(len(moving) + 1 - len(terms), -1))
        self.market = self.market._replace(markup_moves=np.ascontiguousarray(tangents[:, :, 1].mT), taste_of=taste_of)
        self.moves = self.kernel.moves(self.shares, moving)
        if skipped := self.focused and len(moving) > 0:
            self.moves = tuple(np.ascontiguousarray(each[:, :-1]) for each in self.moves)
        change, within = self.loops.adjoint_changes(self.market, self.firms, self.moves, self.adjoint, self.largest)
        count, directions, size, _ = change.shape
        step = self.matrix.solve(-change.swapaxes(1, 2).reshape(count, size, -1))
        self.adjoint_moves = np.ascontiguousarray(step.mT).reshape(count, directions, -1, size)
        self.within = within[:, :, 1].copy()
        found = self._profits(self.adjoint_moves)
        return found[:, 0, 0], np.pad(
            np.moveaxis(found[:, :, 1], 1, -1), [(0, 0)] * 3 + [(0, int(skipped))]
        ) / self.loops.STEP

    def _profits(self, adjoint_moves: Array) -> Array:
        return self.loops.marginal_profits(self.market, self.firms, self.moves, self.adjoint, adjoint_moves)

    def curvature(self, weights: Array) -> tuple[Array, Array]:
        (order, starts, firm), step = self.firms, self.loops.STEP
        own = self.market.adjoint_of[..., None] == np.arange(self.adjoint.shape[1])

        def gradient(multipliers: Array, directions: int) -> tuple[Array, Array, Array]:
            given = weights, multipliers.mT, self.adjoint, self.adjoint_moves
            found, on_adjoints, on_theta = compiled("condition_gradient").gradient(
                self.market, self.firms, self.moves, given, directions, self.largest
            )
            return found[..., :2], on_adjoints + found[..., 2:] * own[:, None, None], on_theta

        # The multipliers make the gradient in the adjoints vanish.
        multipliers = -self.matrix.solve(gradient(0.0 * own, 1)[1][:, 0, 0], transposed=True)
        count = self.within.shape[1] - 1
        found, on_adjoints, total = gradient(multipliers, max(count, 1))
        along = np.stack([self.moves[0], self.market.markup_moves], axis=-1)
        total += np.einsum("tpjk,tqjk->pq", found[:, :, 1], along, optimize=True)
        total += np.einsum("tpjf,tqfj->pq", on_adjoints[:, :, 1], self.adjoint_moves, optimize=True) / step
        markets = np.arange(len(order))[:, None]
        for place in range(self.largest):
            # Past a firm's last product `within` is zero, so the partner does not matter.
            partner = order[markets, np.minimum(starts[markets, firm] + place, order.shape[1] - 1)]
            paired = np.einsum("tjf,tjqf->tjq", multipliers, self.adjoint_moves[markets, :, :, partner])
            total -= np.einsum("tpj,tjq->pq", self.within[:, : len(total), :, place], paired, optimize=True) / step
        total = np.pad(total[:count, :count], (0, 1)) / step
        return found[:, 0, 0], (total + total.T) / 2
