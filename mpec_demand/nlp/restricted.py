"""Any program, with the user's constraints on the parameters added after its own."""

import numpy as np

from ..arrays import Array
from ..problem.restrictions import linearised
from .criterion import Criterion
from .interface import Nlp, merged


class Restricted(Nlp):
    def __init__(self, inner: Nlp, criterion: Criterion) -> None:
        self.inner, self.searched, problem = inner, criterion.searched, criterion.problem
        self.restrictions, self.parameters = problem.restrictions, problem.parameters
        self.start, self.lower, self.upper = inner.start, inner.lower, inner.upper
        self.inequalities = sum(not each.equality for each in self.restrictions)
        height = inner.equations + len(self.restrictions)
        self.equations = height - self.inequalities
        rows, columns = np.indices((len(self.restrictions), len(self.searched))).reshape(2, -1)
        self.triangle = np.triu_indices(len(self.searched))
        ours, own = inner.jacobian_pattern, inner.hessian_pattern
        self.jacobian_pattern, self._jacobian_slots = merged(
            [(ours.rows, ours.columns), (rows + inner.equations, columns)], height, self.size
        )
        self.hessian_pattern, self._hessian_slots = merged(
            [(own.rows, own.columns), (self.triangle[0], self.triangle[1])], self.size, self.size
        )

    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        theta, scale = self.parameters.start.copy(), self.parameters.scale[self.searched]
        theta[self.searched] = x[: len(scale)] / scale
        return linearised(self.restrictions, theta, self.searched, scale)

    def objective(self, x: Array) -> float:
        return self.inner.objective(x)

    def gradient(self, x: Array) -> Array:
        return self.inner.gradient(x)

    def constraints(self, x: Array) -> Array:
        return np.concatenate([self.inner.constraints(x), self._at(x)[0]])

    def jacobian(self, x: Array) -> Array:
        return np.bincount(self._jacobian_slots, np.concatenate([self.inner.jacobian(x), self._at(x)[1].ravel()]))

    def hessian(self, x: Array, factor: float, multipliers: Array) -> Array:
        own, added = np.split(multipliers, [self.inner.equations])
        block = np.tensordot(added, self._at(x)[2], 1)[self.triangle]
        return np.bincount(self._hessian_slots, np.concatenate([self.inner.hessian(x, factor, own), block]))
