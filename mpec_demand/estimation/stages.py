"""`Stages`: each GMM step's criterion, with its importance draws, its instruments and its weights."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, finite_or_zero
from ..equations.estimators import ContinuouslyUpdated, LeastSquares, Sandor
from ..equilibrium.economy import Economy
from ..errors import InputError
from ..kernels.markets import Markets, Point
from ..nlp.criterion import Criterion
from ..nlp.direct import Direct, errors_at
from ..nlp.expansion import Expansion
from ..problem.identification import check_moments
from ..problem.instruments import appended, independent
from ..problem.problem import Problem
from ..problem.rank import orthonormal
from .condition_instruments import with_condition_moments
from .degeneracy import taste_levels
from .evidence import Evidence
from .inference import efficient_root, first_root, moment_covariance
from .jackknife import jackknife_groups
from .optimal_instruments import sandor_prices, with_optimal_instruments
from .progress import Progress
from .sampling import recentred, scaled_by_buyers
from .scores import with_scores
from .search import EXACT, minimise
from .simulation_error import check_resampling
from .starts import NEARLY_FEASIBLE, Starts, interior, solved
from .surveys import micro_covariance
from .verdict import Examination

SINGULAR = (
    "The moments' covariance is singular, so the weights are ill-determined. Look for dummies that pick out a single "
    "row or cluster, or use fewer instruments."
)
TIDY, WORKABLE = 1e2, 1e3
"""Within these factors of 1, a mean price leaves the first weights of 2SLS unremarked, and in use."""


def _first_weights(problem: Problem) -> tuple[bool, list[str]]:
    """Whether to standardise ξ and ω, and what to say. 2SLS weighs them equally, though a linear ω is in money."""
    gmm, structure, price = problem.spec.gmm, problem.structure, problem.price_scale
    gap = max(price, 1 / price)
    if (
        gmm.first_weights != "auto"
        or not structure.supply
        or structure.cost.positive
        or structure.chosen
        or gap <= TIDY
    ):
        return gmm.first_weights == "standardised", []
    if (gmm.initial_update or problem.micro) and not gmm.optimal_instruments:
        return True, []  # The weights are replaced before they are used.
    fact = f"Prices average {price:.3g}, and in such units 2SLS lets one side's moments swamp the other's at first"
    if gap > WORKABLE:
        return True, [f'{fact}. Each error was divided by its size instead; gmm.first_weights = "2sls" undoes that.']
    return False, [f'{fact}. Set gmm.first_weights = "standardised", or rescale prices.']


def _just_identified(problem: Problem, instruments: Array) -> Problem:
    """The problem with only these demand moments."""
    return replace(problem, moments=appended([], "xi", orthonormal(instruments)))


def _least_squares(criterion: Criterion) -> LeastSquares:
    problem = criterion.problem
    basis = np.linalg.qr(problem.absorbers["xi"](problem.data.linear[:, criterion.projected]))[0]
    return LeastSquares(basis, np.sqrt(criterion.unit))


class Stages:
    def __init__(self, markets: Markets, progress: Progress, optimise: bool) -> None:
        self.markets, self.progress, self.optimise = markets, progress, optimise
        self.spec, self.listed = markets.problem.spec, markets.problem.moments
        self.clusters, self.micro = markets.problem.clusters, markets.problem.micro
        self.held = None if optimise else ~np.isnan(markets.problem.parameters.start)
        self.standardised, self.notes = _first_weights(markets.problem)

    def first(self) -> tuple[Criterion, Point]:
        markets, spec = self.markets, self.spec
        self.progress.show("Matching shares at the starting values")
        if spec.gmm.estimator != "gmm" and spec.gmm.estimator != "cue":
            return self._first_without_instruments()
        update = spec.gmm.initial_update or bool(spec.micro)
        exact = update or spec.characteristics or not self.optimise
        point = Starts(markets, EXACT if exact else NEARLY_FEASIBLE).point(not self.optimise)
        if spec.characteristics or (spec.integration and spec.integration.demographics):
            markets.problem = scaled_by_buyers(markets, point)
        if bare := [k for k in markets.problem.records if not spec.micro[k].moments]:
            point = self._scored(point, bare)
        point = self._rebuild(point)
        parameters = markets.problem.parameters
        if spec.characteristics and (open_ := np.isnan(parameters.start) & ~parameters.in_markets).any():
            # Least squares gave these a rough start. The conditions give a better one to build instruments at.
            point = self._rebuild(self._unweighted(point, held=~open_).with_best_linear(point))
        criterion = self._unweighted(point, self.held)
        if update:
            point = point if spec.characteristics else criterion.with_best_linear(point)
            criterion = self._weighted(point) or criterion
        if spec.characteristics and spec.characteristics.hold_levels and self.optimise and spec.gmm.steps != 1:
            held = parameters.holding(taste_levels(markets.problem), point.theta)
            criterion = criterion.for_problem(replace(markets.problem, parameters=held))
        return criterion, point

    def search(self, criterion: Criterion, start: Point) -> Examination:
        if self.optimise:
            return minimise(self.markets, criterion, start, self.progress)
        return Examination(Expansion(self.markets, criterion, criterion.with_best_linear(start)))

    def moved_to(self, point: Point, theta: Array) -> Point:
        """Another starting point, within the bounds. NaN keeps a parameter where it is."""
        parameters = self.markets.problem.parameters
        return self.solved(np.clip(np.where(np.isnan(theta), point.theta, theta), parameters.lower, parameters.upper))

    def solved(self, theta: Array) -> Point:
        return solved(self.markets, theta, None, NEARLY_FEASIBLE)

    def evidence(self, found: Examination, criterion: Criterion) -> Evidence:
        return Evidence(self.markets, found.expansion, criterion)

    def reweighted(self, point: Point, before: Criterion) -> tuple[Criterion, Point]:
        if self.spec.characteristics is None or self.spec.characteristics.rebuild:
            point = self._rebuild(point)
        return self._weighted(point) or before, point

    @property
    def has_second_pass(self) -> bool:
        return self.spec.gmm.optimal_instruments or self.spec.has_records

    def with_optimal_moments(self, point: Point, _before: Criterion) -> tuple[Criterion, Point]:
        """Optimal instruments, and the scores of the surveys that have records."""
        if self.spec.gmm.optimal_instruments:
            self.progress.show("Building optimal instruments")
            self.markets.problem = with_optimal_instruments(Economy(self.markets.problem, point), self.notes)
        if self.spec.has_records:
            point = self._scored(point, list(self.markets.problem.records))
        check_moments(self.markets.problem, self.optimise)
        criterion = self._unweighted(point, self.held)
        point = criterion.with_best_linear(point) if self.spec.has_records else point
        return (self._weighted(point) or criterion) if self.spec.micro else criterion, point

    def continuously_updated(self, point: Point, before: Criterion) -> tuple[Criterion, Point]:
        problem, micro = self.markets.problem, micro_covariance(self.markets, point)
        clusters, unadjusted = (
            problem.clusters.codes if problem.clusters else None,
            self.spec.gmm.covariance == "unadjusted",
        )
        estimator = ContinuouslyUpdated(problem.moments, unadjusted, clusters, efficient_root(micro)[0])
        root = (self._weighted(point) or before).root
        return Criterion(problem, root, held=problem.parameters.free, estimator=lambda _: estimator), point

    def frozen(self, criterion: Criterion, point: Point) -> Criterion:
        """Ordinary GMM with the weights or instruments that an estimator has at its estimate, for standard errors."""
        problem, estimator = criterion.problem, criterion.estimator
        if isinstance(estimator, ContinuouslyUpdated):
            return (self._weighted(point) or Criterion(problem, criterion.root)).explicit
        if isinstance(estimator, Sandor):
            columns = estimator.instruments(Direct(problem), problem.off_zero(point.theta)[:, None])
        elif isinstance(estimator, LeastSquares):
            columns = problem.absorbers["xi"](Economy(problem, point).instruments()["xi"][:, problem.parameters.free])
        elif problem.parameters is not self.markets.problem.parameters:  # It failed while the levels were held.
            return criterion.for_problem(self.markets.problem).explicit
        else:
            return criterion.explicit
        columns = finite_or_zero(columns)
        problem = _just_identified(problem, columns[:, independent(columns, [""] * columns.shape[1], "", [])])
        return Criterion(problem, first_root(problem), held=problem.parameters.free)

    def _first_without_instruments(self) -> tuple[Criterion, Point]:
        """For least squares and Sándor's estimator. X₁, at predicted prices for the latter, gives β its start."""
        markets, problem = self.markets, self.markets.problem
        expected = problem
        if self.spec.gmm.estimator == "sandor":
            placeholder = Economy(problem, Point(np.zeros(len(problem.parameters.names)), problem.data.price))
            expected = placeholder.with_prices(sandor_prices(problem)[:, None]).problem
        free = problem.parameters.free[problem.structure.beta]
        columns = problem.absorbers["xi"](expected.data.linear[:, free])
        if len(independent(columns, [""] * free.sum(), "", [])) < free.sum():
            raise InputError(
                "Not identified: the predicted price is collinear with the terms of demand.linear. Put a cost shifter, "
                'or a nonlinear function of a characteristic, in sandor.costs, or set sandor.form = "log".'
            )
        markets.problem = problem = _just_identified(problem, columns)
        point = Starts(markets, EXACT).point(not self.optimise)
        unit = float(np.nan_to_num((errors_at(problem, point)["xi"] ** 2).mean())) or 1.0
        root, parameters = np.eye(problem.moment_count), problem.parameters
        if self.spec.gmm.estimator == "least-squares":
            return Criterion(problem, root, unit, self.held, _least_squares), point
        tastes = np.flatnonzero(parameters.free[problem.structure.taste])
        sandor = Sandor(problem.structure, expected.data, expected.data.linear[:, free], tastes, np.sqrt(unit))
        theta = np.where(np.isnan(parameters.start), point.theta, parameters.start)
        return Criterion(problem, root, unit, parameters.free, lambda _: sandor), replace(point, theta=theta)

    def _scored(self, point: Point, surveys: list[int]) -> Point:
        assert self.micro is not None
        self.progress.show("Working out the survey's scores")
        self.markets.use(with_scores(self.markets, point, self.micro, surveys))
        return solved(self.markets, point.theta, point.delta, EXACT)

    def _rebuild(self, point: Point) -> Point:
        markets, spec = self.markets, self.spec
        if spec.integration and spec.integration.importance:
            markets.use(recentred(markets, point))
            point = solved(markets, point.theta, point.delta, EXACT)
        if spec.characteristics:
            self.progress.show("Building instruments")
            if point.integrals is None or not np.isfinite(point.integrals).all():
                raise InputError("The conditions for characteristics are undefined at the starting values. Try others.")
            self.notes, base = [], replace(markets.problem, moments=self.listed, clusters=self.clusters)
            markets.problem = with_condition_moments(base, Economy(base, point), self.notes)
        check_moments(markets.problem, self.optimise)
        if spec.gmm.simulation_draws:
            check_resampling(markets.problem)
        if spec.gmm.jackknife:
            jackknife_groups(markets.problem)
        return point

    def _unweighted(self, point: Point, held: Array | None) -> Criterion:
        """Two-stage least squares. Where the errors' units differ, each is first divided by its size."""
        problem, sizes = self.markets.problem, self._sizes(point)
        root = first_root(problem)
        if not (self.spec.characteristics or self.standardised):
            unit = float(np.mean(sizes))
            return Criterion(problem, root, unit if 1e-12 < unit < np.inf else 1.0, held)
        for each, size in zip(problem.moments, sizes, strict=True):
            root[:, each.slots] /= np.sqrt(size) if 0 < size < np.inf else 1.0
        return Criterion(problem, root, held=held)

    def _sizes(self, point: Point) -> list[float]:
        """The mean square of the error in each set of moments."""
        problem = self.markets.problem
        errors = errors_at(problem, interior(problem, point))
        return [float((errors[each.residual] ** 2).mean()) for each in problem.moments]

    def _covariance(self, point: Point) -> Array:
        problem = self.markets.problem
        return moment_covariance(problem, errors_at(problem, point), micro_covariance(self.markets, point))

    def _weighted(self, point: Point) -> Criterion | None:
        problem, covariance = self.markets.problem, self._covariance(point)
        if not np.isfinite(covariance).all():
            return None
        root, singular = efficient_root(covariance)
        self.notes += [SINGULAR] * (singular and SINGULAR not in self.notes)
        return Criterion(problem, root, held=self.held)
