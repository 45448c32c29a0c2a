"""The model to second order about a point, along the directions in which its equations keep holding.

Write the equations as c(y, θ) = 0 with y = (δ, η, g), and C = ∂c/∂y. An `Expansion` has the tangents D = −C⁻¹ ∂c/∂θ,
the Newton step −C⁻¹c, and the curvature Z' ∇²(λ'c) Z for Z = [D; I]. The point need not be feasible.
"""

from functools import cached_property

import numpy as np

from ..arrays import Array
from ..equations.residuals import residuals
from ..kernels.batches import Batch, assemble
from ..kernels.jets import Jet, NumPy, Tape, tangent_of, value_of
from ..kernels.logit import LogitKernel
from ..kernels.markets import Markets, Point
from .criterion import Criterion, mean_moments


class Expansion:
    """Arrays with a last axis of P + 1 hold the derivatives in the P searched parameters, then the Newton step."""

    def __init__(self, markets: Markets, criterion: Criterion, point: Point) -> None:
        problem, searched = criterion.problem, criterion.searched
        self.markets, self.criterion, self.point = markets, criterion, point
        moving = searched[problem.parameters.in_markets[searched]]
        self._market_directions = [*range(len(moving)), len(searched)]
        blocks = point.variables.shape[1]

        def task(batch: Batch) -> tuple[LogitKernel, Array, Array]:
            kernel, variables = markets.kernel(batch, point.theta), batch.take(point.variables)
            shares = kernel.shares(variables[..., :1])
            errors, tangents = kernel.linearise(shares, variables[..., 1:] if blocks > 1 else None, moving)
            return kernel, errors, tangents.reshape(*batch.rows.shape, -1)

        self._kernels, errors, tangents = zip(*markets.each(task, markets.batches), strict=True)
        self.errors = assemble(markets.batches, errors)
        """The residuals of the share and pricing equations, N × blocks."""
        self.tangents = np.zeros((len(searched) + 1, blocks, len(problem)))
        """Of the markets' variables: (P + 1) × blocks × N."""
        self.tangents[self._market_directions] = assemble(markets.batches, tangents).reshape(len(problem), blocks, -1).T

        self._tape = Tape()
        unit_steps = np.equal.outer([*searched, -1], np.arange(len(point.theta)))
        theta = Jet(point.theta[:, None], 1.0 * unit_steps[..., None], self._tape)
        self._inputs = [
            Jet(point.variables[:, block, None], self.tangents[:, block, :, None], self._tape)
            for block in range(blocks)
        ]
        with np.errstate(all="ignore"):
            found = residuals(NumPy, problem.structure, problem.data, theta, self._inputs[0], self._inputs[-1])
            mean = mean_moments(problem, found)
            self._g = criterion.transform @ mean
        self.mean_jacobian = tangent_of(mean, len(searched) + 1)[:-1, :, 0].T
        """∂ḡ/∂θ, L × P."""
        self.g = value_of(self._g)[:, 0]
        self.g_tangents = tangent_of(self._g, len(searched) + 1)[..., 0].T

    @cached_property
    def finite(self) -> bool:
        return bool(
            np.isfinite(self.g).all() and np.isfinite(self.g_tangents).all() and np.isfinite(self.tangents).all()
        )

    @property
    def jacobian(self) -> Array:
        """dg/dθ."""
        return self.g_tangents[:, :-1]

    @property
    def settled_g(self) -> Array:
        """g after the Newton step: to second order, its value where the equations hold at this θ."""
        return self.g + self.g_tangents[:, -1]

    def predict(self, step: Array) -> Point:
        """The point, to first order, that satisfies the equations once the searched parameters move by `step`."""
        theta = self.point.theta.copy()
        theta[self.criterion.searched] += step
        return Point(theta, self.point.variables + np.tensordot(np.append(step, 1), self.tangents, 1).T)

    def curvature(self, on_g: Array, on_variables: Array | None = None) -> Array:
        """The second derivative in θ of on_g'g(θ) + Σ on_variables ∘ y(θ), P × P."""
        with np.errstate(all="ignore"):
            gradients, total = self._tape.sweep([(self._g, on_g[:, None])], self._inputs)
        adjoints = np.hstack(gradients) + (0 if on_variables is None else on_variables)
        if len(self._market_directions) > 1:
            parts = self.markets.each(lambda kernel: kernel.curvature(kernel.batch.take(adjoints)), self._kernels)
            total[np.ix_(self._market_directions, self._market_directions)] += sum(parts)
        return total[:-1, :-1]
