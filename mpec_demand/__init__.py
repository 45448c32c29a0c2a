"""Differentiated-products demand and supply, estimated as one nonlinear program.

The names below are the whole public interface. The subpackages are private, and may change.
"""

from importlib.metadata import version

from .batches.run import batch
from .errors import ConvergenceWarning, InputError
from .model.model import Model
from .results.comparison import Comparison
from .results.counterfactual import Counterfactual
from .results.loading import load
from .results.result import Result, table
from .simulation.design import Simulation
from .simulation.designs import simulate
from .tasks.compare import compare
from .tasks.estimate import estimate, evaluate
from .tasks.linear import build_instruments, linear_iv
from .tasks.pyomo import solve_pyomo, to_pyomo

__version__ = version("mpec-demand")
__all__ = [
    "Comparison",
    "ConvergenceWarning",
    "Counterfactual",
    "InputError",
    "Model",
    "Result",
    "Simulation",
    "batch",
    "build_instruments",
    "compare",
    "estimate",
    "evaluate",
    "linear_iv",
    "load",
    "simulate",
    "solve_pyomo",
    "table",
    "to_pyomo",
]
