"""One run of IPOPT on the program, in the form that the model asks for."""

import numpy as np

from ..arrays import Array
from ..kernels.markets import Markets, Point
from ..problem.problem import Problem
from ..program.condensed import CondensedProgram
from ..program.criterion import Criterion
from ..program.full import FullProgram, market_work
from ..solvers import casadi_ipopt
from ..solvers.options import ipopt_options
from .degeneracy import degeneracy
from .progress import Progress
from .starts import interior

CHEAP_WORK = 1e5
"""The full form is chosen automatically while its Hessian costs less than this, about 2 ms."""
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


def run_mpec(markets: Markets, criterion: Criterion, start: Point, progress: Progress) -> list[Point]:
    """The points worth examining: where IPOPT ended, then its best nearly feasible iterate."""
    problem = criterion.problem
    condensed = choose_form(problem) == "condensed"
    program = (CondensedProgram if condensed else FullProgram)(
        markets, criterion, interior(problem, start), damped=True
    )
    split = program.g.start - program.theta.stop
    best: list[tuple[float, Array]] = []
    started = False
    strikes: list[str | None] = []

    def watch(x: Array, constraints: Array) -> bool:
        nonlocal started
        objective = criterion.unit * float(((x[program.g] - constraints[split:]) ** 2).sum())
        violation = float(np.abs(constraints[:split]).max())
        if violation < NEAR and (not best or objective < best[0][0]):
            best[:] = [(objective, x.copy())]
        if started:
            progress.record(objective, violation)
        started = True
        if problem.structure.chosen and violation < NEAR and len(progress.history) % 5 == 0:
            # Far down a degenerate valley there is nothing more to learn.
            strikes.append(degeneracy(problem, program.expansion(x).profiled, None))
        return progress.limit is None and not (len(strikes) >= 3 and all(strikes[-3:]))

    options = ipopt_options(program.equations, condensed, problem.spec.solver.ipopt)
    outcome = casadi_ipopt.solve(program, options, watch)
    others = [x for _, x in best if not np.array_equal(x, outcome.x)]
    return [program.unpack(x) for x in (outcome.x, *others) if np.isfinite(x).all()]
