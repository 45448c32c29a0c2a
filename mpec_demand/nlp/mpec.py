"""What every form of the MPEC program shares: x = (θ, δ, η, ν, …, g), the objective |g|², and the trust region."""

import numpy as np

from ..arrays import Array
from ..kernels.markets import Markets, Point
from .criterion import Criterion
from .damping import Damping
from .direct import conditions_at, errors_at
from .expansion import Expansion, block_scales
from .interface import Nlp


class Mpec(Nlp):
    """Minimise |g|² subject to one equation for each variable after θ."""

    def __init__(self, markets: Markets, criterion: Criterion, start: Point, reach: float | None = None) -> None:
        """`reach` turns the damping on, with a first radius of that many times the size of θ."""
        problem, searched, rows = criterion.problem, criterion.searched, len(start.variables)
        self.markets, self.criterion, self.problem, self.held = markets, criterion, problem, start.theta
        self.theta_scale, self.solved = problem.parameters.scale[searched], start.variables.shape[1]
        self.block_scale = np.array(list(block_scales(problem).values()))
        self.theta = slice(0, len(searched))
        self.variables = slice(self.theta.stop, self.theta.stop + len(self.block_scale) * rows)
        self.start, moments = self.first(start)
        self.g, self.equations = slice(self.size - moments, self.size), self.size - self.theta.stop
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.lower[self.theta] = problem.parameters.lower[searched] * self.theta_scale
        self.upper[self.theta] = problem.parameters.upper[searched] * self.theta_scale
        if problem.structure.cost.positive:
            self.upper[self.variables][rows : 2 * rows] = problem.data.price[:, 0] * self.block_scale[1]
        self.triangle = np.tril_indices(len(searched))[::-1]
        """The upper triangle of the θθ block, by columns."""
        self.damping = None if reach is None else Damping(self.lower[self.theta], self.upper[self.theta], reach)
        self._last: tuple[Array, Expansion] | None = None

    def first(self, point: Point) -> tuple[Array, int]:
        """x at the starting point, and the length of g."""
        g = self.criterion.whitened(point.theta[:, None], errors_at(self.problem, point))
        theta = point.theta[self.criterion.searched] * self.theta_scale
        variables = np.hstack([point.variables, *conditions_at(self.problem, point)])
        return np.concatenate([theta, (variables * self.block_scale).T.ravel(), g[:, 0]]), len(g)

    def unpack(self, x: Array) -> Point:
        theta = self.held.copy()
        theta[self.criterion.searched] = x[self.theta] / self.theta_scale
        variables = x[self.variables].reshape(len(self.block_scale), -1).T / self.block_scale
        return Point(theta, variables[:, : self.solved])

    def expansion(self, x: Array) -> Expansion:
        """IPOPT asks for the constraints, the Jacobian and the Hessian at one point in turn."""
        if self._last is None or not np.array_equal(self._last[0], x[: self.variables.stop]):
            self._last = None  # Frees the old probabilities before the new ones are made.
            self._last = x[: self.variables.stop].copy(), Expansion(self.markets, self.criterion, self.unpack(x))
        return self._last[1]

    def correction(self, x: Array, curvature: Array) -> Array:
        """What the damping, if it is on, adds to the θθ block, given the constraints' curvature on their null space."""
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
