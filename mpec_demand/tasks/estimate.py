"""Estimating or evaluating one model."""

import warnings
from typing import Any

from ..errors import ConvergenceWarning
from ..estimation.gmm import fit_gmm
from ..estimation.mpec import choose_form
from ..estimation.progress import Progress
from ..kernels.markets import Markets, single_threaded
from ..model.model import Model, ModelLike, as_model, specification_of
from ..problem.build import build_problem
from ..problem.identification import check_identification
from ..results.record import make_record
from ..results.result import Result


def estimate(model: ModelLike, products: Any = None, agents: Any = None, *, progress: bool | None = None) -> Result:
    """Estimate a model, given as a path or a `Model`.

    `products` and `agents` are data frames or paths that take the place of the model's own. `progress` turns the live
    line on or off; by default it shows on a terminal. Bad input raises `InputError`. A result that has not converged
    is still returned, with a `ConvergenceWarning`.
    """
    result = run(as_model(model), products, agents, progress)
    if not result.converged:
        warnings.warn(f"Not converged: {result.convergence.reason}.", ConvergenceWarning, stacklevel=2)
    return result


def evaluate(model: ModelLike, products: Any = None, agents: Any = None) -> Result:
    """The same outputs as `estimate`, at the model's starting values.

    Linear parameters without a value are estimated, given the rest. `converged` is true only if the values happen to
    be a minimum.
    """
    return run(as_model(model), products, agents, False, optimise=False)


def run(model: Model, products: Any, agents: Any, live: bool | None, optimise: bool = True) -> Result:
    spec = specification_of(model)
    progress = Progress(spec.solver, live)
    try:
        with single_threaded():
            problem = build_problem(spec, products, agents)
            if optimise:
                check_identification(problem)
            with Markets(problem) as markets:
                fit = fit_gmm(markets, progress, optimise)
                form = choose_form(problem) if optimise else "condensed"
                return Result(make_record(model, markets, fit, progress, form, optimise))
    finally:
        progress.show("")
