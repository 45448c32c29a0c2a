"""Objectives whose weights or instruments move with θ. Each is still |g|², so it runs as the same program."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..arrays import Array, Matrix
from ..equations.responses import probability_response
from ..kernels.algebra import NumPy, linear_map
from ..kernels.batches import Batch, scatter
from ..kernels.evaluation import Demand
from ..kernels.jets import value_of
from ..kernels.markets import Markets
from ..problem.problem import Problem
from .criterion import Criterion, mean_moments


def _absorbed(problem: Problem, name: str, values: Matrix) -> Matrix:
    absorb = problem.absorbers.get(name)

    def apply(x: Array) -> Array:
        assert absorb is not None
        columns = np.moveaxis(x, -2, 0)
        return np.moveaxis(absorb(columns.reshape(len(problem), -1)).reshape(columns.shape), 0, -2)

    return linear_map(values, apply, apply) if absorb and np.isfinite(value_of(values)).all() else values


def _whitened(covariance: Matrix, mean: Matrix) -> Matrix:
    return NumPy.solve(NumPy.cholesky(covariance), mean)


class ContinuouslyUpdated(Criterion):
    """N ḡ' S(θ)⁻¹ ḡ, with centred moments in S. Nothing can be concentrated out."""

    def __init__(self, problem: Problem, root: Array, micro_covariance: Array) -> None:
        """`root` only preconditions S. The micro moments' covariance stays as given."""
        super().__init__(problem, root, held=np.ones(len(problem.parameters.names), dtype=bool))
        self.fixed = np.zeros((problem.moment_count,) * 2)
        self.fixed[problem.micro_slots, problem.micro_slots] = len(problem) * micro_covariance

    def for_problem(self, problem: Problem) -> Criterion:
        return ContinuouslyUpdated(
            problem, self.root, self.fixed[problem.micro_slots, problem.micro_slots] / len(problem)
        )

    def whitened(self, theta: Matrix, errors: Mapping[str, Matrix]) -> Matrix:
        problem, rows, clusters = self.problem, len(self.problem), self.problem.clusters
        own = [_absorbed(problem, each.residual, errors[each.residual]) for each in problem.moments]
        place = np.eye(problem.moment_count)[:, np.concatenate([each.slots for each in problem.moments])]
        if problem.spec.gmm.covariance == "unadjusted":
            stacked = NumPy.beside(own)
            stacked = stacked - NumPy.column_sums(stacked) / rows
            owner = np.repeat(np.eye(len(own)), [len(each.slots) for each in problem.moments], axis=0)
            instruments = np.hstack([each.instruments for each in problem.moments])
            spread = (owner @ (NumPy.transpose(stacked) @ stacked) @ owner.T) * (instruments.T @ instruments / rows**2)
        else:
            moments = NumPy.beside([error * each.instruments for error, each in zip(own, problem.moments, strict=True)])
            moments = moments - NumPy.column_sums(moments) / rows
            if clusters is not None:
                total = sparse.csr_array((np.ones(rows), (clusters.codes, np.arange(rows))))
                moments = linear_map(
                    moments,
                    lambda x: np.stack([total @ each for each in x]) if x.ndim > 2 else total @ x,
                    lambda z: total.T @ z,
                )
            spread = NumPy.transpose(moments) @ moments / rows
        spread = self.root @ (place @ spread @ place.T + self.fixed) @ self.root.T
        return np.sqrt(rows) * _whitened(spread, self.root @ mean_moments(problem, errors))


class LeastSquares(Criterion):
    """Σ ξ², Gandhi and Houde's benchmark. It is inconsistent, because ∂ξ/∂σ depends on the shares."""

    def __init__(self, problem: Problem, unit: float, held: Array | None) -> None:
        super().__init__(problem, np.eye(problem.moment_count), unit, held)
        columns = problem.absorbers["xi"](problem.data.linear[:, self.projected])
        self.span, self.count = np.linalg.qr(columns)[0], len(problem)

    def whitened(self, theta: Matrix, errors: Mapping[str, Matrix]) -> Matrix:
        xi = _absorbed(self.problem, "xi", errors["xi"])
        return (xi - self.span @ (self.span.T @ xi)) / np.sqrt(self.unit)


class MovingInstruments(Criterion):
    """Sándor's estimator: Z(θ)'ξ(θ) = 0, with Z = [X₁, ∂δ/∂σ] at ξ = 0 and at predicted prices.

    The moments are weighted by (Z'Z)⁻¹. That keeps the paper's roots, and removes a false one at σ = 0, where Z is 0.
    """

    def __init__(self, problem: Problem, expected: Markets, unit: float) -> None:
        """`expected` has the problem at the predicted prices."""
        super().__init__(
            problem, np.eye(problem.moment_count), unit, held=np.ones(len(problem.parameters.names), dtype=bool)
        )
        self.expected, self.count = expected, int(problem.parameters.free.sum())

    def instruments(self, theta: Matrix) -> Matrix:
        problem, free, structure = self.problem, self.problem.parameters.free, self.problem.structure
        linear = self.expected.problem.data.linear[:, free[structure.beta]]
        if not len(tastes := np.flatnonzero(free[structure.taste])):
            return _absorbed(problem, "xi", linear)
        stacked = linear_map(theta, lambda x: x[..., None, :, :], lambda z: z[0])
        slopes = sum(self._placed(batch, self._slopes(batch, stacked, tastes)) for batch in self.expected.batches)
        return _absorbed(problem, "xi", NumPy.beside([linear, slopes]))

    def _slopes(self, batch: Batch, theta: Matrix, tastes: Array) -> Matrix:
        """−∂δ/∂θ = (∂s/∂δ)⁻¹ ∂s/∂θ, T × J × tastes."""
        structure, market = batch.problem.structure, batch.market
        chosen = Demand.at(structure, market, theta, market.products.linear @ NumPy.rows(theta, structure.beta)).chosen
        probability, x = chosen.probability, market.products.random[..., structure.taste_terms[tastes]]
        spread = market.draws[:, tastes].mT * market.weights
        change = x * (probability @ spread) - probability @ ((NumPy.transpose(probability) @ x) * spread)
        by_delta = probability_response(NumPy, market, chosen).matrix(
            NumPy, market.weights, np.ones_like(batch.weights)
        )
        return NumPy.solve(by_delta + NumPy.diagonal(batch.padding), change)

    def _placed(self, batch: Batch, values: Matrix) -> Matrix:
        def place(x: Array) -> Array:
            whole = np.zeros((*x.shape[:-3], len(self.problem), x.shape[-1]))
            scatter(np.moveaxis(whole, -2, 0), batch.rows, np.moveaxis(x, (-3, -2), (0, 1)))
            return whole

        return linear_map(values, place, batch.take)

    def whitened(self, theta: Matrix, errors: Mapping[str, Matrix]) -> Matrix:
        instruments = self.instruments(theta)
        across = NumPy.transpose(instruments)
        return _whitened(across @ instruments, across @ errors["xi"]) / np.sqrt(self.unit)


def just_identified(problem: Problem, instruments: Array) -> Problem:
    """The problem with only these demand moments."""
    return replace(
        problem, moments=[replace(problem.moments[0], instruments=instruments, slots=np.arange(instruments.shape[1]))]
    )
