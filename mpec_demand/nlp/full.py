"""The full form: the equations as they are written, with their exact sparse Jacobian and Hessian."""

from abc import abstractmethod

import casadi
import numpy as np

from ..arrays import Array
from ..equations.estimators import Gmm
from ..kernels.markets import Markets, Point
from .casadi_program import CasadiProgram
from .criterion import Criterion
from .interface import merged
from .mpec import Mpec

Entries = tuple[Array, Array]
"""Rows and columns. Values at the same place are added."""


class FullProgram(Mpec):
    def __init__(self, markets: Markets, criterion: Criterion, start: Point, reach: float | None = None) -> None:
        super().__init__(markets, criterion.explicit, start, reach)
        (jacobian, hessian), g = self.entries(), np.arange(self.g.start, self.g.stop)
        hessian = [(np.minimum(*pair), np.maximum(*pair)) for pair in hessian]
        self.jacobian_pattern, self._jacobian_slots = merged(jacobian, self.equations, self.size)
        self.hessian_pattern, self._hessian_slots = merged([*hessian, (g, g), self.triangle], self.size, self.size)

    @abstractmethod
    def entries(self) -> tuple[list[Entries], list[Entries]]:
        """Of the constraints' Jacobian, and of one triangle of their Hessian."""

    @abstractmethod
    def slopes(self, x: Array) -> list[Array]: ...

    @abstractmethod
    def curvatures(self, x: Array, multipliers: Array) -> list[Array]: ...

    def jacobian(self, x: Array) -> Array:
        return np.bincount(self._jacobian_slots, np.concatenate(self.slopes(x)))

    def hessian(self, x: Array, factor: float, multipliers: Array) -> Array:
        added = np.zeros((self.theta.stop,) * 2)
        if self.damping is not None:
            if multipliers.any() and (expansion := self.expansion(x)).finite:
                # With auxiliary variables g may be another one, and then its multipliers are taken at their best.
                same = type(self.criterion.estimator) is Gmm
                on_g = -multipliers[self.g.start - self.theta.stop :] if same else 2 * expansion.settled_g
                added = expansion.curvature(on_g) / np.outer(self.theta_scale, self.theta_scale)
            added = self.correction(x, added)
        values = [*self.curvatures(x, multipliers), np.full_like(x[self.g], 2 * factor), added[self.triangle]]
        return np.bincount(self._hessian_slots, np.concatenate(values))


class CasadiFull(FullProgram):
    """`state_program` in CasADi, with its automatic derivatives."""

    running_sums = True

    def first(self, point: Point) -> tuple[Array, int]:
        self.stated = CasadiProgram(self.criterion, point, self.criterion.searched, self.running_sums)
        self.stated.state(point, whole=False)
        return np.concatenate(self.stated.starts), len(self.stated.starts[-1])

    def entries(self) -> tuple[list[Entries], list[Entries]]:
        x, zero = casadi.vertcat(*self.stated.x), casadi.vertcat(*self.stated.constraints)
        multipliers = casadi.MX.sym("multipliers", zero.shape[0])
        jacobian, hessian = casadi.jacobian(zero, x), casadi.triu(casadi.hessian(casadi.dot(multipliers, zero), x)[0])
        self._values, self._jacobian = casadi.Function("c", [x], [zero]), casadi.Function("jacobian", [x], [jacobian])
        self._hessian = casadi.Function("hessian", [x, multipliers], [hessian])
        places = [np.array(matrix.sparsity().get_triplet(), dtype=int) for matrix in (jacobian, hessian)]
        return [(places[0][0], places[0][1])], [(places[1][0], places[1][1])]

    def constraints(self, x: Array) -> Array:
        return _nonzeros(self._values, x)

    def slopes(self, x: Array) -> list[Array]:
        return [_nonzeros(self._jacobian, x)]

    def curvatures(self, x: Array, multipliers: Array) -> list[Array]:
        return [_nonzeros(self._hessian, x, multipliers)]


def _nonzeros(function: casadi.Function, *arguments: Array) -> Array:
    buffer, evaluate = function.buffer()
    held, result = [np.array(argument, dtype=float) for argument in arguments], np.empty(function.nnz_out(0))
    for index, argument in enumerate(held):
        buffer.set_arg(index, argument.data)
    buffer.set_res(0, result.data)
    evaluate()
    return result
