"""Minimising one GMM objective: run the solver, examine where it ended, and restart it while that helps."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..equations.estimators import ContinuouslyUpdated
from ..inputs.schema import Solver
from ..kernels.markets import Markets, Point
from ..nlp.criterion import Criterion
from ..nlp.expansion import Expansion
from ..nlp.size import choose_form
from .continuous_updating import approach
from .degeneracy import degeneracy
from .progress import Progress
from .run_mpec import run_mpec
from .run_nfp import run_nfp
from .starts import solved
from .verdict import SHARE_TOLERANCE, Examination

EXACT = 1e-13
"""The error in log shares at which a point is examined."""
MOST_RUNS = 8
MOST_CAUTION = 3
POLISH_RADIUS = 1e-3


def examine(markets: Markets, criterion: Criterion, point: Point) -> Examination:
    """Solve the market equations at the point's parameters, and look at the objective there."""
    parameters = criterion.problem.parameters
    exact = solved(markets, np.clip(point.theta, parameters.lower, parameters.upper), point.delta, EXACT)
    return Examination(Expansion(markets, criterion, criterion.with_best_linear(exact)))


def is_loose(settings: Solver) -> bool:
    return settings.method == "nfp" and settings.inner_tolerance > SHARE_TOLERANCE


def is_full(criterion: Criterion) -> bool:
    return criterion.problem.spec.solver.method == "mpec" and choose_form(criterion.problem) == "full"


def minimise(markets: Markets, criterion: Criterion, start: Point, progress: Progress) -> Examination:
    """A verified minimum if one is found, and otherwise the best point seen."""
    settings, look = criterion.problem.spec.solver, partial(examine, markets, criterion)
    run = partial(run_mpec if settings.method == "mpec" else run_nfp, markets, criterion)
    if is_loose(settings) and len(criterion.searched):
        # The point of a loose inner loop is to see where it ends, so nothing puts it right.
        return look((*run(start, progress, 0), start)[0])
    nearer = None
    if isinstance(criterion.estimator, ContinuouslyUpdated) and len(criterion.searched) and not is_full(criterion):
        nearer = approach(look(start), lambda at, step: look(_moved(at, step)), _run_away, progress)
    return descend(run, look, criterion, start, progress, nearer)


def descend(
    run: Callable[[Point, Progress, int], list[Point]],
    look: Callable[[Point], Examination],
    criterion: Criterion,
    first: Point,
    progress: Progress,
    nearer: Point | None = None,
) -> Examination:
    """`run` is the solver, which takes a level of caution. It begins at `first`, unless a `nearer` point is known."""
    best: Examination | None = None
    start, caution = nearer or first, 0
    for _ in range(MOST_RUNS if len(criterion.searched) else 0):
        before = best.value if best else np.inf
        for candidate in run(start, progress, caution):
            found = _polished(look, look(candidate))
            if found.converged:
                return found
            if best is None or found.value < best.value:
                best = found
        if best is None or progress.limit or _run_away(best):
            break
        stalled = not best.value < before * (1 - 1e-9)
        if stalled and (caution == MOST_CAUTION or (best.feasible and best.stationary)):
            break
        caution = min(caution + 1, MOST_CAUTION)
        start = best.point if best.feasible else first
        if best.feasible and best.stationary and best.downhill is not None:
            # A start of σ = 0 is a saddle. Step off it, away from any bound.
            step = 0.2 * best.downhill
            step *= 1 if ((best.theta + step >= best.lower) & (best.theta + step <= best.upper)).all() else -1
            start = look(_moved(best, step)).point
    return best if best is not None and best.feasible else look(first)


def _run_away(found: Examination) -> bool:
    problem = found.expansion.criterion.problem
    return bool(problem.structure.chosen and found.feasible and degeneracy(problem, found.point, None))


def _moved(found: Examination, step: np.ndarray) -> Point:
    """A scaled step away, exactly within the bounds."""
    parameters = found.expansion.criterion.problem.parameters
    point = found.expansion.predict(step / found.scale)
    theta = np.clip(point.theta, parameters.lower, parameters.upper)
    for bound in (parameters.lower, parameters.upper):
        theta = np.where(np.abs(theta - bound) * parameters.scale < 1e-13 * (1 + np.abs(theta)), bound, theta)
    return replace(point, theta=theta)


def _polished(look: Callable[[Point], Examination], found: Examination) -> Examination:
    """An interior-point method stops just short of bounds and of the last digits. Small Newton steps finish."""
    for _ in range(4):
        if not (found.feasible and found.curved) or found.step_size > POLISH_RADIUS:
            break
        if found.step_size < 1e-8 and found.stationary and not np.nan_to_num(found.pinned - found.theta).any():
            break
        better = look(_moved(found, found.step))
        if not better.value <= found.value + (1e-5 if found.restrictions else 1e-9) * max(1.0, found.value):
            break
        found = better
    return found
