"""The model to second order about a point, along the directions in which its equations keep holding.

Write the equations as c(y, θ) = 0 with y = (δ, η, ν, g), and C = ∂c/∂y. An `Expansion` has the tangents D = −C⁻¹ ∂c/∂θ,
the Newton step −C⁻¹c, and the curvature Z' ∇²(λ'c) Z for Z = [D; I]. The point need not be feasible.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..kernels.batches import Batch
from ..kernels.integrals import Integrals
from ..kernels.integrals import curvature as batch_curvature
from ..kernels.integrals import integrals as integrals_of
from ..kernels.jets import Jet, Tape, tangent_of, value_of
from ..kernels.markets import Markets, Point
from ..problem.problem import Problem
from .criterion import Criterion
from .direct import Direct, mean_moments

Line = Callable[[Array, float], Point]
"""The point, to first order, after a step in the searched parameters and a share of the Newton step."""


def block_scales(problem: Problem) -> dict[str, float]:
    """What δ, η and each ν are multiplied by, to be of order one."""
    revenue = float(np.sqrt(np.mean(problem.shares**2))) * problem.price_scale if problem.structure.chosen else 1.0
    markups = {"markup": 1 / problem.price_scale} if problem.structure.supply else {}
    return {"delta": 1.0, **markups, **{f"foc[{name}]": 1 / revenue for name in problem.structure.chosen}}


class Reduced(ABC):
    """What a search needs of an expansion, wherever the markets are kept.

    Arrays with a last axis of P + 1 hold the derivatives in the P searched parameters, then the Newton step.
    """

    criterion: Criterion
    point: Point
    errors: Array
    """The residuals of the share and pricing equations, rows × blocks."""
    g: Array
    g_tangents: Array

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
        return self.line()(step, 1.0)

    @cached_property
    def finite(self) -> bool:
        return bool(np.isfinite(self.g).all() and np.isfinite(self.g_tangents).all())

    @property
    @abstractmethod
    def infeasibility(self) -> tuple[float, float]:
        """The sum and the largest of the sizes of the Newton step in δ and η, once scaled."""

    @abstractmethod
    def line(self) -> Line:
        """It outlives the expansion, and holds none of its probabilities."""

    @abstractmethod
    def curvature(self, on_g: Array) -> Array:
        """The second derivative in θ of on_g'g(θ), P × P."""


