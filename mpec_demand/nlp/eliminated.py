"""The condensed form with its identity block eliminated, so that IPOPT's linear systems do not grow with the rows.

In the condensed form every step moves δ and η by D Δθ + α n, for the tangents D, the Newton step n and the line
search's fraction α. So they can stay with the markets. IPOPT sees x = (θ, t, g), and in place of their N equations one
constraint, |n|₁ = 0, whose slope in t is 1. Its step in t then tells α, and its filter sees the same violation. No
share is inverted: δ and η reach their equations only as θ reaches the minimum.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..kernels.markets import Point
from .criterion import Criterion
from .damping import Damping
from .expansion import Line, Reduced
from .interface import Nlp, merged

ROUNDING = 1e-10
"""Below this, the largest violation stands for their sum, which in many rows would never look small."""


class EliminatedProgram(Nlp):
    def __init__(
        self, expand: Callable[[Point], Reduced], criterion: Criterion, start: Point, reach: float | None
    ) -> None:
        parameters, searched = criterion.problem.parameters, criterion.searched
        self.expand, self.criterion, self.scale = expand, criterion, parameters.scale[searched]
        first, count = expand(start), len(searched)
        self.theta, self.g = slice(0, count), slice(count + 1, count + 1 + len(first.g))
        self.start = np.concatenate([start.theta[searched] * self.scale, [0], first.g])
        self.lower, self.upper = (
            np.concatenate([bound[searched] * self.scale, np.full(1 + len(first.g), endless)])
            for bound, endless in ((parameters.lower, -np.inf), (parameters.upper, np.inf))
        )
        self.equations, self.triangle = self.size - count, np.tril_indices(count)[::-1]
        own, (columns, rows) = np.arange(count, self.size), np.indices((count, len(first.g))).reshape(2, -1)
        self.jacobian_pattern = merged([(1 + rows, columns), (own - count, own)], self.equations, self.size)[0]
        self.hessian_pattern = merged([(self.triangle[0], self.triangle[1]), (own[1:], own[1:])], *[self.size] * 2)[0]
        self.damping = None if reach is None else Damping(self.lower[self.theta], self.upper[self.theta], reach)
        self._last: tuple[Array, Reduced] | None = self.start[: self.g.start].copy(), first
        self._anchor: tuple[Array, float, Line] | None = None
        self.accept(self.start)

    @property
    def stands_for(self) -> int:
        problem = self.criterion.problem
        return len(problem) * (1 + problem.structure.supply) + self.equations - 1

    def accept(self, x: Array) -> None:
        """Later trials step from this iterate."""
        expansion = self.expansion(x)
        if expansion.finite or self._anchor is None:
            self._anchor = x[: self.g.start].copy(), self._violation(expansion), expansion.line()

    def point(self, x: Array, share: float | None = None) -> Point:
        """With a `share` of the Newton step, or else with the one that x tells."""
        assert self._anchor is not None
        at, violation, line = self._anchor
        if share is None:
            share = float(np.clip((at[-1] - x[self.theta.stop]) / violation, 0, 1)) if violation > ROUNDING else 1.0
        return line((x[self.theta] - at[self.theta]) / self.scale, share)

    def expansion(self, x: Array) -> Reduced:
        if self._last is None or not np.array_equal(self._last[0], x[: self.g.start]):
            self._last = None  # Frees the old probabilities before the new ones are made.
            self._last = x[: self.g.start].copy(), self.expand(self.point(x))
        return self._last[1]

    @staticmethod
    def _violation(expansion: Reduced) -> float:
        total, largest = expansion.infeasibility
        return largest if largest < ROUNDING else total

    def objective(self, x: Array) -> float:
        return float(x[self.g] @ x[self.g])

    def gradient(self, x: Array) -> Array:
        return np.concatenate([np.zeros(self.g.start), 2 * x[self.g]])

    def constraints(self, x: Array) -> Array:
        if not (expansion := self.expansion(x)).finite:
            return np.full(self.equations, np.nan)
        return np.append(self._violation(expansion), x[self.g] - expansion.settled_g)

    def jacobian(self, x: Array) -> Array:
        return np.append(-(self.expansion(x).jacobian / self.scale).T, np.ones(self.equations))

    def hessian(self, x: Array, factor: float, multipliers: Array) -> Array:
        expansion, block = self.expansion(x), np.zeros((len(self.scale),) * 2)
        if multipliers[1:].any():
            block = expansion.curvature(-multipliers[1:]) / np.outer(self.scale, self.scale)
        if self.damping is not None and expansion.finite:
            jacobian = expansion.jacobian / self.scale
            block = block + self.damping.correction(x[self.theta], expansion.settled_g, jacobian, block)
        return np.append(block[self.triangle], np.full(self.equations - 1, 2 * factor))
