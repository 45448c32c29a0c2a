"""One run of the nested fixed point's outer optimiser."""

import numpy as np

from ..arrays import Array
from ..kernels.markets import Markets, Point
from ..nlp.backends import solve_nlp
from ..nlp.criterion import Criterion
from ..nlp.nested_fixed_point import NestedProgram
from ..nlp.options import Follower
from .monitor import Monitor
from .progress import Progress


def run_nfp(markets: Markets, criterion: Criterion, start: Point, progress: Progress, caution: int) -> list[Point]:
    """Where the optimiser ended."""
    problem = criterion.problem
    program = NestedProgram(markets, criterion, start, None if problem.restrictions else 0.3**caution)
    monitor = Monitor(criterion, program, progress)

    def follow(x: Array, _constraints: Array) -> bool:
        return monitor(x, program.objective(x), program.share_error(x), lambda: program.expansion(x).profiled)

    if problem.spec.solver.outer == "newton":
        x = solve_nlp(program, criterion, follow, monitor.bounded, caution, "condensed")
    else:
        x = _quasi_newton(program, follow)
    progress.inner_iterations += program.inner_iterations
    return [program.point(x)] if np.isfinite(x).all() else []


def _quasi_newton(program: NestedProgram, follow: Follower) -> Array:
    """L-BFGS-B with analytic gradients, as most NFP code is written."""
    from scipy import optimize  # Slow to import, and seldom needed.

    worst = 10 * program.objective(program.start) + 1

    def both(x: Array) -> tuple[float, Array]:
        value = program.objective(x)
        return (value, program.gradient(x)) if np.isfinite(value) else (worst, np.zeros(len(x)))

    def callback(x: Array) -> None:
        if not follow(x, np.zeros(0)):
            raise StopIteration

    if not (np.isfinite(worst) and follow(program.start, np.zeros(0))):
        return program.start
    options = {"ftol": 0, "gtol": 1e-8, "maxcor": 50, "maxiter": 2**30, "maxfun": 2**30}
    bounds = optimize.Bounds(program.lower, program.upper)
    return optimize.minimize(
        both, program.start, jac=True, method="L-BFGS-B", bounds=bounds, callback=callback, options=options
    ).x
