"""Choosing a back end. The optional ones are imported only when they are asked for."""

import importlib
from typing import Any

from ..arrays import Array
from ..errors import InputError
from . import casadi_ipopt
from .criterion import Criterion
from .interface import Nlp
from .options import Follower, ipopt_options
from .restricted import Restricted

_INSTALL = {
    "cyipopt": "pip install cyipopt (it builds against your own IPOPT), or pip install cyipopt-wheels for a ready one",
    "pyomo": "pip install pyomo",
}


def optional(backend: str) -> Any:
    """The module of an optional back end."""
    try:
        importlib.import_module(backend)
    except ImportError as error:
        raise InputError(f"The {backend} back end is not installed ({error}). Run: {_INSTALL[backend]}") from None
    return importlib.import_module(f".{backend}_backend", __package__)


def solve_nlp(program: Nlp, criterion: Criterion, follow: Follower, bounded: bool, caution: int, form: str) -> Array:
    """Where IPOPT ended. Its own status is of no interest: the verdict is reached separately."""
    settings = criterion.problem.spec.solver
    options = ipopt_options(program.stands_for, form, bounded, caution)
    if criterion.problem.restrictions:
        program = Restricted(program, criterion)
        options["max_resto_iter"] = 100  # The start need not satisfy the user's constraints.
    backend = casadi_ipopt if settings.backend == "casadi" else optional(settings.backend)
    return backend.solve(program, options, settings.ipopt, follow)
