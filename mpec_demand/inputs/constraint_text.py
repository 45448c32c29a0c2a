"""Constraints written in CasADi or Pyomo, turned into the text that a model file holds.

As text they are saved with the result, reach other processes, and work with every back end and with NFP.
"""

from collections.abc import Callable
from typing import Any

import casadi

from ..errors import InputError

Rule = Callable[[Any], Any]

_CASADI = {
    casadi.OP_ADD: "({} + {})",
    casadi.OP_SUB: "({} - {})",
    casadi.OP_MUL: "({} * {})",
    casadi.OP_DIV: "({} / {})",
    casadi.OP_POW: "({} ** {})",
    casadi.OP_CONSTPOW: "({} ** {})",
    casadi.OP_NEG: "(-{})",
    casadi.OP_SQ: "({} ** 2)",
    casadi.OP_TWICE: "(2 * {})",
    casadi.OP_INV: "(1 / {})",
    casadi.OP_EXP: "exp({})",
    casadi.OP_LOG: "log({})",
    casadi.OP_LOG1P: "log1p({})",
    casadi.OP_SQRT: "sqrt({})",
    casadi.OP_ASINH: "arcsinh({})",
    casadi.OP_FABS: "abs({})",
    casadi.OP_EQ: "{} == {}",
    casadi.OP_LE: "{} <= {}",
}
_PYOMO = {"sum": " + ", "prod": " * ", "mon": " * ", "div": " / ", "pow": " ** "}
_ALLOWED = "Use arithmetic, exp, log, sqrt and asinh, and compare with ==, <= or >=."


class _Symbols(dict[str, Any]):
    """Makes a parameter's symbol when it is first asked for."""

    def __init__(self, make: Callable[[str], Any]) -> None:
        self.make = make

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, self.make(name))


def as_texts(rule: Rule, using: str) -> list[str]:
    if using == "casadi":
        symbols, write = _Symbols(casadi.SX.sym), _from_casadi
    elif using == "pyomo":
        symbols, write = _Symbols(_pyomo_variable), _from_pyomo
    else:
        raise InputError(f'using should be "casadi" or "pyomo", not {using!r}.')
    relations = rule(symbols)
    return [write(each) for each in (relations if isinstance(relations, list | tuple) else [relations])]


def _from_casadi(node: Any) -> str:
    if not isinstance(node, casadi.SX) or not node.is_scalar():
        raise InputError(f"A constraint must be one CasADi relation between parameters, not {node!r:.60}.")
    if node.is_symbolic() or node.is_constant():
        return f"`{node.name()}`" if node.is_symbolic() else f"({float(node)!r})"
    if node.op() not in _CASADI:
        raise InputError(f"The constraint {node} has an operation that is not supported. {_ALLOWED}")
    return _CASADI[node.op()].format(*(_from_casadi(node.dep(index)) for index in range(node.n_dep())))


def _pyomo_variable(name: str) -> Any:
    try:
        from pyomo.environ import Var
    except ImportError:
        raise InputError("Pyomo is not installed. Run: pip install pyomo") from None
    variable = Var(doc=name)
    variable.construct()
    return variable


def _from_pyomo(node: Any) -> str:
    if isinstance(node, int | float):
        return f"({float(node)!r})"
    if node.is_variable_type():
        return f"`{node.doc}`"
    if not node.is_expression_type():
        return f"({float(node())!r})"
    parts = [_from_pyomo(argument) for argument in node.args]
    if (kind := type(node).__name__) in ("EqualityExpression", "InequalityExpression"):
        return f"{parts[0]} {'==' if kind == 'EqualityExpression' else '<='} {parts[1]}"
    name = node.getname() if kind != "RangedExpression" else kind
    if name in ("exp", "log", "sqrt", "asinh", "abs", "neg"):
        return f"(-{parts[0]})" if name == "neg" else f"{name}({parts[0]})"
    if name not in _PYOMO:
        raise InputError(f"A constraint uses '{name}', which is not supported. {_ALLOWED}")
    return f"({_PYOMO[name].join(parts)})"
