"""The GMM steps: from a problem to an estimate with its covariance."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..kernels.markets import Markets, Point
from ..problem.identification import additive_loading
from ..problem.problem import Problem
from ..program.criterion import Criterion, errors_at, mean_moments
from ..program.expansion import Expansion
from . import inference
from .inference import HypothesisTest
from .progress import Progress
from .search import EXACT, minimise
from .starts import NEARLY_FEASIBLE, interior, starting_point
from .verdict import Convergence, Examination

MOST_UPDATES = 100
SETTLED = 1e-7
"""Iterated GMM ends when no parameter moves by more than this, in units of utility or relative to its size."""


@dataclass(frozen=True)
class Fit:
    problem: Problem
    point: Point
    objective: float
    relative_objective: float
    """The objective in units in which the moments are about standard normal."""
    convergence: Convergence
    covariance: Array
    """Of all parameters. Fixed ones have zeros, and those that are not identified have NaN."""
    j_test: HypothesisTest | None
    steps: int
    notes: list[str]


def fit_gmm(markets: Markets, progress: Progress, optimise: bool = True) -> Fit:
    """Without `optimise`, parameters that have a value keep it, and only the other linear ones are estimated."""
    problem = markets.problem
    settings, parameters = problem.spec.gmm, problem.parameters
    progress.show("Matching shares at the starting values")
    point = starting_point(markets, EXACT if settings.initial_update or not optimise else NEARLY_FEASIBLE, not optimise)
    held = np.zeros(len(point.theta), dtype=bool) if optimise else ~np.isnan(parameters.start)
    notes: list[str] = []

    def reweighted(at: Point) -> Criterion:
        root, singular = inference.efficient_root(inference.moment_covariance(problem, errors_at(problem, at)))
        if singular and not notes:
            notes.append(
                "The moments' covariance is singular, so the weights are ill-determined. Look for dummies that pick "
                "out a single row or cluster, or use fewer instruments."
            )
        return Criterion(problem, root, held=held)

    errors = errors_at(problem, interior(problem, point))
    unit = float(np.mean([(errors[each.residual] ** 2).mean() for each in problem.moments]))
    criterion = Criterion(problem, inference.first_root(problem), unit if 1e-12 < unit < np.inf else 1.0, held)
    if settings.initial_update and np.isfinite(unit):
        criterion = reweighted(criterion.with_best_linear(point))
    iterated = settings.steps == "iterated"
    last = MOST_UPDATES if iterated else int(settings.steps)
    failure = None
    for step in range(1, last + 1):
        progress.next_step()
        if optimise:
            found = minimise(markets, criterion, point, progress)
        else:
            found = Examination(Expansion(markets, criterion, criterion.with_best_linear(point)))
        change = np.abs(found.point.theta - point.theta) / np.maximum(1 / parameters.scale, np.abs(point.theta))
        point = found.point
        if not (found.converged if optimise else found.feasible) or (iterated and step > 1 and change.max() < SETTLED):
            break
        if step < last:
            criterion = reweighted(point)
        elif iterated:
            failure = f"iterated GMM was still moving after {last} steps"

    convergence = found.report()
    if failure or not convergence.converged:
        reasons = [progress.limit if optimise else None, failure or convergence.reason]
        where = f"in GMM step {step}, " if optimise and last > 1 and not failure else ""
        convergence = convergence.failed(where + "; ".join(reason for reason in reasons if reason))
    covariance, j_test = _uncertainty(found, efficient=step > 1)
    objective = criterion.objective(point)
    return Fit(problem, point, objective, objective / criterion.unit, convergence, covariance, j_test, step, notes)


def _uncertainty(found: Examination, efficient: bool) -> tuple[Array, HypothesisTest | None]:
    criterion, point = found.expansion.criterion, found.point
    problem, rows = criterion.problem, len(criterion.problem)
    free = np.concatenate([criterion.searched, criterion.projected])
    covariance = np.zeros((len(point.theta),) * 2)
    if not found.feasible:
        covariance[np.ix_(free, free)] = np.nan
        return covariance, None
    errors = errors_at(problem, point)
    spread = inference.moment_covariance(problem, errors)
    jacobian = np.hstack([found.expansion.mean_jacobian, additive_loading(problem, criterion.projected)])
    scale = problem.parameters.scale[free]
    sandwich = None if efficient and problem.spec.gmm.covariance == "unadjusted" else spread
    scaled = inference.parameter_covariance(jacobian / scale, criterion.root, sandwich, rows)
    covariance[np.ix_(free, free)] = scaled / np.outer(scale, scale)
    surplus = problem.moment_count - len(free)
    if surplus <= 0 or (problem.clusters is not None and len(problem.clusters) <= problem.moment_count):
        return covariance, None
    mean = mean_moments(problem, errors)[:, 0]
    statistic = criterion.objective(point) if efficient else inference.hansen_statistic(jacobian, spread, mean, rows)
    return covariance, HypothesisTest("all the moment conditions hold", statistic, surplus)
