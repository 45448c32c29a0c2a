"""Minimising one GMM objective: run the solver, examine where it ended, and restart it while that helps."""

import numpy as np

from ..kernels.markets import Markets, Point
from ..program.criterion import Criterion
from ..program.expansion import Expansion
from .degeneracy import degeneracy
from .mpec import run_mpec
from .progress import Progress
from .starts import solved
from .verdict import Examination

EXACT = 1e-13
"""The error in log shares at which a point is examined."""
MOST_RUNS = 8
MOST_CAUTION = 3
POLISH_RADIUS = 1e-3


def examine(markets: Markets, criterion: Criterion, point: Point) -> Examination:
    """Solve the market equations at the point's parameters, and look at the objective there."""
    exact = solved(markets, point.theta, point.delta, EXACT)
    return Examination(Expansion(markets, criterion, criterion.with_best_linear(exact)))


def minimise(markets: Markets, criterion: Criterion, start: Point, progress: Progress) -> Examination:
    """A verified minimum if one is found, and otherwise the best point seen."""
    best: Examination | None = None
    caution = 0
    for _ in range(MOST_RUNS if len(criterion.searched) else 0):
        before = best.value if best else np.inf
        for candidate in run_mpec(markets, criterion, start, progress, caution):
            found = _polished(markets, examine(markets, criterion, candidate))
            if found.converged:
                return found
            if best is None or found.value < best.value:
                best = found
        if best is None or progress.limit or _run_away(best):
            break
        stalled = not best.value < before * (1 - 1e-9)
        if stalled and (caution == MOST_CAUTION or (best.stationary if best.feasible else True)):
            break
        caution = min(caution + 1, MOST_CAUTION)
        start = best.point
        if best.stationary and best.downhill is not None:
            # A start of σ = 0 is a saddle. Step off it, away from any bound.
            step = 0.2 * best.downhill
            step *= 1 if ((best.theta + step >= best.lower) & (best.theta + step <= best.upper)).all() else -1
            start = _moved(best, step)
            start = solved(markets, start.theta, start.delta, EXACT)
    return best or examine(markets, criterion, start)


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
    return Point(theta, point.variables)


def _polished(markets: Markets, found: Examination) -> Examination:
    """An interior-point method stops just short of bounds and of the last digits. Small Newton steps finish."""
    for _ in range(4):
        if not (found.feasible and found.curved) or found.step_size > POLISH_RADIUS:
            break
        if found.step_size < 1e-8 and found.stationary and not np.nan_to_num(found.pinned - found.theta).any():
            break
        better = examine(markets, found.expansion.criterion, _moved(found, found.step))
        if not better.value <= found.value + 1e-9 * max(1.0, found.value):
            break
        found = better
    return found
