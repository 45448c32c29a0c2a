"""The condensed form: the constraints C⁻¹c, with Jacobian [−D, I] and all their curvature in the θθ block.

The Jacobian is exact at feasible points, and the Hessian is exact on the constraints' null space.
"""

import numpy as np

from ..arrays import Array
from ..kernels.markets import Markets, Point
from .criterion import Criterion
from .interface import Pattern
from .mpec import Mpec


class CondensedProgram(Mpec):
    def __init__(self, markets: Markets, criterion: Criterion, start: Point, reach: float | None = None) -> None:
        super().__init__(markets, criterion, start, reach)
        count, rows, moments = self.theta.stop, self.equations, self.g.stop - self.g.start
        self.jacobian_pattern = Pattern(
            (rows, self.size),
            np.tile(np.arange(rows), count + 1),
            np.concatenate([rows * np.arange(count), rows * count + np.arange(rows + 1)]),
        )
        lengths = np.concatenate([[0], np.arange(1, count + 1), np.zeros(rows - moments, int), np.ones(moments, int)])
        self.hessian_pattern = Pattern(
            (self.size, self.size),
            np.concatenate([self.triangle[0], np.arange(self.g.start, self.g.stop)]),
            np.cumsum(lengths),
        )

    def constraints(self, x: Array) -> Array:
        expansion = self.expansion(x)
        if not expansion.finite:
            return np.full(self.equations, np.nan)
        steps = expansion.tangents[-1] * self.block_scale[:, None]
        for block, nu in enumerate(expansion.nu, self.solved):
            steps[block] += nu[:, 0] * self.block_scale[block] - x[self.variables].reshape(steps.shape)[block]
        return np.concatenate([-steps.ravel(), x[self.g] - expansion.settled_g])

    def jacobian(self, x: Array) -> Array:
        expansion, count = self.expansion(x), self.theta.stop
        entries = np.ones((count + 1, self.equations))
        split = self.g.start - count
        entries[:-1, :split] = (expansion.tangents[:-1] * self.block_scale[:, None]).reshape(count, split)
        entries[:-1, split:] = expansion.jacobian.T
        entries[:-1] /= -self.theta_scale[:, None]
        return entries.ravel()

    def hessian(self, x: Array, factor: float, multipliers: Array) -> Array:
        block, split = np.zeros((self.theta.stop,) * 2), self.g.start - self.theta.stop
        if multipliers.any():
            on_variables = multipliers[:split].reshape(len(self.block_scale), -1).T * self.block_scale
            block = self.expansion(x).curvature(-multipliers[split:], -on_variables)
            block /= np.outer(self.theta_scale, self.theta_scale)
        block = block + self.correction(x, block)
        return np.concatenate([block[self.triangle], np.full(self.g.stop - self.g.start, 2 * factor)])
