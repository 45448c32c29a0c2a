"""The GMM steps: from a problem to an estimate with its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..economics.worlds import World
from ..errors import InputError
from ..instruments.conditions import with_condition_moments
from ..kernels.markets import Markets, Point
from ..problem.identification import check_moments
from ..problem.problem import Problem
from ..program.criterion import Criterion, errors_at
from ..program.expansion import Expansion
from .degeneracy import REMEDY, degeneracy
from .inference import HypothesisTest, efficient_root, first_root, moment_covariance
from .progress import Progress
from .sampling import recentred, scaled_by_buyers
from .search import EXACT, is_loose, minimise
from .starts import NEARLY_FEASIBLE, interior, solved, starting_point
from .uncertainty import uncertainty
from .verdict import Convergence, Examination

MOST_UPDATES = 100
SETTLED = 1e-7
"""Iterated GMM ends when no parameter moves by more than this, in units of utility or relative to its size."""
SINGULAR = (
    "The moments' covariance is singular, so the weights are ill-determined. Look for dummies that pick out a single "
    "row or cluster, or use fewer instruments."
)


@dataclass(frozen=True)
class Fit:
    problem: Problem
    """With the draws and instruments of the last step."""
    point: Point
    objective: float
    relative_objective: float
    """The objective in units in which the moments are about standard normal."""
    convergence: Convergence
    covariance: Array
    """Of all parameters. Fixed ones have zeros, and those that are not identified have NaN."""
    tests: dict[str, HypothesisTest]
    steps: list[Array]
    """Where each GMM step ended."""
    notes: list[str]


class Stages:
    """Builds each step's criterion: its importance draws, its instruments and its weights."""

    def __init__(self, markets: Markets, progress: Progress, optimise: bool) -> None:
        self.markets, self.progress, self.optimise = markets, progress, optimise
        self.spec, self.listed = markets.problem.spec, markets.problem.moments
        self.clusters = markets.problem.clusters
        self.held = None if optimise else ~np.isnan(markets.problem.parameters.start)
        self.notes: list[str] = []

    def first(self) -> tuple[Criterion, Point]:
        markets, spec = self.markets, self.spec
        self.progress.show("Matching shares at the starting values")
        exact = spec.gmm.initial_update or spec.characteristics or not self.optimise
        point = starting_point(markets, EXACT if exact else NEARLY_FEASIBLE, not self.optimise)
        if spec.characteristics or (spec.integration and spec.integration.demographics):
            markets.problem = scaled_by_buyers(markets, point)
        point = self._rebuild(point)
        parameters = markets.problem.parameters
        if spec.characteristics and (open_ := np.isnan(parameters.start) & ~parameters.in_markets).any():
            # Least squares gave these a rough start. The conditions give a better one to build instruments at.
            point = self._rebuild(self._unweighted(point, held=~open_).with_best_linear(point))
        criterion = self._unweighted(point, self.held)
        if spec.gmm.initial_update:
            point = point if spec.characteristics else criterion.with_best_linear(point)
            criterion = self._weighted(point) or criterion
        return criterion, point

    def following(self, point: Point, before: Criterion) -> tuple[Criterion, Point]:
        if self.spec.characteristics is None or self.spec.characteristics.rebuild:
            point = self._rebuild(point)
        return self._weighted(point) or before, point

    def _rebuild(self, point: Point) -> Point:
        markets, spec = self.markets, self.spec
        if spec.integration and spec.integration.importance:
            markets.use(recentred(markets, point))
            point = solved(markets, point.theta, point.delta, EXACT)
        if spec.characteristics:
            self.progress.show("Building instruments")
            if point.worth is None or not np.isfinite(point.worth).all():
                raise InputError("The conditions for characteristics are undefined at the starting values. Try others.")
            self.notes, base = [], replace(markets.problem, moments=self.listed, clusters=self.clusters)
            markets.problem = with_condition_moments(base, World(base, point), self.notes)
        check_moments(markets.problem, self.optimise)
        return point

    def _unweighted(self, point: Point, held: Array | None) -> Criterion:
        """Two-stage least squares. With conditions, whose units differ, each error is first divided by its size."""
        problem = self.markets.problem
        errors, root = errors_at(problem, interior(problem, point)), first_root(problem)
        sizes = [float((errors[each.residual] ** 2).mean()) for each in problem.moments]
        if not self.spec.characteristics:
            unit = float(np.mean(sizes))
            return Criterion(problem, root, unit if 1e-12 < unit < np.inf else 1.0, held)
        for each, size in zip(problem.moments, sizes, strict=True):
            root[:, each.slots] /= np.sqrt(size) if 0 < size < np.inf else 1.0
        return Criterion(problem, root, held=held)

    def _weighted(self, point: Point) -> Criterion | None:
        problem = self.markets.problem
        covariance = moment_covariance(problem, errors_at(problem, point))
        if not np.isfinite(covariance).all():
            return None
        root, singular = efficient_root(covariance)
        self.notes += [SINGULAR] * (singular and SINGULAR not in self.notes)
        return Criterion(problem, root, held=self.held)


