"""The model's errors and moments at a point, with every auxiliary step worked out directly, on arrays or jets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..arrays import Array, Tensor
from ..equations import estimators
from ..equations.market import Market, ProductData
from ..equations.moments import Solution, structural_errors
from ..kernels.batches import Batch, make_batches, scatter
from ..kernels.jets import value_of
from ..kernels.markets import Point
from ..kernels.numpy_algebra import NumPy, cholesky, linear_map
from ..problem.problem import Problem


class Direct:
    """The `Auxiliaries` of the condensed form, the nested fixed point and inference."""

    op = NumPy

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.defined: dict[str, Tensor] = {}

    def errors(self, theta: Tensor, delta: Tensor, markup: Tensor, integrals: Tensor) -> dict[str, Tensor]:
        """The conditions ν are then in `defined`."""
        problem = self.problem
        at = Solution(NumPy, problem.data, theta, NumPy.rows(theta, problem.structure.beta), delta, markup)
        return structural_errors(problem.moment_components, self, at, integrals)

    def define(self, name: str, value: Tensor) -> Tensor:
        self.defined[name] = value
        return value

    def inner(self, columns: Tensor, weights: Tensor) -> Tensor:
        return NumPy.transpose(columns) @ weights

    def sum_by(self, codes: Array, values: Tensor) -> Tensor:
        return _times(summing(codes), values)

    def take(self, rows: Array, values: Tensor) -> Tensor:
        return _times(summing(rows, values.shape[-2]).T, values)

    def absorb(self, residual: str, values: Tensor) -> Tensor:
        absorb = self.problem.absorbers.get(residual)
        return (
            linear_map(values, _by_rows(absorb), absorb) if absorb and np.isfinite(value_of(values)).all() else values
        )

    def whiten(self, factor: Tensor, mean: Tensor) -> Tensor:
        return NumPy.solve(cholesky(NumPy.transpose(factor) @ factor), mean)

    def by_market(
        self,
        rule: Callable[[Market[Tensor], Tensor, Sequence[Tensor]], Tensor],
        theta: Tensor,
        columns: Sequence[Tensor],
        products: ProductData[Array] | None = None,
    ) -> Tensor:
        def part(batch: Batch) -> Tensor:
            def take(x: Array) -> Array:
                return np.moveaxis(batch.take(np.moveaxis(x, -2, 0)), (0, 1), (-3, -2))

            def place(x: Array) -> Array:
                whole = np.zeros((*x.shape[:-3], len(self.problem), x.shape[-1]))
                scatter(np.moveaxis(whole, -2, 0), batch.rows, np.moveaxis(x, (-3, -2), (0, 1)))
                return whole

            return linear_map(rule(batch.market, stacked, [linear_map(c, take, place) for c in columns]), place, take)

        stacked = linear_map(theta, lambda x: x[..., None, :, :], lambda z: z[0])
        return sum(map(part, make_batches(replace(self.problem, data=products or self.problem.data), threads=1)))


def summing(codes: Array, count: int | None = None) -> sparse.csr_array:
    """The matrix that sums the rows with each code, and leaves out those with −1."""
    rows = np.flatnonzero(codes >= 0)
    return sparse.csr_array((np.ones(len(rows)), (codes[rows], rows)), (count or codes.max() + 1, len(codes)))


def _times(matrix: sparse.sparray, values: Tensor) -> Tensor:
    return linear_map(values, _by_rows(matrix.__matmul__), matrix.T.__matmul__)


def _by_rows(apply: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A map of N × K matrices, for a stack of them too."""

    def stacked(x: Array) -> Array:
        columns = np.moveaxis(x, -2, 0)
        return np.moveaxis(apply(columns.reshape(len(columns), -1)).reshape(-1, *columns.shape[1:]), 0, -2)

    return stacked


def _evaluated(problem: Problem, point: Point) -> tuple[Direct, dict[str, Array]]:
    steps = Direct(problem)
    with np.errstate(all="ignore"):
        return steps, steps.errors(point.theta[:, None], point.delta, point.markup, point.integrals)


def solution_at(problem: Problem, point: Point) -> Solution[Array]:
    theta = point.theta[:, None]
    return Solution(NumPy, problem.data, theta, theta[problem.structure.beta], point.delta, point.variables[:, -1:])


def conditions_at(problem: Problem, point: Point) -> list[Array]:
    """ν for each chosen characteristic, without any rescaling."""
    return list(_evaluated(problem, point)[0].defined.values())


def errors_at(problem: Problem, point: Point) -> dict[str, Array]:
    """ξ, ω and the conditions at a point, N × 1, net of absorbed effects."""
    steps, errors = _evaluated(problem, point)
    return {name: steps.absorb(name, values) for name, values in errors.items()}


def mean_moments(problem: Problem, errors: Mapping[str, Tensor]) -> Tensor:
    """ḡ, L × 1."""
    return estimators.mean_moments(Direct(problem), problem.moments, errors)
