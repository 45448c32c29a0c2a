"""One run of IPOPT on the program, in the form that the model asks for."""

import numpy as np

from ..arrays import Array
from ..kernels.markets import Markets, Point
from ..nlp.backends import optional, solve_nlp
from ..nlp.condensed import CondensedProgram
from ..nlp.criterion import Criterion
from ..nlp.full import CasadiFull
from ..nlp.logit_full import LogitFull
from ..nlp.size import choose_form
from .monitor import Monitor
from .progress import Progress
from .starts import interior


def run_mpec(markets: Markets, criterion: Criterion, start: Point, progress: Progress, caution: int) -> list[Point]:
    """The points worth examining: where IPOPT ended, then its best nearly feasible iterate."""
    problem, start = criterion.problem, interior(criterion.problem, start)
    if problem.spec.solver.backend == "pyomo":
        return [optional("pyomo").solve_step(criterion, start, caution, progress)]
    condensed = choose_form(problem) == "condensed"
    reach = None if problem.restrictions else 0.3**caution
    form = CondensedProgram if condensed else LogitFull if LogitFull.serves(problem) else CasadiFull
    program = form(markets, criterion, start, reach)
    monitor, split = Monitor(program.criterion, program, progress), program.g.start - program.theta.stop

    def follow(x: Array, constraints: Array) -> bool:
        settled = x[program.g] - constraints[split : program.equations]
        violation = float(np.abs(constraints[:split]).max())
        return monitor(x, float(settled @ settled), violation, lambda: program.expansion(x).profiled)

    last = solve_nlp(program, program.criterion, follow, monitor.bounded, caution, condensed)
    others = [] if monitor.best is None or np.array_equal(monitor.best, last) else [monitor.best]
    return [program.unpack(x) for x in (last, *others) if np.isfinite(x).all()]
