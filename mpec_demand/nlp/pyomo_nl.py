"""From a Pyomo model to CasADi, through an .nl file, refusing what IPOPT would silently solve as something else."""

import io
import math
import re
import tempfile
from pathlib import Path
from typing import Any

import casadi
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.repn.plugins.nl_writer import NLWriter

from ..errors import InputError, counted, listing

_LOG_TAN = f"o43 o38 o0 n{math.pi / 4!r} o2 n0.5"
_SPELLED_OUT = {
    "o50": f"{_LOG_TAN} o49",  # asinh x = log tan(π/4 + atan(x) / 2)
    "o52": f"{_LOG_TAN} o53 o3 n1",  # acosh x = log tan(π/4 + acos(1 / x) / 2)
    "o47": "o2 n0.5 o43 o0 n-1 o3 n2 o1 n1",  # atanh x = log(2 / (1 − x) − 1) / 2
}
"""Operators that CasADi's reader lacks. The file has prefix notation, so each formula uses x once, and last."""


def as_casadi(model: Any) -> tuple[casadi.NlpBuilder, list[Any]]:
    """The program, as one to minimise, and Pyomo's variables in its order."""
    objectives = [each.name for each in model.component_data_objects(pyo.Objective, active=True)]
    if len(objectives) != 1:
        raise InputError(
            f"IPOPT needs exactly one active objective, and the Pyomo model has {listing(objectives) or 'none'}. Call "
            "activate() on one, or on one that sums them, and deactivate() on the rest."
        )
    builder, text = casadi.NlpBuilder(), io.StringIO()
    try:
        written = NLWriter().write(model, text, linear_presolve=False, scale_model=False)
    except InfeasibleConstraintException as error:
        raise InputError(f"A constraint cannot hold: {error} Remove it, or free its variables.") from None
    except ValueError as error:
        raise _unreadable(error) from None
    if discrete := [each.name for each in written.variables if not each.is_continuous()]:
        raise InputError(
            f"IPOPT takes only continuous variables, and would not keep the {counted('discrete variable', discrete)} "
            "whole. Solve once for each value with fix(), or give the model to a mixed-integer solver."
        )
    if any(model.component_data_objects(pyo.SOSConstraint, active=True)):
        raise InputError("IPOPT would ignore the model's SOS constraints. Give it to a mixed-integer solver.")
    lines = text.getvalue().splitlines()
    spelled = [part for line in lines for part in (_SPELLED_OUT[line].split() if line in _SPELLED_OUT else [line])]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.nl")
        path.write_bytes("\n".join([*spelled, ""]).encode())
        try:
            builder.import_nl(str(path))
        except RuntimeError as error:
            raise _unreadable(re.sub(r"(?s).*\.cpp:\d+:\s*", "", str(error))) from None
    return builder, written.variables


def _unreadable(cause: object) -> InputError:
    return InputError(
        f"CasADi's IPOPT cannot take this Pyomo model: {str(cause).strip().rstrip('.'):.300}. Use arithmetic, abs and "
        "smooth functions such as exp and log, or give the model to another Pyomo solver."
    )
