"""What both forms share: the variables x = (θ, δ, η, ν, g), their scales and bounds, and the objective |g|²."""

import numpy as np

from ..arrays import Array
from ..kernels.markets import Markets, Point
from ..problem.problem import Problem
from .criterion import Criterion, conditions_at, errors_at
from .damping import Damping
from .expansion import Expansion
from .nlp import Nlp


def block_scales(problem: Problem) -> Array:
    """What δ, η and each ν are multiplied by, to be of order one."""
    revenue = float(np.sqrt(np.mean(problem.shares**2))) * problem.price_scale
    markups = [1 / problem.price_scale] * problem.structure.supply
    return np.array([1.0, *markups, *[1 / revenue] * len(problem.structure.chosen)])


class Program(Nlp):
    """Minimise |g|² subject to one equation for each variable after θ."""

    def __init__(self, markets: Markets, criterion: Criterion, start: Point, reach: float | None = None) -> None:
        """`reach` turns the damping on, with a first radius of that many times the size of θ."""
        problem, searched = criterion.problem, criterion.searched
        self.markets, self.criterion, self.problem, self.held = markets, criterion, problem, start.theta
        rows, self.solved = start.variables.shape
        blocks = self.solved + len(problem.structure.chosen)
        self.theta = slice(0, len(searched))
        self.variables = slice(self.theta.stop, self.theta.stop + blocks * rows)
        self.g = slice(self.variables.stop, self.variables.stop + criterion.count)
        self.equations = self.g.stop - self.theta.stop
        self.theta_scale = problem.parameters.scale[searched]
        self.block_scale = block_scales(problem)
        self.lower, self.upper = np.full(self.g.stop, -np.inf), np.full(self.g.stop, np.inf)
        self.lower[self.theta] = problem.parameters.lower[searched] * self.theta_scale
        self.upper[self.theta] = problem.parameters.upper[searched] * self.theta_scale
        if problem.structure.log_costs:
            self.upper[self.variables][rows : 2 * rows] = problem.data.price[:, 0] * self.block_scale[1]
        self.start = self.pack(start)
        self.triangle = np.tril_indices(len(searched))[::-1]
        """The upper triangle of the θθ block, by columns."""
        self.damping = None if reach is None else Damping(self.lower[self.theta], self.upper[self.theta], reach)
        self._last: tuple[Array, Expansion] | None = None

    def pack(self, point: Point) -> Array:
        g = self.criterion.whitened(point.theta[:, None], errors_at(self.problem, point))
        theta = point.theta[self.criterion.searched] * self.theta_scale
        variables = np.hstack([point.variables, *conditions_at(self.problem, point)])
        return np.concatenate([theta, (variables * self.block_scale).T.ravel(), g[:, 0]])

    def unpack(self, x: Array) -> Point:
        theta = self.held.copy()
        theta[self.criterion.searched] = x[self.theta] / self.theta_scale
        variables = x[self.variables].reshape(len(self.block_scale), -1).T / self.block_scale
        return Point(theta, variables[:, : self.solved])

    def expansion(self, x: Array) -> Expansion:
        """IPOPT asks for the constraints, the Jacobian and the Hessian at one point in turn."""
        if self._last is None or not np.array_equal(self._last[0], x[: self.g.start]):
            self._last = None  # Frees the old probabilities before the new ones are made.
            self._last = x[: self.g.start].copy(), Expansion(self.markets, self.criterion, self.unpack(x))
        return self._last[1]

    def curvature(self, x: Array, multipliers: Array) -> Array:
        """The curvature of the condensed constraints along their null space, P × P."""
        if not multipliers.any():
            return np.zeros((self.theta.stop,) * 2)
        split = self.g.start - self.theta.stop
        on_variables = multipliers[:split].reshape(len(self.block_scale), -1).T * self.block_scale
        curvature = self.expansion(x).curvature(-multipliers[split:], -on_variables)
        return curvature / np.outer(self.theta_scale, self.theta_scale)

    def correction(self, x: Array, curvature: Array) -> Array:
        """What the damping, if it is on, adds to the θθ block."""
        if self.damping is None or not (expansion := self.expansion(x)).finite:
            return np.zeros_like(curvature)
        jacobian = expansion.jacobian / self.theta_scale
        return self.damping.correction(x[self.theta], expansion.settled_g, jacobian, curvature)

    def objective(self, x: Array) -> float:
        return float(x[self.g] @ x[self.g])

    def gradient(self, x: Array) -> Array:
        gradient = np.zeros(self.size)
        gradient[self.g] = 2 * x[self.g]
        return gradient
