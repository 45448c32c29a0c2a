"""The `Program` of `equations.program` in a modelling language, with a variable for each auxiliary step."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..arrays import Array
from ..equations.algebra import Algebra
from ..equations.estimators import mean_moments
from ..equations.market import Market, ProductData
from ..equations.program import state_program
from ..kernels.markets import Point
from .criterion import Criterion
from .direct import summing
from .expansion import block_scales

Symbols = Any
Rule = Callable[[Market[Symbols], Symbols, Sequence[Symbols]], Symbols]


class Symbolic(ABC):
    op: Algebra[Symbols]
    theta: Symbols
    products: ProductData[Symbols]

    def __init__(self, criterion: Criterion) -> None:
        self.criterion, self.problem, self.scales = criterion, criterion.problem, block_scales(criterion.problem)

    def state(self, start: Point, whole: bool) -> None:
        """`whole` is for a program in all the free parameters, which also holds the model's own constraints."""
        problem, criterion = self.problem, self.criterion
        components = problem.structure, problem.conduct, problem.moment_components, criterion.estimator
        errors = state_program(self, *components, start.variables, problem.data.price)
        if whole and len(criterion.projected):
            scale = problem.parameters.scale[criterion.projected, None]
            change = self.op.constant(criterion.regression * scale) @ mean_moments(self, problem.moments, errors)
            self.constrain("two_stage", change)

    @abstractmethod
    def scaled_variable(self, name: str, start: Array, scale: Array | float, upper: Array | None = None) -> Symbols:
        """A column in its own units. Times `scale` it is of order one."""

    @abstractmethod
    def constrain(self, name: str, zero: Symbols) -> None: ...

    @abstractmethod
    def minimise(self, objective: Symbols) -> None: ...

    @abstractmethod
    def value(self, x: Symbols) -> Array:
        """At the starting point."""

    @abstractmethod
    def sparse(self, matrix: sparse.sparray) -> Symbols: ...

    @abstractmethod
    def by_market(
        self, rule: Rule, theta: Symbols, columns: Sequence[Symbols], products: ProductData[Array] | None = None
    ) -> Symbols: ...

    def variable(self, name: str, start: Array, upper: Array | None = None) -> Symbols:
        return self.scaled_variable(name, start, self.scales[name], upper)

    def define(self, name: str, value: Symbols, scale: Array | float | None = None) -> Symbols:
        scale = self.scales.get(name, 1.0) if scale is None else scale
        found = self.scaled_variable(name, self.value(value), scale)
        self.constrain(name, (found - value) * self.op.constant(np.atleast_2d(scale)))
        return found

    def inner(self, columns: Symbols, weights: Symbols) -> Symbols:
        return self.op.transpose(columns) @ weights

    def sum_by(self, codes: Array, values: Symbols) -> Symbols:
        return self.sparse(summing(codes)) @ values

    def take(self, rows: Array, values: Symbols) -> Symbols:
        return self.op.dense(self.sparse(summing(rows, values.shape[0]).T) @ values)

    def absorb(self, residual: str, values: Symbols) -> Symbols:
        """The effects a are variables, with D'(values − D a) = 0 for as many dummies D as are independent."""
        if not (absorb := self.problem.absorbers.get(residual)):
            return values
        gram = absorb.gram.toarray()
        _, order, rank, _ = linalg.lapack.dpstrf(gram, tol=1e-10)
        kept, found = np.sort(order[:rank] - 1), []
        dummies = absorb.dummies[:, kept]
        for index, start in enumerate(self.value(values).T):
            scale = 1 / (float(start.std()) or 1.0)
            fit = np.linalg.solve(gram[np.ix_(kept, kept)], dummies.T @ start[:, None])
            effects = self.sparse(dummies) @ self.scaled_variable("effects", fit, scale)
            found.append(self.op.columns(values, slice(index, index + 1)) - effects)
            self.constrain("effects", (self.sparse(dummies.T) @ found[-1]) * scale)
        return self.op.beside(found)

    def whiten(self, factor: Symbols, mean: Symbols) -> Symbols:
        """g = factor λ, where the variables λ solve factor' g = mean. No matrix is inverted."""
        columns = self.value(factor)
        norms = norms_of(columns)
        start = np.linalg.lstsq((columns.T @ columns) / norms / norms.T, self.value(mean) / norms)[0] / norms
        g = self.define("whitened", factor @ self.scaled_variable("multipliers", start, norms))
        self.constrain("multipliers", (self.inner(factor, g) - mean) * self.op.constant(1 / norms))
        return g


def norms_of(columns: Array) -> Array:
    """As a column, with 1 in place of 0."""
    found = np.linalg.norm(np.nan_to_num(columns), axis=0)[:, None]
    return np.where(found > 0, found, 1.0)
