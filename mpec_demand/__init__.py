"""Differentiated-products demand and supply, estimated as one nonlinear program.

The names below are the whole public interface. The subpackages are private, and may change. Each name is imported when
it is first used, so that the command can answer --help and Ctrl-C before NumPy and pandas have loaded.
"""

from importlib import import_module
from typing import TYPE_CHECKING

_HOMES = {
    "Comparison": "results.comparison",
    "ConvergenceWarning": "errors",
    "Counterfactual": "results.counterfactual",
    "InputError": "errors",
    "Model": "model.model",
    "Result": "results.result",
    "Simulation": "simulation.design",
    "batch": "batches.run",
    "build_instruments": "tasks.linear",
    "compare": "tasks.compare",
    "estimate": "tasks.estimate",
    "evaluate": "tasks.estimate",
    "linear_iv": "tasks.linear",
    "load": "results.loading",
    "simulate": "simulation.designs",
    "solve_pyomo": "tasks.export",
    "table": "results.result",
    "to_casadi": "tasks.export",
    "to_pyomo": "tasks.export",
}

if TYPE_CHECKING:
    from .batches.run import batch as batch
    from .errors import ConvergenceWarning as ConvergenceWarning
    from .errors import InputError as InputError
    from .model.model import Model as Model
    from .results.comparison import Comparison as Comparison
    from .results.counterfactual import Counterfactual as Counterfactual
    from .results.loading import load as load
    from .results.result import Result as Result
    from .results.result import table as table
    from .simulation.design import Simulation as Simulation
    from .simulation.designs import simulate as simulate
    from .tasks.compare import compare as compare
    from .tasks.estimate import estimate as estimate
    from .tasks.estimate import evaluate as evaluate
    from .tasks.export import solve_pyomo as solve_pyomo
    from .tasks.export import to_casadi as to_casadi
    from .tasks.export import to_pyomo as to_pyomo
    from .tasks.linear import build_instruments as build_instruments
    from .tasks.linear import linear_iv as linear_iv

    __version__: str
else:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("mpec-demand")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals().setdefault(name, getattr(import_module(f".{_HOMES[name]}", __name__), name))

    def __dir__() -> list[str]:
        return sorted({*_HOMES, "__version__", *(name for name in globals() if name.startswith("__"))})
