"""The full program as a Pyomo model. It is solved by writing an .nl file and giving that to CasADi's IPOPT."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..arrays import Array, finite_or_zero
from ..equations.algebra import stack
from ..equations.market import ProductData
from ..errors import InputError
from ..kernels.batches import market_batch
from ..kernels.markets import Point
from .casadi_ipopt import solve_symbolic
from .criterion import Criterion
from .options import Option, ipopt_options
from .pyomo_algebra import Pyomo, Symbols, auxiliaries, parts, symbols
from .pyomo_nl import as_casadi
from .symbolic import Rule, Symbolic

_FUNCTIONS = SimpleNamespace(
    exp=pyo.exp, log=pyo.log, sqrt=pyo.sqrt, arcsinh=pyo.asinh, abs=abs, log1p=lambda x: pyo.log(1 + x)
)
_CONSTRAINTS = {"shares": "shares", "pricing": "pricing", "g": "moments"}


class PyomoProgram(Symbolic):
    """Variables are in their natural units. Rows are numbered from 0, in the user's order."""

    op: Any = Pyomo()

    def __init__(self, criterion: Criterion, start: Point) -> None:
        super().__init__(criterion)
        problem, parameters = self.problem, self.problem.parameters
        self.model = model = pyo.ConcreteModel("mpec-demand")
        model.theta, model.part = pyo.Var(parameters.names), pyo.Expression(pyo.Any)
        model.auxiliary, model.auxiliary_equations = pyo.VarList(), pyo.ConstraintList()
        self.theta, self.products = symbols(model, list(model.theta.values()), start.theta[:, None]), problem.data
        for variable, lower, upper in zip(model.theta.values(), parameters.lower, parameters.upper, strict=True):
            variable.bounds, variable.fixed = (lower, upper), lower == upper
        if chosen := problem.structure.chosen:
            model.foc = pyo.Var(range(len(problem)), chosen)
            model.characteristics = pyo.Constraint(range(len(problem)), chosen)

    def scaled_variable(self, name: str, start: Array, scale: Array | float, upper: Array | None = None) -> Symbols:
        if name.startswith("foc["):
            return symbols(self.model, [self.model.foc[row, name[4:-1]] for row in range(len(start))], start)
        if name not in ("delta", "markup", "g"):
            return auxiliaries(self.model, start)
        bounds = None if upper is None else lambda _, row: (None, upper[row, 0])
        self.model.add_component(name, variable := pyo.Var(range(len(start)), bounds=bounds))
        return symbols(self.model, list(variable.values()), start)

    def constrain(self, name: str, zero: Symbols) -> None:
        relations = [entry == 0 for entry in zero.entries[:, 0]]
        if name in _CONSTRAINTS:
            self.model.add_component(_CONSTRAINTS[name], pyo.Constraint(range(len(relations)), rule=relations))
            return
        for row, relation in enumerate(relations):
            if name.startswith("foc["):
                self.model.characteristics[row, name[4:-1]] = relation
            else:
                self.model.auxiliary_equations.add(relation)

    def minimise(self, objective: Symbols) -> None:
        self.model.objective = pyo.Objective(expr=self.criterion.unit * objective.entries[0, 0])

    def value(self, x: Symbols) -> Array:
        return finite_or_zero(parts(x)[1])

    def sparse(self, matrix: Any) -> Array:
        return matrix.toarray()

    def by_market(
        self, rule: Rule, theta: Symbols, columns: Sequence[Symbols], products: ProductData[Array] | None = None
    ) -> Symbols:
        problem, found = replace(self.problem, data=products or self.problem.data), []
        for index, rows in enumerate(problem.markets.members):
            market = market_batch(problem, [(index, rows)]).alone(0, self.op, lambda values: values[0])
            found.append(rule(market, theta, [column.arranged(itemgetter(rows)) for column in columns]))
        return stack(self.op, found).arranged(itemgetter(np.argsort(np.concatenate(problem.markets.members))))


def build_model(criterion: Criterion, start: Point) -> Any:
    """With every free parameter as a variable."""
    program = PyomoProgram(criterion.unconcentrated, start)
    with np.errstate(all="ignore"):
        program.state(start, whole=True)
    model = program.model
    model.restrictions = pyo.ConstraintList()
    for rule in criterion.problem.restrictions:
        try:
            value = rule.value(list(model.theta.values()), _FUNCTIONS)
        except TypeError:
            raise InputError(
                f"constraints: the pyomo back end cannot take the comparison inside '{rule.text}'. Use backend = "
                '"casadi".'
            ) from None
        model.restrictions.add(value == 0 if rule.equality else value <= 0)
    return model


def solve_model(
    model: Any, options: Mapping[str, Option], overrides: Mapping[str, Option], follow: Callable[[float, float], bool]
) -> str:
    """Solve in place, and give IPOPT's status. `follow` takes each iterate's objective and violation."""
    builder, variables = as_casadi(model)
    x, status = solve_symbolic(builder, {**options, **overrides}, follow)
    for variable, value in zip(variables, x, strict=True):
        variable.set_value(float(value), skip_validation=True)
    return status


def solve_step(criterion: Criterion, start: Point, caution: int, progress: Any) -> Point:
    """One run of IPOPT, from a point to a point."""
    problem, model = criterion.problem, build_model(criterion, start)
    options = ipopt_options(model.nconstraints(), "full", bounded=True, caution=caution)
    options |= {"obj_scaling_factor": 1 / criterion.unit, "max_resto_iter": 100 if problem.restrictions else 0}

    def follow(objective: float, violation: float) -> bool:
        progress.record(objective, violation)
        return progress.limit is None

    solve_model(model, options, problem.spec.solver.ipopt, follow)
    columns: list[Array] = [np.array([entry.value for entry in each.values()]) for each in (model.theta, model.delta)]
    return Point(columns[0], columns[1][:, None])
