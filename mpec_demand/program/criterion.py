"""The GMM objective N ḡ'Wḡ of one step, written as a sum of squares of whitened moments g."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array, Matrix
from ..equations.residuals import residuals
from ..kernels.jets import NumPy
from ..kernels.markets import Point
from ..problem.identification import additive_loading
from ..problem.problem import Problem


def errors_at(problem: Problem, point: Point) -> dict[str, Array]:
    """ξ and ω at a point, N × 1, net of absorbed effects."""
    with np.errstate(all="ignore"):
        found = residuals(NumPy, problem.structure, problem.data, point.theta[:, None], point.delta, point.markup)
    return {
        name: problem.absorbers[name](values) if np.isfinite(values).all() else values for name, values in found.items()
    }


def mean_moments(problem: Problem, errors: Mapping[str, Matrix]) -> Matrix:
    """ḡ = Z'r / N, L × 1, for arrays or jets."""
    total = np.zeros((problem.moment_count, 1))
    for each in problem.moments:
        placed = np.equal.outer(np.arange(problem.moment_count), each.slots) / len(problem)
        total = total + placed @ (each.instruments.T @ errors[each.residual])
    return total


class Criterion:
    """objective = unit × |g|², with g = transform × ḡ.

    `root` is a square root of the weights, W = root' root. Free additive parameters without bounds are projected out
    of g, so that only the `searched` ones are variables of the program. `unit` makes g about standard normal, so that
    tolerances mean the same whatever the data's units. Parameters under the mask `held` are never projected.
    """

    def __init__(self, problem: Problem, root: Array, unit: float = 1.0, held: Array | None = None) -> None:
        parameters = problem.parameters
        self.problem, self.root, self.unit = problem, root, unit
        projected = parameters.free & parameters.additive & ~parameters.bounded
        if held is not None:
            projected &= ~held
        self.projected = np.flatnonzero(projected)
        self.searched = direction_order(problem, parameters.free & ~projected)
        self.loading = additive_loading(problem, self.projected)
        basis, triangle = np.linalg.qr(root @ self.loading, mode="complete")
        count = len(self.projected)
        self.transform = np.sqrt(len(problem) / unit) * basis[:, count:].T @ root
        self._regression = np.linalg.solve(triangle[:count], basis[:, :count].T @ root)

    def with_best_linear(self, point: Point) -> Point:
        """The point with its projected parameters at their GMM estimates, given the rest."""
        theta = point.theta.copy()
        theta[self.projected] -= self._regression @ mean_moments(self.problem, errors_at(self.problem, point))[:, 0]
        return Point(theta, point.variables)

    def objective(self, point: Point) -> float:
        whitened = self.root @ mean_moments(self.problem, errors_at(self.problem, point))
        return len(self.problem) * float((whitened**2).sum())


def direction_order(problem: Problem, chosen: Array) -> Array:
    """The positions under a mask, in the order that kernels expect: tastes, price coefficients, then the rest."""
    rank = np.where(problem.parameters.in_markets, 1, 2)
    rank[problem.structure.taste] = 0
    positions = np.flatnonzero(chosen)
    return positions[np.argsort(rank[positions], kind="stable")]
