"""The nested fixed point: the program in θ alone, with the shares inverted again at every trial value."""

from typing import Any

import numpy as np

from ..arrays import Array
from ..kernels.batches import Batch, assemble
from ..kernels.fixed_point import iterate
from ..kernels.inversion import invert
from ..kernels.markets import Markets, Point
from .criterion import Criterion
from .damping import Damping
from .expansion import Expansion
from .interface import Nlp, merged

MOST_INNER = 5000


class NestedProgram(Nlp):
    """It has MPEC's kernels, exact derivatives and damping, so that the inner loop is the only difference."""

    equations = 0

    def __init__(self, markets: Markets, criterion: Criterion, start: Point, reach: float | None) -> None:
        parameters, searched = criterion.problem.parameters, criterion.searched
        self.markets, self.criterion, self.settings, self.first = markets, criterion, markets.problem.spec.solver, start
        self.scale = parameters.scale[searched]
        self.start, self.lower, self.upper = (
            v[searched] * self.scale for v in (start.theta, parameters.lower, parameters.upper)
        )
        self.triangle = np.tril_indices(self.size)[::-1]
        self.jacobian_pattern = merged([(searched[:0], searched[:0])], 0, self.size)[0]
        self.hessian_pattern = merged([(self.triangle[0], self.triangle[1])], self.size, self.size)[0]
        self.damping = None if reach is None else Damping(self.lower, self.upper, reach)
        self.inner_iterations = 0
        """Evaluations of the shares in the inner loop, summed over markets."""
        self._last: tuple[Array, Expansion] | None = None
        self._anchor: tuple[Array, Array, Array] | None = None

    def point(self, x: Array) -> Point:
        """θ, with the best guess of δ there: the linear prediction from the last point that the optimiser accepted."""
        theta = self.first.theta.copy()
        theta[self.criterion.searched] = x / self.scale
        if self._anchor is None:
            return Point(theta, self.first.delta)
        at, delta, tangents = self._anchor
        return Point(theta, delta + ((x - at) / self.scale @ tangents)[:, None])

    def expansion(self, x: Array) -> Expansion:
        if self._last is None or not np.array_equal(self._last[0], x):
            self._last = None
            self._last = x.copy(), Expansion(self.markets, self.criterion, self._solve(self.point(x)))
        return self._last[1]

    def _solve(self, guess: Point) -> Point:
        markets, settings = self.markets, self.settings

        def task(batch: Batch) -> tuple[Array, int]:
            kernel: Any = markets.kernel(batch, guess.theta)
            delta = batch.take(guess.delta) if settings.warm_start else kernel.first_guess()
            # Rounding in δ sets a floor under any tolerance.
            tolerance = max(settings.inner_tolerance, 4e-16 * float(np.abs(delta).max()))
            if settings.inner == "newton":
                delta, _, count = invert(kernel, delta, tolerance)
            else:
                delta, _, count = iterate(settings.inner, kernel.contraction(delta), delta, tolerance, MOST_INNER)
            markups = [kernel.markups(kernel.shares(delta))] if batch.problem.structure.supply else []
            return np.concatenate([delta, *markups], axis=-1), count * len(batch.rows)

        parts, counts = zip(*markets.each(task, markets.batches), strict=True)
        self.inner_iterations += sum(counts)
        return Point(guess.theta, assemble(markets.batches, parts))

    def share_error(self, x: Array) -> float:
        return float(np.abs(self.expansion(x).errors[:, 0]).max())

    def objective(self, x: Array) -> float:
        expansion = self.expansion(x)
        usable = expansion.finite and self.share_error(x) <= max(1e-6, 10 * self.settings.inner_tolerance)
        return float(expansion.g @ expansion.g) if usable else np.nan

    def gradient(self, x: Array) -> Array:
        expansion = self.expansion(x)
        if expansion.finite:
            self._anchor = x.copy(), expansion.point.delta, expansion.tangents[:-1, 0]
        return 2 * expansion.jacobian.T @ expansion.g / self.scale

    def constraints(self, x: Array) -> Array:
        return np.zeros(0)

    def jacobian(self, x: Array) -> Array:
        return np.zeros(0)

    def hessian(self, x: Array, factor: float, multipliers: Array) -> Array:
        expansion = self.expansion(x)
        jacobian = expansion.jacobian / self.scale
        curvature = expansion.curvature(2 * expansion.g) / np.outer(self.scale, self.scale)
        if self.damping is not None:
            curvature = curvature + self.damping.correction(x, expansion.g, jacobian, curvature)
        return factor * (2 * jacobian.T @ jacobian + curvature)[self.triangle]
