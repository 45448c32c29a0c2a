"""The package's own judgement of whether a point is a minimum. The solver's status plays no part in it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ..arrays import Array, finite_or_zero, magnitude
from ..errors import counted, listing
from ..nlp.expansion import Reduced
from ..problem.restrictions import linearised

SHARE_TOLERANCE = 1e-9
PRICING_TOLERANCE = 1e-8
STEP_TOLERANCE = 1e-6
"""On the Newton step, in units of utility, or relative to a parameter that is larger than that."""
GAIN_TOLERANCE = 1e-8
"""On the fall in the objective that the Newton step promises, relative to the objective or to 1."""
FLAT = 1e-11
"""An eigenvalue of the reduced Hessian below this share of the largest, once equilibrated, counts as zero."""


@dataclass(frozen=True)
class Convergence:
    """The checks behind `converged`. Gradient, Hessian and step are in parameters scaled to units of utility."""

    converged: bool
    reason: str
    share_error: float
    """The largest |log s − log S|."""
    pricing_error: float
    """The largest profit gradient, divided by the product's share."""
    reduced_gradient: float
    """The largest derivative of the objective, with the equations held and parameters on bounds left out."""
    newton_step: float
    least_eigenvalue: float
    """Of the reduced Hessian."""

    def failed(self, reason: str) -> "Convergence":
        return replace(self, converged=False, reason=reason)


def equations_hold(checks: Convergence) -> bool:
    return checks.share_error <= SHARE_TOLERANCE and checks.pricing_error <= PRICING_TOLERANCE