def moved_to(markets: Markets, point: Point, theta: Array) -> Point:
    """Another starting point, within the bounds. NaN keeps a parameter where it is."""
    parameters = markets.problem.parameters
    theta = np.clip(np.where(np.isnan(theta), point.theta, theta), parameters.lower, parameters.upper)
    return solved(markets, theta, None, NEARLY_FEASIBLE)


def fit_gmm(markets: Markets, progress: Progress, optimise: bool = True, resume: Sequence[Array] = ()) -> Fit:
    """Without `optimise`, parameters that have a value keep it, and only the other linear ones are estimated.

    `resume` has parameters at which to begin each step. The first weights, draws and instruments still come from the
    model's own starts, so that the objective is the same wherever the search begins.
    """
    stages = Stages(markets, progress, optimise)
    criterion, point = stages.first()
    settings, scale, chosen = stages.spec.gmm, markets.problem.parameters.scale, markets.problem.structure.chosen
    iterated = settings.steps == "iterated"
    lenient = not optimise or is_loose(stages.spec.solver)
    last = MOST_UPDATES if iterated else int(settings.steps)
    failure, ends = None, []
    for step in range(1, last + 1):
        progress.next_step()
        if step <= len(resume):
            point = moved_to(markets, point, resume[step - 1])
        if optimise:
            found = minimise(markets, criterion, point, progress)
        else:
            found = Examination(Expansion(markets, criterion, criterion.with_best_linear(point)))
        change = np.abs(found.point.theta - point.theta) / np.maximum(1 / scale, np.abs(point.theta))
        point = found.point
        ends.append(point.theta)
        if lenient and optimise and not found.converged:
            failure = (
                f"with solver.inner_tolerance = {stages.spec.solver.inner_tolerance:g}, step {step} missed the minimum"
            )
        if not (found.feasible if lenient else found.converged) or (iterated and step > 1 and change.max() < SETTLED):
            break
        if optimise and chosen and degeneracy(criterion.problem, point, None):
            break
        if step < last:
            del found  # It holds every market's probabilities.
            criterion, point = stages.following(point, criterion)
        elif iterated:
            failure = f"iterated GMM was still moving after {last} steps"

    problem, convergence = criterion.problem, found.report()
    covariance, tests = uncertainty(found, efficient=step > 1)
    if optimise and chosen and found.feasible and (why := degeneracy(problem, point, covariance)):
        failure = f"the solution is degenerate: {why}. {REMEDY}"
    if failure or not convergence.converged:
        reasons = [progress.limit if optimise else None, failure or convergence.reason]
        where = f"in GMM step {step}, " if optimise and last > 1 else ""
        convergence = convergence.failed(where + "; ".join(reason for reason in reasons if reason))
    objective = criterion.objective(point)
    return Fit(
        problem, point, objective, objective / criterion.unit, convergence, covariance, tests, ends, stages.notes
    )
