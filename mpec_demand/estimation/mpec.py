"""One run of IPOPT on the program, in the form that the model asks for."""

import numpy as np

from ..arrays import Array
from ..kernels.markets import Markets, Point
from ..problem.problem import Problem
from ..program.condensed import CondensedProgram
from ..program.criterion import Criterion
from ..program.full import FullProgram, market_work
from ..program.program import Program
from ..solvers import casadi_ipopt
from ..solvers.options import ipopt_options
from .degeneracy import degeneracy
from .progress import Progress
from .starts import interior

CHEAP_WORK = 1e5
"""The full form is chosen automatically while its Hessian costs less than this, about 2 ms."""
MOST_STRIKES = 8
"""So many iterations down a degenerate valley end a run."""
NEAR = 0.1
"""An iterate's objective is comparable with others when no constraint is further than this from holding."""


def choose_form(problem: Problem) -> str:
    parameters = problem.parameters
    if not (parameters.free & (parameters.bounded | ~parameters.additive)).any():
        return "linear"
    if problem.spec.solver.form != "auto":
        return problem.spec.solver.form
    # Each distinct shape of market is differentiated separately, and that too takes time.
    shapes = len(problem.markets) if problem.structure.supply else len(np.unique(problem.markets.sizes))
    return "full" if market_work(problem).sum() + 1e4 * shapes <= CHEAP_WORK else "condensed"


class Watch:
    """Follows IPOPT's iterates: records them, keeps the best, and stops the run once there is no more to gain."""

    def __init__(self, program: Program, progress: Progress) -> None:
        self.program, self.progress = program, progress
        self.bounded = bool(np.isfinite([program.lower[program.theta], program.upper[program.theta]]).any())
        self.best: Array | None = None
        self.least, self.move, self.strikes = np.inf, 0.0, 0
        self.theta: Array | None = None

    def __call__(self, x: Array, constraints: Array) -> bool:
        program, problem, theta = self.program, self.program.problem, x[self.program.theta].copy()
        split = program.g.start - program.theta.stop
        objective = program.criterion.unit * float(((x[program.g] - constraints[split:]) ** 2).sum())
        violation = float(np.abs(constraints[:split]).max())
        if violation < NEAR and objective < self.least:
            self.best, self.least = x.copy(), objective
        before, self.theta = self.theta, theta
        if before is None:
            return self.progress.limit is None
        self.progress.record(objective, violation)
        last_move, self.move = self.move, float((np.abs(theta - before) / np.maximum(1, np.abs(theta))).max(initial=0))
        if problem.structure.chosen and violation < NEAR:
            self.strikes = self.strikes + 1 if degeneracy(problem, program.expansion(x).profiled, None) else 0
        # After a short step that is far shorter than the one before, Newton's next would change only rounding.
        finished = not self.bounded and violation < 1e-6 and self.move < min(1e-4, last_move / 20)
        return not (finished or self.progress.limit or self.strikes >= MOST_STRIKES)


def run_mpec(markets: Markets, criterion: Criterion, start: Point, progress: Progress, caution: int) -> list[Point]:
    """The points worth examining: where IPOPT ended, then its best nearly feasible iterate."""
    problem = criterion.problem
    condensed = choose_form(problem) == "condensed"
    program = (CondensedProgram if condensed else FullProgram)(
        markets, criterion, interior(problem, start), 0.3**caution
    )
    watch = Watch(program, progress)
    options = ipopt_options(program.equations, condensed, watch.bounded, caution, problem.spec.solver.ipopt)
    outcome = casadi_ipopt.solve(program, options, watch)
    best = [] if watch.best is None else [watch.best]
    others = [x for x in best if not np.array_equal(x, outcome.x)]
    return [program.unpack(x) for x in (outcome.x, *others) if np.isfinite(x).all()]
