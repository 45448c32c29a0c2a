"""Differentiated-products demand and supply, estimated as one nonlinear program.

The names below are the whole public interface. The subpackages are private, and may change.
"""

from importlib.metadata import version

from .errors import ConvergenceWarning, InputError
from .model.model import Model
from .results.result import Result, load
from .tasks.estimate import estimate, evaluate

__version__ = version("mpec-demand")
__all__ = ["ConvergenceWarning", "InputError", "Model", "Result", "estimate", "evaluate", "load"]