class Examination:
    """The objective as a function of the searched parameters alone, to second order about a feasible point."""

    def __init__(self, expansion: Reduced) -> None:
        criterion, parameters = expansion.criterion, expansion.criterion.problem.parameters
        searched = criterion.searched
        self.expansion, self.point, self.scale = expansion, expansion.point, parameters.scale[searched]
        self.theta = self.point.theta[searched] * self.scale
        self.lower, self.upper = parameters.lower[searched] * self.scale, parameters.upper[searched] * self.scale
        errors = magnitude(expansion.errors)
        self.share_errors, self.pricing_errors = errors[:, 0], errors[:, 1:2].sum(axis=1)
        self.feasible = bool(
            expansion.finite
            and errors[:, 0].max() <= SHARE_TOLERANCE
            and self.pricing_errors.max() <= PRICING_TOLERANCE
        )
        self.restrictions = criterion.problem.restrictions
        gaps, normals, self.hessians = linearised(self.restrictions, self.point.theta, searched, self.scale)
        self.lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
        self.gaps, self.normals = gaps / self.lengths, normals / self.lengths[:, None]
        self.equalities = np.array([each.equality for each in self.restrictions], dtype=bool)
        self.breaches = np.nan_to_num(np.where(self.equalities, np.abs(self.gaps), self.gaps), nan=np.inf)
        self.feasible &= bool((self.breaches <= STEP_TOLERANCE).all())
        self.value = float(expansion.g @ expansion.g) if self.feasible else np.inf

    @cached_property
    def multipliers(self) -> Array:
        """Of the user's constraints. An inequality that does not bind has none."""
        slope = 2 * self.expansion.jacobian.T @ self.expansion.settled_g / self.scale
        near = 1e-4 * np.maximum(1, np.abs(self.theta))
        inside = np.minimum(self.theta - self.lower, self.upper - self.theta) > near
        binding = self.equalities | (self.gaps > -1e-4)
        while True:
            found = np.zeros(len(binding))
            if binding.any():
                found[binding] = np.linalg.lstsq(self.normals[binding][:, inside].T, -slope[inside])[0]
            if not (loose := binding & ~self.equalities & (found <= 0)).any():
                return found
            binding[np.where(loose, found, np.inf).argmin()] = False

    @property
    def binding(self) -> Array:
        return self.equalities | (self.multipliers > 0)

    @cached_property
    def gradient(self) -> Array:
        return 2 * self.expansion.jacobian.T @ self.expansion.settled_g / self.scale + self.multipliers @ self.normals

    @cached_property
    def hessian(self) -> Array:
        jacobian = self.expansion.jacobian
        if not len(self.scale):
            return np.zeros((0, 0))
        whole = 2 * jacobian.T @ jacobian + self.expansion.curvature(2 * self.expansion.settled_g)
        whole = finite_or_zero(whole) / np.outer(self.scale, self.scale)
        return whole + np.tensordot(self.multipliers / self.lengths, self.hessians, 1)

    @cached_property
    def pinned(self) -> Array:
        """For each parameter, the bound that the gradient presses it against, or NaN."""
        near = 1e-4 * np.maximum(1, np.abs(self.theta))
        bound = np.where(self.gradient > 0, self.lower, self.upper)
        distance = np.abs(self.theta - bound)
        pressed = np.abs(self.gradient) > np.maximum(np.diag(self.hessian), 0) * np.minimum(distance, near)
        return np.where((distance <= near) & pressed, bound, np.nan)

    @cached_property
    def basis(self) -> Array:
        """Orthonormal directions that keep to the pinned bounds and the binding constraints."""
        basis = np.eye(len(self.theta))[:, np.isnan(self.pinned)]
        return basis @ linalg.null_space(self.normals[self.binding] @ basis) if self.binding.any() else basis

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues and directions of the equilibrated Hessian on `basis`."""
        block = self.basis.T @ self.hessian @ self.basis
        size = np.abs(np.diag(block))
        # A parameter with no effect at all must not be scaled up into one that seems to have some.
        norms = np.sqrt(np.maximum(size, 1e-10 * max(1.0, size.max(initial=0))))
        values, vectors = np.linalg.eigh(block / np.outer(norms, norms))
        return values, self.basis @ (vectors / norms[:, None])

    @property
    def curved(self) -> bool:
        values = self.spectrum[0]
        return bool(not len(values) or values[0] > FLAT * max(1.0, values[-1]))

    @cached_property
    def step(self) -> Array:
        """The Newton step within the bounds, ignoring flat directions."""
        values, directions = self.spectrum
        onto_bounds = np.nan_to_num(self.pinned - self.theta)
        if self.binding.any():
            loose, normals = np.isnan(self.pinned), self.normals[self.binding]
            onto_bounds[loose] = np.linalg.lstsq(normals[:, loose], -self.gaps[self.binding] - normals @ onto_bounds)[0]
        pull = directions.T @ (self.gradient + self.hessian @ onto_bounds)
        usable = np.abs(values) > FLAT * max(1.0, values.max(initial=0))
        return onto_bounds - directions[:, usable] @ (pull[usable] / np.abs(values[usable]))

    @property
    def step_size(self) -> float:
        return float((np.abs(self.step) / np.maximum(1, np.abs(self.theta))).max(initial=0))

    @property
    def stationary(self) -> bool:
        gain = abs(self.gradient @ self.step) / 2
        return bool(self.step_size <= STEP_TOLERANCE and gain <= GAIN_TOLERANCE * max(1.0, self.value))

    @property
    def converged(self) -> bool:
        return bool(self.feasible and self.curved and self.stationary)

    @property
    def downhill(self) -> Array | None:
        """A direction of clearly negative curvature, of length 1."""
        values, directions = self.spectrum
        if not len(values) or values[0] > -1e-7:
            return None
        direction = directions[:, 0] / np.linalg.norm(directions[:, 0])
        return direction * np.sign(direction[np.abs(direction).argmax()])

    def report(self) -> Convergence:
        errors = float(self.share_errors.max()), float(self.pricing_errors.max())
        if not self.feasible:
            return Convergence(False, self._infeasibility(), *errors, np.nan, np.nan, np.nan)
        unit, loose = self.expansion.criterion.unit, np.isnan(self.pinned)
        eigenvalues = np.linalg.eigvalsh(self.basis.T @ self.hessian @ self.basis)
        return Convergence(
            self.converged,
            self._reason(),
            *errors,
            reduced_gradient=unit * float(np.abs(self.gradient[loose]).max(initial=0)),
            newton_step=self.step_size,
            least_eigenvalue=unit * float(eigenvalues[0]) if len(eigenvalues) else np.nan,
        )

    def _named(self, direction: Array) -> str:
        criterion = self.expansion.criterion
        large = np.abs(direction) > 0.1 * np.abs(direction).max()
        return listing(criterion.problem.parameters.named(criterion.searched[large]))

    def _reason(self) -> str:
        if not self.stationary:
            return f"the objective is still falling along {self._named(self.step)}"
        if self.downhill is not None:
            return f"the point is a saddle, not a minimum, along {self._named(self.downhill)}"
        if not self.curved:
            return f"the objective is flat along {self._named(self.spectrum[1][:, 0])}, so they are not identified here"
        return "the equations hold, the reduced gradient is zero and the reduced Hessian is positive definite"

    def _infeasibility(self) -> str:
        problem = self.expansion.criterion.problem
        markets, markup = problem.markets, self.point.markup

        def where(rows: Array) -> str:
            return counted("market", markets.named(markets.total(rows) > 0))

        if (wrong := self.share_errors > SHARE_TOLERANCE).any():
            return f"the shares could not be matched in {where(wrong)}. Try smaller starts for sigma and pi"
        if (wrong := self.pricing_errors > PRICING_TOLERANCE).any():
            return f"the pricing conditions have no solution in {where(wrong)}. Start from more elastic demand"
        if (
            markup is not None
            and problem.structure.cost.positive
            and (wrong := (markup >= problem.data.price)[:, 0]).any()
        ):
            return f"the implied costs are not positive in {where(wrong)}. Start from more elastic demand"
        if (self.breaches > STEP_TOLERANCE).any():
            return (
                f"the constraint {self.restrictions[self.breaches.argmax()].text} could not be met. Start nearer to it"
            )
        return "the derivatives overflow at this point. Try smaller starts for sigma and pi"
