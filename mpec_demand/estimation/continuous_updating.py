"""Bringing the continuously updated objective near its minimum, before IPOPT finishes.

That objective has long curved valleys, along which a quadratic model is good only for short steps. The errors
themselves are nearly linear in θ. So each step here minimises the exact objective of the linearised errors, with their
curvature added, which needs no pass over the markets. A penalty on its length keeps it where that model holds.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from ..arrays import Array
from ..equations.estimators import ContinuouslyUpdated
from ..kernels.markets import Point
from ..nlp.direct import mean_moments, summing
from ..nlp.expansion import Expansion
from .progress import Progress
from .verdict import Examination

MOST_CELLS = 5e7
"""In the array of rows × moments × parameters. Larger problems are left to IPOPT."""
MOST_TRIALS = 6
NEAR = 1e-3
"""Once a step lowers the objective by less than this share of it, or of 10, the rest is left to IPOPT."""
LINEAR_PENALTY = 1e-3
"""The model is exact in a linear parameter alone, so those move more freely."""


class Linearised:
    """N ḡ' S⁻¹ ḡ as a function of a scaled step in θ. With v = (1, step), ḡ is linear in v and S is quadratic."""

    def __init__(self, found: Examination, estimator: ContinuouslyUpdated) -> None:
        assert isinstance(found.expansion, Expansion)
        problem = found.expansion.criterion.problem
        errors = {name: e / np.append(1, found.scale) for name, e in found.expansion.linear_errors().items()}
        mean, self.rows = mean_moments(problem, errors), len(problem)
        self.mean, self.micro = mean[: problem.micro_slots.start], estimator.micro_root @ mean[problem.micro_slots]
        if estimator.unadjusted:
            instruments = np.hstack([each.instruments for each in problem.moments])
            owner = np.concatenate([np.full(len(each.slots), k) for k, each in enumerate(problem.moments)])
            centred = np.stack([(e := errors[each.residual]) - e.mean(axis=0) for each in problem.moments], axis=1)
            pairs = np.tensordot(centred, centred, (0, 0))[owner][:, :, owner] / self.rows
            self.products = pairs * (instruments.T @ instruments)[:, None, :, None] / self.rows
            return
        parts = [each.instruments[..., None] * errors[each.residual][:, None] for each in problem.moments]
        moments = (np.concatenate(parts, axis=1) - self.mean).reshape(self.rows, -1)
        moments = moments if estimator.clusters is None else summing(estimator.clusters) @ moments
        self.products = (moments.T @ moments).reshape(2 * self.mean.shape) / self.rows

    def __call__(self, step: Array) -> tuple[float, Array, Array]:
        """The value, gradient and Hessian."""
        v = np.append(1, step)
        half = self.products @ v
        factor = linalg.cho_factor(v @ half)
        weighted, micro = linalg.cho_solve(factor, self.mean @ v), self.micro @ v
        pulled = weighted @ self.products
        spread, slopes = np.tensordot(weighted, pulled, 1), self.mean - pulled @ v - v @ pulled
        value = self.rows * weighted @ self.mean @ v + micro @ micro
        gradient = self.rows * (weighted @ self.mean - spread @ v) + micro @ self.micro
        hessian = self.rows * (slopes.T @ linalg.cho_solve(factor, slopes) - spread) + self.micro.T @ self.micro
        return float(value), 2 * gradient[1:], 2 * hessian[1:, 1:]


def approach(
    found: Examination,
    moved: Callable[[Examination, Array], Examination],
    ended: Callable[[Examination], bool],
    progress: Progress,
) -> Point:
    """`moved` examines the point a scaled step away, and `ended` says that it is no use going on."""
    criterion = found.expansion.criterion
    problem, estimator, searched = criterion.problem, criterion.estimator, criterion.searched
    assert isinstance(estimator, ContinuouslyUpdated)
    if problem.restrictions or max(len(problem), size := problem.moment_count * len(searched)) * size > MOST_CELLS:
        return found.point
    affine = problem.parameters.affine[searched]
    weights, penalty = np.where(affine, LINEAR_PENALTY, 1.0), found.value / 10
    while found.feasible and not (progress.limit or ended(found)):
        model, before = Linearised(found, estimator), found.value
        try:
            for _ in range(MOST_TRIALS):
                step, promised = _step(found, model, penalty * weights)
                trial = moved(found, step)
                if trial.feasible and affine.any() and before - trial.value < 0.7 * promised:
                    # The valley has curved away. The linear parameters alone lead back to its floor.
                    step = _step(trial, Linearised(trial, estimator), penalty * weights, affine)[0]
                    trial = moved(trial, step)
                gain = (before - trial.value) / max(promised, 1e-300)
                penalty *= 0.2 if gain > 0.7 else 1 if gain > 0.3 else 4 if gain > -1 else 20
                if gain > 0:
                    found = trial
                    progress.record(found.value, float(found.share_errors.max()))
                    break
        except ValueError:  # S is singular.
            break
        if before - found.value < NEAR * max(10.0, before):
            break
    return found.point


def _step(found: Examination, model: Linearised, penalties: Array, only: Array | None = None) -> tuple[Array, float]:
    """A step within the bounds, and the fall that it promises. A parameter that reaches a bound is held there."""
    step, loose = np.zeros(len(penalties)), np.ones(len(penalties), dtype=bool) if only is None else only.copy()
    before, _, own = model(step)
    curvature = np.zeros_like(own)
    if only is None:
        # The model is bounded, so negative curvature would lead it away for ever.
        values, vectors = np.linalg.eigh(own)
        metric = (vectors * np.abs(values)) @ vectors.T + np.diag(penalties)
        values, vectors = linalg.eigh(found.hessian - own, metric)
        curvature = (metric @ vectors * np.maximum(values, 0)) @ (metric @ vectors).T
    added, last = curvature + np.diag(penalties), dict[bytes, tuple[float, Array, Array]]()

    def at(part: Array) -> tuple[float, Array, Array]:
        if (key := part.tobytes()) not in last:
            whole = step.copy()
            whole[loose] = part
            value, gradient, hessian = model(whole)
            last.clear()
            last[key] = (
                value + whole @ added @ whole / 2,
                (gradient + added @ whole)[loose],
                (hessian + added)[loose][:, loose],
            )
        return last[key]

    while loose.any():
        options = {"maxiter": 40, "initial_trust_radius": 0.1, "max_trust_radius": 2.0, "gtol": 1e-6}
        step[loose] = optimize.minimize(
            lambda x: at(x)[:2], step[loose], jac=True, hess=lambda x: at(x)[2], method="trust-exact", options=options
        ).x
        inside = np.clip(step, found.lower - found.theta, found.upper - found.theta)
        if (inside == step).all():
            break
        loose &= inside == step
        step[:] = inside
    return step, float(before - model(step)[0] - step @ curvature @ step / 2)
