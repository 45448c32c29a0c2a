"""The full form of a logit with Bertrand prices, with derivatives from a tuned kernel. CasADi's are their test."""

import numpy as np

from ..arrays import Array
from ..equations.moments import CostMoments, DemandMoments
from ..kernels.batches import Batch
from ..kernels.blocks import LogitBlocks
from ..kernels.logit import is_plain_logit
from ..problem.problem import Problem
from .direct import Direct
from .full import Entries, FullProgram


class LogitFull(FullProgram):
    """The markets' derivatives from `LogitBlocks`. The moments are linear in θ and δ, and in η or its logarithm."""

    SERVES = frozenset({DemandMoments, CostMoments})

    @classmethod
    def serves(cls, problem: Problem) -> bool:
        linear = set(map(type, problem.moment_components)) <= cls.SERVES and not problem.structure.cost.with_quality
        return linear and is_plain_logit(problem) and problem.spec.gmm.estimator == "gmm"

    def entries(self) -> tuple[list[Entries], list[Entries]]:
        problem, searched, first = self.problem, self.criterion.searched, self.theta.stop
        self._moving = searched[problem.parameters.in_markets[searched]]
        self._at: tuple[Array, list[LogitBlocks]] | None = None
        self._masks, jacobian, hessian = [], [], []
        for batch in self.markets.batches:
            rows = np.hstack([np.where(batch.rows < 0, -1, batch.rows + k * len(problem)) for k in range(self.solved)])
            columns = np.hstack(
                [np.tile(np.arange(len(self._moving)), (len(rows), 1)), np.where(rows < 0, -1, rows + first)]
            )
            masks = self._nonzero(batch, rows, columns)
            jacobian.append(_under(masks[0], rows, columns))
            hessian.append(_under(masks[1], columns, columns))
            self._masks.append((rows, *masks))
        scales = np.concatenate([self.theta_scale, np.repeat(self.block_scale, len(problem))])
        self._units = (
            [1 / scales[columns] for _, columns in jacobian],
            [1 / (scales[a] * scales[b]) for a, b in hessian],
        )

        # g − Σ loading' error = 0, with a loading for ξ and for ω.
        transform, structure = self.criterion.transform, problem.structure
        self._loadings = [each.instruments @ transform[:, each.slots].T / len(problem) for each in problem.moments]
        by_theta = np.zeros((len(problem.parameters.names), len(transform)))
        for where, terms, loading in zip(
            (structure.beta, structure.gamma), (problem.data.linear, problem.data.costs), self._loadings, strict=False
        ):
            by_theta[where] = terms.T @ loading
        self._by_theta, g = by_theta[searched] / self.theta_scale[:, None], np.arange(self.g.start, self.g.stop)
        jacobian += [(np.tile(g - first, self.g.start), np.repeat(np.arange(self.g.start), len(g))), (g - first, g)]
        markups = np.arange(first + len(problem), self.g.start)
        return jacobian, [*hessian, (markups, markups)]

    def _nonzero(self, batch: Batch, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Masks of a batch's blocks. Only a firm's own pricing equations hold its markups, and linearly."""
        start = len(self._moving) + batch.rows.shape[1]
        jacobian, hessian = ((side >= 0)[..., None] & (columns >= 0)[:, None] for side in (rows, columns))
        if self.solved > 1:
            jacobian[:, : batch.rows.shape[1], start:] = hessian[:, start:] = False
            jacobian[:, batch.rows.shape[1] :, start:] &= batch.market.firms[0].pairs() > 0
        return jacobian, np.triu(hessian)

    def _blocks(self, x: Array) -> list[LogitBlocks]:
        if self._at is None or not np.array_equal(self._at[0], x):
            point, self._at = self.unpack(x), None
            self._at = (
                x.copy(),
                self.markets.each(
                    lambda batch: LogitBlocks(batch, point.theta, batch.take(point.variables), self._moving),
                    self.markets.batches,
                ),
            )
        return self._at[1]

    def constraints(self, x: Array) -> Array:
        point, found = self.unpack(x), np.empty(self.equations)
        for (rows, *_), values in zip(self._masks, self.markets.each(LogitBlocks.values, self._blocks(x)), strict=True):
            found[rows[rows >= 0]] = values[rows >= 0, 0]
        errors = Direct(self.problem).errors(point.theta[:, None], point.delta, point.markup, None)
        found[self.g.start - self.theta.stop :] = x[self.g] - self.criterion.whitened(point.theta, errors)[:, 0]
        return found

    def slopes(self, x: Array) -> list[Array]:
        blocks = self.markets.each(LogitBlocks.jacobian, self._blocks(x))
        found = [
            block[mask] * units for block, (_, mask, _), units in zip(blocks, self._masks, self._units[0], strict=True)
        ]
        found += [self._by_theta.ravel(), -self._loadings[0].ravel()]
        if self.solved > 1:
            found.append((self._loadings[1] / self._cost_slope(x)).ravel())
        return [*found, np.ones_like(x[self.g])]

    def curvatures(self, x: Array, multipliers: Array) -> list[Array]:
        split = self.g.start - self.theta.stop
        by_row = multipliers[:split].reshape(self.solved, -1).T
        blocks = self.markets.each(lambda block: block.hessian(block.batch.take(by_row)), self._blocks(x))
        found = [
            block[mask] * units for block, (*_, mask), units in zip(blocks, self._masks, self._units[1], strict=True)
        ]
        if self.solved > 1:
            logged = self.problem.structure.cost.positive
            found.append(logged * (self._loadings[1] @ multipliers[split:, None] / self._cost_slope(x) ** 2)[:, 0])
        return found

    def _cost_slope(self, x: Array) -> Array:
        """The change in scaled cost for a unit of ω."""
        cost = self.problem.data.price - self.unpack(x).variables[:, 1:]
        return self.problem.structure.cost.slope(cost) * self.block_scale[1]


def _under(mask: Array, rows: Array, columns: Array) -> Entries:
    """Where the entries of a batch's blocks go in the whole matrix."""
    market, row, column = np.nonzero(mask)
    return rows[market, row], columns[market, column]
