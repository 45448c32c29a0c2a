"""Estimators: from the structural errors to the column g whose sum of squares is minimised."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .algebra import Algebra, M, Numbers, Positions, column, row, stack, total
from .auxiliaries import Auxiliaries
from .market import Market, ProductData
from .structure import Structure


@dataclass(frozen=True)
class MomentSet:
    """The moments E[Z r] = 0 for one residual r, such as "xi" or "omega"."""

    residual: str
    instruments: Numbers
    """Z, net of absorbed effects."""
    slots: Positions
    """Where each column's moment goes in the vector of all moments. Micro moments follow all of these."""
    added: bool = False
    """Whether these are cost or demand moments that are added to the conditions for characteristics."""


def mean_moments(steps: Auxiliaries[M], sets: Sequence[MomentSet], errors: Mapping[str, M]) -> M:
    """ḡ = Z'r / N, and then the micro moments' errors."""
    op = steps.op
    means = [steps.inner(op.constant(each.instruments), errors[each.residual]) / len(each.instruments) for each in sets]
    means += [errors["micro"]] if "micro" in errors else []
    ends = np.cumsum([0, *(mean.shape[-2] for mean in means)])
    placed = [op.constant(np.eye(ends[-1])[:, ends[k] : ends[k + 1]]) @ mean for k, mean in enumerate(means)]
    return total(placed) if placed else op.constant(np.zeros((0, 1)))


class Estimator(ABC):
    @abstractmethod
    def residuals(self, steps: Auxiliaries[M], theta: M, errors: Mapping[str, M]) -> M: ...


@dataclass(frozen=True)
class Gmm(Estimator):
    """N ḡ'Wḡ."""

    sets: Sequence[MomentSet]
    root: Numbers
    """Of N W, less the directions that concentrated parameters take up."""

    def residuals(self, steps: Auxiliaries[M], theta: M, errors: Mapping[str, M]) -> M:
        return steps.op.constant(self.root) @ mean_moments(steps, self.sets, errors)


@dataclass(frozen=True)
class ContinuouslyUpdated(Estimator):
    """N ḡ' S(θ)⁻¹ ḡ, with centred moments in S. The micro moments' covariance stays as given."""

    sets: Sequence[MomentSet]
    unadjusted: bool
    clusters: Positions | None
    micro_root: Numbers
    """Of their covariance's inverse."""

    def residuals(self, steps: Auxiliaries[M], theta: M, errors: Mapping[str, M]) -> M:
        op, rows = steps.op, len(self.sets[0].instruments)
        within = {each.residual: steps.absorb(each.residual, errors[each.residual]) for each in self.sets}
        mean = mean_moments(steps, self.sets, within)
        if self.unadjusted:
            factor = self._homoskedastic(steps, op.beside(list(within.values())))
        else:
            factor = op.beside([within[each.residual] * op.constant(each.instruments) for each in self.sets])
            factor = factor - op.down(op.transpose(mean), factor)
            factor = factor if self.clusters is None else steps.sum_by(self.clusters, factor)
        g = steps.whiten(factor, mean * rows)
        return stack(op, [g, op.constant(self.micro_root) @ errors["micro"]]) if "micro" in errors else g

    def _homoskedastic(self, steps: Auxiliaries[M], errors: M) -> M:
        """A factor of Z'Z, with each block multiplied by the covariance of its two errors."""
        op, (rows, count) = steps.op, errors.shape[-2:]
        centred = errors - op.down(op.transpose(steps.inner(errors, op.constant(np.ones((rows, 1))))) / rows, errors)
        covariance = op.beside([steps.inner(centred, column(op, centred, k)) for k in range(count)]) / rows
        owner = op.constant(np.repeat(np.eye(count), [len(each.slots) for each in self.sets], axis=1))
        triangle = op.constant(np.linalg.qr(np.hstack([each.instruments for each in self.sets])).R)
        return stack(op, [op.down(part @ owner, triangle) * triangle for part in _cholesky_rows(op, covariance)])


def _cholesky_rows(op: Algebra[M], square: M) -> list[M]:
    found = []
    for k in range(square.shape[-1]):
        found.append(row(op, square, k) / op.sqrt(column(op, row(op, square, k), k)))
        square = square - op.transpose(found[-1]) @ found[-1]
    return found


@dataclass(frozen=True)
class LeastSquares(Estimator):
    """Σ ξ², Gandhi and Houde's benchmark. It is inconsistent, because ∂ξ/∂σ depends on the shares."""

    concentrated: Numbers
    """An orthonormal basis for the terms whose coefficients are concentrated out."""
    size: float
    """A typical ξ."""

    def residuals(self, steps: Auxiliaries[M], theta: M, errors: Mapping[str, M]) -> M:
        xi, basis = steps.absorb("xi", errors["xi"]), steps.op.constant(self.concentrated)
        return (xi - basis @ steps.inner(basis, xi)) / self.size


@dataclass(frozen=True)
class Sandor(Estimator):
    """Z(θ)'ξ(θ) = 0, with the optimal instruments Z = [X₁, ∂δ/∂σ] at ξ = 0 and at predicted prices.

    The moments are weighted by (Z'Z)⁻¹. That keeps the paper's roots, and removes a false one at σ = 0, where Z is 0.
    """

    structure: Structure
    expected: ProductData[Numbers]
    """At the predicted prices."""
    linear: Numbers
    """The columns of X₁ there whose coefficients are free."""
    tastes: Positions
    """The free σ and π, counted from the first."""
    size: float

    def residuals(self, steps: Auxiliaries[M], theta: M, errors: Mapping[str, M]) -> M:
        instruments = self.instruments(steps, theta)
        return steps.whiten(instruments, steps.inner(instruments, errors["xi"]) / self.size)

    def instruments(self, steps: Auxiliaries[M], theta: M) -> M:
        slopes = [steps.by_market(self._slopes, theta, [], self.expected)] if len(self.tastes) else []
        return steps.absorb("xi", steps.op.beside([steps.op.constant(self.linear), *slopes]))

    def _slopes(self, market: Market[M], theta: M, _: Sequence[M]) -> M:
        """−∂δ/∂θ = (∂s/∂δ)⁻¹ ∂s/∂θ."""
        op, products, structure = market.op, market.products, self.structure
        response = structure.demand(market, theta, products.linear @ op.rows(theta, structure.beta)).choices.response
        changes = [
            column(op, products.random, structure.taste_terms[k]) @ row(op, market.draws, k) for k in self.tastes
        ]
        by_taste = op.beside([response.along(change) @ market.weights for change in changes])
        return op.solve(response.matrix(market.weights) + op.diagonal(market.absent), by_taste)
