"""Following a solver's iterates: record them, keep the best, and stop the run once there is no more to gain."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..kernels.markets import Point
from ..nlp.criterion import Criterion
from ..nlp.interface import Nlp
from .degeneracy import degeneracy
from .progress import Progress

NEAR = 0.1
"""An iterate's objective is comparable with others when no constraint is further than this from holding."""
MOST_IDLE = 25
"""So many iterations without a better point end a run, which then restarts from the best one."""
MOST_STRIKES = 8
"""So many iterations down a degenerate valley end a run."""


class Monitor:
    def __init__(self, criterion: Criterion, program: Nlp, progress: Progress) -> None:
        self.criterion, self.progress, self.count = criterion, progress, len(criterion.searched)
        limits = [program.lower[: self.count], program.upper[: self.count]]
        self.bounded = bool(np.isfinite(limits).any() or criterion.problem.restrictions)
        self.best: Array | None = None
        self.least, self.move, self.strikes, self.idle = np.inf, 0.0, 0, 0
        self.theta: Array | None = None

    def __call__(self, x: Array, objective: float, violation: float, point: Callable[[], Point]) -> bool:
        """Whether to go on."""
        problem, theta = self.criterion.problem, x[: self.count].copy()
        self.idle = 0 if violation < NEAR and objective < self.least * (1 - 1e-9) else self.idle + 1
        if violation < NEAR and objective < self.least:
            self.best, self.least = x.copy(), objective
        before, self.theta = self.theta, theta
        if before is None:
            return self.progress.limit is None
        self.progress.record(self.criterion.unit * objective, violation)
        last_move, self.move = self.move, float((np.abs(theta - before) / np.maximum(1, np.abs(theta))).max(initial=0))
        if problem.structure.chosen and violation < NEAR:
            self.strikes = self.strikes + 1 if degeneracy(problem, point(), None) else 0
        # After a short step that is far shorter than the one before, Newton's next would change only rounding.
        newton = problem.spec.solver.method == "mpec" or problem.spec.solver.outer == "newton"
        finished = newton and not self.bounded and violation < 1e-6 and self.move < min(1e-4, last_move / 20)
        return not (finished or self.progress.limit or self.strikes >= MOST_STRIKES or self.idle >= MOST_IDLE)
