"""The GMM objective N ḡ'Wḡ of one step, written as a sum of squares of whitened moments g."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Array, Tensor, finite_or_zero
from ..equations.algebra import column
from ..equations.estimators import Estimator, Gmm
from ..kernels.markets import Point
from ..kernels.numpy_algebra import NumPy
from ..problem.identification import additive_loading
from ..problem.problem import Problem
from .direct import Direct, errors_at, mean_moments


def _gmm(criterion: "Criterion") -> Estimator:
    return Gmm(criterion.problem.moments, criterion.transform)


class Criterion:
    """objective = unit × |g|², with g = transform × ḡ.

    `root` is a square root of the weights, W = root' root. `unit` makes g about standard normal, so that tolerances
    mean the same whatever the data's units.

    Only the `searched` parameters are variables of the program. Free linear ones without bounds, unless they are
    under the mask `held`, are concentrated out: `projected` once, if their columns are data, and otherwise `profiled`
    by least squares at each point.
    """

    def __init__(
        self,
        problem: Problem,
        root: Array,
        unit: float = 1.0,
        held: Array | None = None,
        estimator: Callable[["Criterion"], Estimator] = _gmm,
        profile: bool = True,
    ) -> None:
        parameters = problem.parameters
        self.problem, self.root, self.unit, self.held = problem, root, unit, held
        linear = parameters.free & parameters.affine & ~parameters.limited & (True if held is None else ~held)
        projected, profiled = linear & parameters.additive, linear & ~parameters.additive & profile
        self.projected, self.profiled = np.flatnonzero(projected), np.flatnonzero(profiled)
        self.searched = direction_order(problem, parameters.free & ~projected & ~profiled)
        whitened = root @ (loading := additive_loading(problem, self.projected))
        basis, triangle = np.linalg.qr(whitened, mode="complete")
        count = len(self.projected)
        self.regression = np.linalg.solve(triangle[:count], basis[:, :count].T @ root)
        """Takes ḡ to minus the change that brings the projected parameters to their estimates."""
        self.transform = basis[:, count:].T @ root
        if problem.linear_instruments is not None:
            own = (
                problem.linear_instruments.T
                @ problem.moments[0].instruments
                @ np.linalg.inv(problem.moments[0].instruments.T @ problem.moments[0].instruments)
            )
            self.regression = np.linalg.lstsq(own @ loading, own)[0]
            _, sizes, directions = np.linalg.svd(root - whitened @ self.regression)
            self.transform = (sizes[:, None] * directions)[: len(sizes) - count]
        self.transform *= np.sqrt(len(problem) / unit)
        self._make, self.estimator = estimator, estimator(self)

    def for_problem(self, problem: Problem) -> "Criterion":
        """The same objective, where the problem has other constraints."""
        return Criterion(problem, self.root, self.unit, self.held, self._make)

    def whitened(self, theta: Tensor, errors: Mapping[str, Tensor]) -> Tensor:
        """g."""
        return self.estimator.residuals(Direct(self.problem), theta, errors)

    @cached_property
    def explicit(self) -> "Criterion":
        """The same objective, with the profiled parameters searched instead."""
        if not len(self.profiled):
            return self
        return Criterion(self.problem, self.root, self.unit, self.held, self._make, profile=False)

    @property
    def unconcentrated(self) -> "Criterion":
        """With every free parameter searched, but for a β that has instruments of its own."""
        if self.problem.linear_instruments is not None:
            return self.explicit
        return Criterion(self.problem, self.root, self.unit, self.problem.parameters.free, self._make)

    def best_profile(self, theta: Tensor, delta: Tensor, markup: Tensor, integrals: Tensor) -> Tensor:
        """θ (a column) with the profiled parameters at their best values. g is affine in them."""
        if not (count := len(self.profiled)):
            return theta
        steps = np.equal.outer(np.arange(theta.shape[0]), self.profiled) / self.problem.parameters.scale[self.profiled]
        errors = Direct(self.problem).errors(theta + np.hstack([0 * steps[:, :1], steps]), delta, markup, integrals)
        both = self.transform @ mean_moments(self.problem, errors)
        g = column(NumPy, both, 0)
        slopes = NumPy.columns(both, slice(1, count + 1)) - g
        return theta - steps @ NumPy.solve(NumPy.transpose(slopes) @ slopes, NumPy.transpose(slopes) @ g)

    def with_best_linear(self, point: Point) -> Point:
        """The point with its concentrated parameters at their GMM estimates, given the rest."""
        with np.errstate(all="ignore"):
            theta = self.best_profile(point.theta[:, None], point.delta, point.markup, point.integrals)[:, 0]
            theta = np.where(np.isfinite(theta), theta, point.theta)
            mean = mean_moments(self.problem, errors_at(self.problem, replace(point, theta=theta)))
            theta[self.projected] -= finite_or_zero(self.regression @ mean[:, 0])
        return replace(point, theta=theta)

    def objective(self, point: Point) -> float:
        with np.errstate(all="ignore"):
            return self.unit * float((self.whitened(point.theta[:, None], errors_at(self.problem, point)) ** 2).sum())


def direction_order(problem: Problem, chosen: Array) -> Array:
    """The positions under a mask, in the order that kernels expect: tastes, the others in markets, the rest."""
    rank = np.where(problem.parameters.in_markets, 1, 2)
    rank[problem.structure.taste] = 0
    positions = np.flatnonzero(chosen)
    return positions[np.argsort(rank[positions], kind="stable")]
