"""Handing the program to the user as a Pyomo model."""

from typing import Any

from ..errors import InputError
from ..estimation.progress import Progress
from ..estimation.stages import Stages
from ..estimation.starts import interior
from ..kernels.markets import Markets, single_threaded
from ..model.model import ModelLike, as_model, specification_of
from ..problem.build import build_problem
from ..problem.identification import check_identification
from ..program.size import check_pyomo_size
from ..solvers.backends import optional
from ..solvers.options import ipopt_options


def to_pyomo(model: ModelLike, products: Any = None, agents: Any = None) -> Any:
    """The full program of the first GMM step as a `ConcreteModel`, at a nearly feasible start.

    Extend it as you like, solve it with `solve_pyomo` or any Pyomo solver, or write it with `.write("model.nl")`.
    """
    backend, spec = optional("pyomo"), specification_of(as_model(model).override({"solver": {"backend": "pyomo"}}))
    with single_threaded():
        problem = build_problem(spec, products, agents)
        check_pyomo_size(problem)
        check_identification(problem)
        with Markets(problem) as markets:
            criterion, point = Stages(markets, Progress(spec.solver), optimise=True).first()
            return backend.build_model(markets, criterion, interior(problem, criterion.with_best_linear(point)))


def solve_pyomo(pyomo_model: Any, **ipopt: int | float | str) -> str:
    """Solve a Pyomo model in place with CasADi's IPOPT, and give IPOPT's status, such as "Solve_Succeeded".

    It needs one active objective, to minimise or to maximise, and continuous variables.
    The status is IPOPT's word alone. For a verified estimate with standard errors, use `Model.constrain`.
    """
    backend = optional("pyomo")
    if not hasattr(pyomo_model, "nconstraints"):
        raise InputError(f"solve_pyomo takes a Pyomo model, not a {type(pyomo_model).__name__}. Call to_pyomo first.")
    options = ipopt_options(pyomo_model.nconstraints(), condensed=False, bounded=True, caution=0)
    options |= {"max_iter": 1000, "max_resto_iter": 100, "tol": 1e-9}
    return str(backend.solve_model(pyomo_model, options, ipopt, lambda *_: True))