class Expansion(Reduced):
    def __init__(self, markets: Markets, criterion: Criterion, point: Point, keep: bool = True) -> None:
        """Without `keep`, the probabilities that `curvature` needs are let go as each batch ends."""
        problem, searched = criterion.problem, criterion.searched
        self.markets, self.criterion, self.point = markets, criterion, point
        self._moving = moving = searched[problem.parameters.in_markets[searched]]
        self._market_directions = [*range(len(moving)), len(searched)]
        blocks, count = point.variables.shape[1], len(searched) + 1

        width = blocks + sum(each.width for each in problem.moment_components)
        self.errors, values = np.empty((len(point.variables), blocks)), np.empty((len(point.variables), width))
        spread = np.zeros((count, *values.shape[::-1]))

        def task(batch: Batch) -> Any:
            kernel: Any = markets.kernel(batch, point.theta)
            variables = batch.take(point.variables)
            shares = kernel.shares(variables[..., :1])
            errors, tangents = kernel.linearise(shares, variables[..., 1:] if blocks > 1 else None, moving)
            more = integrals_of(kernel, shares, variables, markets.focus)
            for value, tangent in [each.linearise(tangents, moving) for _, each in more]:
                variables, tangents = np.concatenate([variables, value], 2), np.concatenate([tangents, tangent], 2)
            batch.put(self.errors, errors)
            batch.put(values, variables)
            batch.put(spread[: len(moving)].T, tangents[..., :-1])
            batch.put(spread[-1].T, tangents[..., -1])
            return (kernel, more) if keep else None

        self._kernels = markets.each(task, markets.batches)

        self._tape = Tape()
        steps = np.equal.outer([*searched, -1], np.arange(len(point.theta)))
        theta = Jet(point.theta[:, None], 1.0 * steps[..., None], self._tape)
        columns = [slice(block, block + 1) for block in range(blocks)] + [slice(blocks, None)]
        self._inputs = [Jet(values[:, own], spread[:, own].mT, self._tape) for own in columns]
        delta, markup, integrals = self._inputs[0], self._inputs[blocks - 1], self._inputs[-1]
        with np.errstate(all="ignore"):
            theta = criterion.best_profile(theta, delta, markup, integrals)
            self.residuals = (direct := Direct(problem)).errors(theta, delta, markup, integrals)
            self._nu = list(direct.defined.values())
            self._g = criterion.whitened(theta, self.residuals)
        self.profiled = Point(theta.value[:, 0], point.variables)
        """The point, with the values that the profiled parameters take there."""
        self.nu = [condition.value for condition in self._nu]
        self.tangents = np.concatenate([spread[:, :blocks], *(condition.tangent.mT for condition in self._nu)], axis=1)
        """Of δ, η and ν: (P + 1) × blocks × N."""
        self.g = value_of(self._g)[:, 0]
        self.g_tangents = tangent_of(self._g, count)[..., 0].T

    @cached_property
    def finite(self) -> bool:
        return bool(
            np.isfinite(self.g).all() and np.isfinite(self.g_tangents).all() and np.isfinite(self.tangents).all()
        )

    @property
    def mean_jacobian(self) -> Array:
        """∂ḡ/∂θ, L × P."""
        mean = mean_moments(self.criterion.problem, self.residuals)
        return tangent_of(mean, len(self.tangents))[:-1, :, 0].T

    def linear_errors(self) -> dict[str, Array]:
        """Each error, net of absorbed effects, and then its derivatives in the searched parameters. N × (1 + P)."""
        steps, count = Direct(self.criterion.problem), len(self.tangents)
        return {
            name: steps.absorb(name, np.hstack([value_of(error), tangent_of(error, count)[:-1, :, 0].T]))
            for name, error in self.residuals.items()
        }

    @cached_property
    def infeasibility(self) -> tuple[float, float]:
        sizes = np.abs(self.tangents[-1]) * np.array([*block_scales(self.criterion.problem).values()])[:, None]
        return float(sizes.sum()), float(sizes.max())

    def line(self) -> Line:
        point, searched = self.point, self.criterion.searched
        tangents = self.tangents[:, : point.variables.shape[1]]

        def ahead(step: Array, share: float) -> Point:
            theta, along = point.theta.copy(), np.append(step, share)
            theta[searched] += step
            return Point(
                theta, point.variables + np.tensordot(along, tangents, 1).T if along.any() else point.variables
            )

        return ahead

    def curvature(self, on_g: Array, on_variables: Array | None = None) -> Array:
        """The second derivative in θ of on_g'g(θ) + Σ on_variables ∘ y(θ), P × P."""
        blocks = self.point.variables.shape[1]
        on_variables = np.zeros(self.tangents.shape[:0:-1]) if on_variables is None else on_variables
        seeds = [(self._g, on_g[:, None]), *zip(self._nu, on_variables.T[blocks:, :, None], strict=True)]
        with np.errstate(all="ignore"):
            gradients, total = self._tape.sweep(seeds, self._inputs)
        adjoints = np.hstack(gradients)
        adjoints[:, :blocks] += on_variables[:, :blocks]

        def task(kept: tuple[Any, Integrals]) -> Array:
            return batch_curvature(*kept, kept[0].batch.take(adjoints), blocks)

        if len(self._moving):
            total[np.ix_(self._market_directions, self._market_directions)] += sum(
                self.markets.each(task, self._kernels)
            )
        return total[:-1, :-1]
